"""Halves the box until every claim is proven on every cell, or a point breaks one."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice
from math import inf
from typing import Any, NamedTuple, Protocol

from flint import ctx

from . import steering
from .certificate import load, serialise
from .claims import CLAIMS, Cell
from .intervals import Interval

CELL_BITS = 64
CELLS_PER_TASK = 200
LAST_TRIES = 66  # Points tried in a cell that cannot be halved.
MOST_CELLS = 5_000_000
CELLS_AFTER_GIVING_UP = 3_000  # Spent on looking for a counterexample elsewhere.


@dataclass(frozen=True)
class Finding:
    verdict: str
    reason: str
    counterexamples: list[dict[str, Any]] = field(default_factory=list)
    cells: int = 0


class Pool(Protocol):
    def capacity(self) -> int: ...

    def submit(self, function: Callable[[Any, Any], Any], shared: Any, payload: Any) -> Future: ...


class Part(NamedTuple):
    """A cell and its open claims. Along each axis it is piece `index` of `2**depth`."""

    pieces: tuple[tuple[int, int], ...]  # (index, depth)
    claims: tuple[str, ...]

    def share(self) -> Fraction:
        return Fraction(1, 2 ** sum(depth for _, depth in self.pieces))

    def sides(self, box: Sequence[Interval]) -> list[Interval]:
        return [
            Interval(*(low + (high - low) * end / 2**depth for end in (index, index + 1)))
            for (low, high), (index, depth) in zip(box, self.pieces, strict=True)
        ]

    def halves(self, axis: int, claims: tuple[str, ...]) -> list["Part"]:
        before, (index, depth), after = (
            self.pieces[:axis],
            self.pieces[axis],
            self.pieces[axis + 1 :],
        )
        return [Part((*before, (2 * index + half, depth + 1), *after), claims) for half in (0, 1)]


@dataclass
class Report:
    cells: int = 0
    proven: Fraction = Fraction(0)
    unfinished: list[Part] = field(default_factory=list)
    counterexamples: list[dict[str, Any]] = field(default_factory=list)
    obstacle: str = ""


def explore(text: str, task: tuple[list[Part], float]) -> Report:
    """Works depth first through some parts, for a fixed number of cells or until time is up."""
    certificate, deadline = load(text), time.monotonic() + task[1]
    system, report = certificate.system, Report(unfinished=list(task[0]))
    box = system.states.outer + system.disturbances.outer
    with ctx.workprec(CELL_BITS):
        while report.unfinished and report.cells < CELLS_PER_TASK and time.monotonic() < deadline:
            part = report.unfinished.pop()
            cell = Cell(certificate, part.sides(box))
            claims = cell.open_claims(part.claims)
            report.cells += 1
            if not claims:
                report.proven += part.share()
                continue
            halvings = [depth for _, depth in part.pieces]
            axis = steering.axis_to_halve(cell, halvings, claims)
            # Trying every third generation's centres is cheaper, and finds the same faults.
            if axis is None or sum(halvings) % 3 == 0:
                tries = LAST_TRIES if axis is None else 1
                report.counterexamples = _refute(cell, tries)
                if report.counterexamples:
                    break
            if axis is None:
                where = ", ".join(f"{x:.9g}" for x in next(steering.suspects(cell)))
                report.obstacle = (
                    f"{' and '.join(claims)} could be neither proven nor refuted near ({where}): "
                    "there may be no margin there, or an expression may be undefined"
                )
                break
            halves = part.halves(axis, claims)
            report.unfinished += halves if steering.worsens_along(cell, axis) else reversed(halves)
    return report


def _refute(cell: Cell, tries: int) -> list[dict[str, Any]]:
    states = len(cell.state)
    for point in islice(steering.suspects(cell), tries):
        state, disturbance = list(point[:states]), list(point[states:])
        if claims := cell.certificate.broken_at(state, disturbance):
            where = {"state": state} | ({"disturbance": disturbance} if disturbance else {})
            return [{"claim": claim, **where} for claim in claims]
    return []


def _reports(
    text: str, tasks: deque[list[Part]], pool: Pool | None, deadline: float
) -> Iterator[Report]:
    """Runs a queue that grows meanwhile. Reports come in its order, whatever the pool does."""
    running: deque[Future] = deque()
    try:
        while (tasks or running) and (seconds := deadline - time.monotonic()) > 0:
            if pool is None:
                yield explore(text, (tasks.popleft(), seconds))
                continue
            while tasks and len(running) < max(1, pool.capacity()):
                running.append(pool.submit(explore, text, (tasks.popleft(), seconds)))
            if wait([running[0]], timeout=0.2).done or running[0].cancelled():
                yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def prove(
    document: Mapping[str, Any],
    pool: Pool | None = None,
    time_limit: float | None = None,
    progress: Callable[[float, int], None] | None = None,
) -> Finding:
    """Proves the four claims from the document's problem, weights and claim alone.

    `progress` receives the share of the box that is proven, and the number of cells so far.
    """
    deadline = time.monotonic() + (inf if time_limit is None else time_limit)
    text = serialise(document)
    try:
        system = load(text).system
    except (ValueError, RecursionError) as error:
        return Finding("inconclusive", f"The certificate cannot be checked: {error}.")
    axes = len(system.states.ends) + len(system.disturbances.ends)
    tasks = deque([[Part(((0, 0),) * axes, CLAIMS)]])
    cells, proven, obstacle, most_cells = 0, Fraction(0), "", MOST_CELLS
    for report in _reports(text, tasks, pool, deadline):
        cells, proven = cells + report.cells, proven + report.proven
        if progress is not None:
            progress(float(proven), cells)
        if report.counterexamples:
            first = report.counterexamples[0]
            where = " with the ".join(f"{key} {first[key]}" for key in first if key != "claim")
            reason = f"The {where}, read as doubles, breaks the claim `{first['claim']}`."
            return Finding("refuted", reason, report.counterexamples, cells)
        if report.obstacle and not obstacle:
            obstacle, most_cells = report.obstacle, cells + CELLS_AFTER_GIVING_UP
        if cells >= most_cells:
            break
        middle = len(report.unfinished) // 2
        tasks.extend(filter(None, (report.unfinished[:middle], report.unfinished[middle:])))
    # Exact shares: a cell that was lost on the way leaves the sum short of 1.
    if proven == 1:
        return Finding("certified", "All four claims are proven in Arb.", [], cells)
    cause = "time ran out" if time.monotonic() >= deadline else f"stopped after {cells:,} cells"
    reason = obstacle or f"{cause}, with {float(proven):.2%} of the box proven"
    return Finding("inconclusive", f"No proof: {reason}.", [], cells)
