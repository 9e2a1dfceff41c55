"""All that the pages say about a run that has ended, read from its folder."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cegis.candidate.backup import Backup
from cegis.candidate.claims import CLAIMS
from cegis.certificate import Certificate
from cegis.loop import checkpoints
from cegis.loop.folder import Request, RunFolder
from cegis.prover import cells as geometry
from cegis.report.failures import Failure, failure_of
from cegis.report.reaches import Reach, reaches
from cegis.report.region import Region
from cegis.result import ACCEPTED, Result
from cegis.support.types import Document

if TYPE_CHECKING:
    from cegis.loop.state import LoopState

_IN_STATES = ("inclusions", "adaptive", "constants")  # searches whose cells need no change of axes
_OPEN_CELLS = 200


def region_of(folder: RunFolder, record: Document) -> Region:
    model, candidate = folder.problem.model, folder.candidate(record)
    backup = (
        Backup.from_document(record["backup"], model, candidate) if "backup" in record else None
    )
    return Region(model, candidate, record["level"], backup)


@dataclass(frozen=True, eq=False)
class Outcome:
    folder: RunFolder
    result: Result

    @cached_property
    def request(self) -> Request:
        return self.folder.read_request()

    @cached_property
    def records(self) -> list[Document]:
        return list(self.folder.records())

    @cached_property
    def state(self) -> "LoopState":
        """Blank if the checkpoints were cleared away."""
        from cegis.loop.state import LoopState  # it loads JAX, which pictures seldom need

        tree = checkpoints.load(self.folder.checkpoints, lambda _: None)
        return LoopState.from_tree(tree) if tree else LoopState("")

    @cached_property
    def certificate(self) -> Certificate | None:
        return Certificate.load(self.folder.certificate) if self.result.certificate else None

    @property
    def is_disputed(self) -> bool:
        return bool(self.result.second_prover and not self.result.second_prover["agreed"])

    @cached_property
    def record(self) -> Document | None:
        """Without a certificate, that of the candidate which the verdict is about."""
        if self.is_disputed:
            proven = [r for r in self.records if r["outcome"] in ACCEPTED]
            return proven[-1] if proven else None
        if self.state.pending:
            return self.state.pending | {"failing": self._open_cells()}
        failed = [record for record in self.records if record["failing"]]
        return (failed or self.records)[-1] if self.records else None

    def _open_cells(self) -> dict[str, list[list[float]]]:
        """The centres of the smallest cells that an unfinished proof has not closed."""
        box = self.folder.problem.model.states
        for name, frontier in self.state.frontiers.items():
            batches = [entry for entry in frontier.entries if isinstance(entry, np.ndarray)]
            if name in _IN_STATES and batches:
                cells = np.concatenate(batches, axis=2)[:, : len(box)]
                order = np.argsort(geometry.shares(cells, box).prod(0), kind="stable")
                return {"undecided": geometry.centres(cells[..., order[:_OPEN_CELLS]]).T.tolist()}
        return {}

    @cached_property
    def region(self) -> Region | None:
        """None if the verdict is about no barrier at all."""
        if self.certificate:
            return Region.of(self.certificate)
        if not self.record or self.result.method in ("simulation", "reachability"):
            return None
        return region_of(self.folder, self.record)

    @cached_property
    def reaches(self) -> list[Reach]:
        return reaches(self.region) if self.certificate and self.region else []

    @cached_property
    def failure(self) -> Failure | None:
        examples = [e for e in self.result.counterexamples if e.get("claim") in CLAIMS]
        if not examples:
            return None
        return failure_of(self.folder.problem.model, examples[0], self.region)

    @property
    def failing(self) -> Document:
        """Points by claim, where a run without an answer is stuck."""
        is_stuck = self.result.verdict == "inconclusive" and not self.is_disputed
        return self.record["failing"] if is_stuck and self.record else {}
