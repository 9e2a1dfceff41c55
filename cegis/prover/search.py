"""The one search. It spreads tasks over a pool, and can stop and resume between any two.

Tasks form a tree that depends on the test alone, and their tallies are merged in that tree's
order. So the result is the same for any number of workers, any speed and any interruption.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field

import numpy as np

from cegis.prover import cells as geometry
from cegis.prover.tally import Tally
from cegis.prover.task import CellTest, explore
from cegis.support.deadline import Deadline, TimeUp
from cegis.support.pools import Pool
from cegis.support.types import Document

_SECONDS_BETWEEN_SAVES = 3.0


@dataclass
class Frontier:
    fingerprint: str  # of the test, so that saved work never counts for another statement
    tally: Tally
    # In the tree's order: the cells of tasks still to run, and tallies waiting for their turn.
    entries: list[np.ndarray | Tally]

    @property
    def proven(self) -> bool:
        """Nothing failed, nothing is open, and the cells add up to the whole box."""
        tally = self.tally
        accounted = tally["examined"] == 1 + 2 * tally["split"] and abs(tally.closed - 1) < 1e-6
        return accounted and not self.entries and not tally["failing"]

    def to_tree(self) -> Document:
        entries = [vars(entry) if isinstance(entry, Tally) else entry for entry in self.entries]
        return {"fingerprint": self.fingerprint, "tally": vars(self.tally), "entries": entries}

    @staticmethod
    def from_tree(tree: Document) -> "Frontier":
        entries = [
            Tally(**entry) if isinstance(entry, dict) else entry for entry in tree["entries"]
        ]
        return Frontier(tree["fingerprint"], Tally(**tree["tally"]), entries)


def _ignore(*_: object) -> None:
    return None


@dataclass
class Searches:
    """The searches of one proof, by name. Run again, a finished one answers at once."""

    pool: Pool
    frontiers: dict[str, Frontier] = field(default_factory=dict)
    deadline: Deadline = field(default_factory=Deadline)
    save: Callable[[], None] = _ignore
    progress: Callable[[str, float, int], None] = _ignore
    seconds: dict[str, float] = field(default_factory=dict)

    def run(self, name: str, test: CellTest, limit: float = math.inf) -> Frontier:
        """Until every cell is closed, the test has seen enough, or `limit` cells are examined."""
        frontier, fingerprint = self.frontiers.get(name), test.fingerprint()
        if frontier is None or frontier.fingerprint != fingerprint:
            frontier = self.frontiers[name] = Frontier(
                fingerprint, Tally(), [geometry.whole(test.box)]
            )
        running: dict[Future, np.ndarray] = {}
        started = saved = time.monotonic()
        try:
            while self._merge(frontier, test, limit):
                if (now := time.monotonic()) > self.deadline.at:
                    self.save()
                    raise TimeUp
                if now - saved > _SECONDS_BETWEEN_SAVES:
                    self.save()
                    saved = time.monotonic()
                self._submit(frontier, test, running)
                for future in wait(running, timeout=0.25, return_when=FIRST_COMPLETED).done:
                    self._collect(frontier, running.pop(future), *future.result())
                self.progress(name, frontier.tally.closed, frontier.tally["examined"])
        finally:
            for future in running:
                future.cancel()
            self.seconds[name] = time.monotonic() - started
        return frontier

    @staticmethod
    def _merge(frontier: Frontier, test: CellTest, limit: float) -> bool:
        """Merges the tallies whose turn has come, and says whether the search goes on."""
        tally, entries = frontier.tally, frontier.entries
        while entries and not test.has_seen_enough(tally) and tally["examined"] < limit:
            if not isinstance(entries[0], Tally):
                return True
            tally.merge(entries[0])
            del entries[0]
        return False

    def _submit(
        self, frontier: Frontier, test: CellTest, running: dict[Future, np.ndarray]
    ) -> None:
        capacity, started = self.pool.capacity(), set(map(id, running.values()))
        self.pool.expect(sum(not isinstance(entry, Tally) for entry in frontier.entries))
        # The window keeps memory flat while one slow task holds up the merge.
        for entry in frontier.entries[: 256 + 16 * capacity]:
            if len(running) >= capacity:
                return
            if not isinstance(entry, Tally) and id(entry) not in started:
                running[self.pool.submit(explore, test, entry)] = entry

    @staticmethod
    def _collect(frontier: Frontier, cells: np.ndarray, tally: Tally, rest: np.ndarray) -> None:
        place = next(i for i, entry in enumerate(frontier.entries) if entry is cells)
        # Dealt out in turn, so that both tasks get their share of the large, unexplored cells.
        tasks = [rest[..., start::2].copy() for start in range(min(2, rest.shape[2]))]
        frontier.entries[place : place + 1] = [tally, *tasks]
