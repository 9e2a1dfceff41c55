"""The unit of work: split some cells until a test decides them or a budget is spent."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import jax
import numpy as np

import cegis
import cegis.candidate.trees
from cegis.arithmetic.bounds.compiled import batch_size
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim, Points, violations
from cegis.prover import cells as geometry
from cegis.prover.tally import KEPT, Tally
from cegis.support.environment import pinned
from cegis.support.files import fingerprint
from cegis.system.model import Model
from cegis.system.variables import Box

CLOSED = -1
# A task with this much of the box ends as soon as it has a batch to share, so that many workers
# start early. The tree cannot depend on their number, and a finer one costs few workers more.
_EARLY_SHARE = 1 / 64


@dataclass(frozen=True, eq=False)
class CellTest(ABC):
    """A statement to be shown on every cell of a box. Deciding a cell is a pure function."""

    model: Model
    candidate: Candidate
    claim: Claim

    batches_per_task: ClassVar[int] = 64

    @property
    def bounds_batch(self) -> int:
        """Cells bounded at once on a CPU. In two dimensions, few are ever open together."""
        return 96 if len(self.model.cell_domain) <= 2 else 256

    @property
    def batch(self) -> int:
        """Cells examined at once."""
        return self.bounds_batch

    @property
    def cells_at_once(self) -> int:
        return batch_size(self.batch)

    @property
    def box(self) -> Box:
        return self.model.states

    @cached_property
    def weights(self) -> Candidate:
        """The candidate on the device, so that it is not copied there for every batch."""
        with pinned():
            return jax.device_put(jax.tree.map(np.array, self.candidate))

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def fingerprint(self) -> str:
        """Changes with anything that the test's answers rest on."""
        return fingerprint([cegis.__version__, self])

    @abstractmethod
    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        """For each cell the axis to split, or CLOSED if it is proven or recorded as failing."""

    def has_seen_enough(self, tally: Tally) -> bool:
        """A broken claim settles the verdict; lesser failures are gathered for the learner."""
        return tally["broken"] > 0 or tally["failing"] >= 1000

    def located(self, points: np.ndarray) -> np.ndarray:
        """Points of `box` as points of the model's domain."""
        rest = self.model.domain.middle[len(points) :, None].repeat(points.shape[1], 1)
        return self.model.domain.clip(np.vstack([points, rest]).T).T

    def breaks_a_claim(self, cells: np.ndarray, suspects: np.ndarray, tally: Tally) -> np.ndarray:
        """Tries the suspects' centres in floats, and records those that fail."""
        broken = np.zeros_like(suspects)
        if suspects.any():
            points = self.located(geometry.centres(cells[..., suspects]))
            points = self._misread(points) if self.model.errors else points
            excess = violations(self.model, self.candidate, self.claim, points)
            broken[suspects] = tally.fail_claims(excess, points)
        return broken

    def _misread(self, points: np.ndarray) -> np.ndarray:
        """With each measurement error in turn at the end where h rises more."""
        for row in range(len(self.model.cell_domain), len(points)):
            trials = np.stack([points, points])
            trials[:, row] = self.model.domain.inner[:, row, None]
            low, high = (
                Points(np, self.model, self.candidate, self.claim, z).rise() for z in trials
            )
            points = np.where(low > high, *trials)
        return points


def explore(test: CellTest, cells: np.ndarray) -> tuple[Tally, np.ndarray]:
    """Works depth first, so that memory stays flat. Returns the tally and the open cells."""
    tally, stack, size = Tally(), [cells], test.cells_at_once
    is_early = geometry.shares(cells, test.box).prod(0).sum() >= _EARLY_SHARE
    enough = min(size, 1024) if cells.shape[2] == 1 else size
    with np.errstate(all="ignore"):
        for _ in range(test.batches_per_task):
            if not stack or test.has_seen_enough(tally):
                break
            children = advance(test, _pop(stack, size), tally)
            if children.shape[2]:
                stack.append(children)
            if is_early and sum(part.shape[2] for part in stack) >= enough:
                break
    rest = np.concatenate([cells[..., :0], *stack], axis=2)
    tally.open_centres = geometry.centres(rest[..., -KEPT // 2 :])
    return tally, rest


def advance(test: CellTest, cells: np.ndarray, tally: Tally) -> np.ndarray:
    """Examines the cells, and returns the halves of those that stay open."""
    axis = test.examine(cells, tally)
    splitting = np.flatnonzero(axis != CLOSED)
    parents = cells.take(splitting, axis=2)
    children, thin = geometry.halves(parents, axis[splitting], test.box)
    if thin.any():
        tally.fail(
            "undecided", np.zeros(thin.sum()), test.located(geometry.centres(parents[..., thin]))
        )
    tally.count("examined", len(axis))
    tally.count("split", children.shape[2] // 2)
    tally.closed += float(geometry.shares(cells, test.box).prod(0) @ (axis == CLOSED))
    return children


def _pop(stack: list[np.ndarray], size: int) -> np.ndarray:
    taken = []
    while stack and size:
        top = stack.pop()
        if top.shape[2] > size:
            stack.append(top[..., :-size])
        taken.append(top[..., -size:])
        size -= taken[-1].shape[2]
    return np.concatenate(taken[::-1], axis=2)
