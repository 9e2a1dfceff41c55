"""What the tests that run in NumPy share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import taylor
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.arithmetic.program import Program
from cegis.prover import cells as geometry
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED, CellTest
from cegis.support.types import Tensor
from cegis.system.variables import Box

_COEFFICIENTS = 16_384  # in a batch's quadratics, so that they stay in the cache
_LAG = 0.02  # for each halving that an axis is behind, so that none is left out for good


@dataclass(frozen=True, eq=False)
class HostTest(CellTest):
    region: Box  # holds all that the claim is about, in the test's own coordinates

    batches_per_task = 16

    @property
    def box(self) -> Box:
        return self.region

    @property
    def cells_at_once(self) -> int:
        return int(np.clip(_COEFFICIENTS // len(self.region) ** 2, 16, 512))

    @abstractmethod
    def judge(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which cells are proven, each axis's blame, and in each cell a point that may fail."""

    def has_seen_enough(self, tally: Tally) -> bool:
        return tally["failing"] > 0

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        with np.errstate(all="ignore"):
            closed, blame, suspects = self.judge(cells)
        # A cell of no width has its one point as its centre.
        closed = closed | self.breaks_a_claim(np.stack([suspects, suspects]), ~closed, tally)
        shares = np.nan_to_num(blame / blame.sum(0), nan=0.0)
        score = shares + _LAG * np.log2(geometry.shares(cells, self.box))
        return np.where(closed, CLOSED, score.argmax(0))


def variables(cells: np.ndarray) -> list[Taylor]:
    return taylor.variables(Interval(cells[0], cells[1]), np.eye(cells.shape[1]))


def misses(condition: Program, models: Models, x: list[Taylor]) -> tuple[np.ndarray, Taylor]:
    """Whether the condition is false on the whole cell, and the model of its margin."""
    margin = condition.run(models, x)[0]
    plain = condition.run(Ranges(), [models.range(a) for a in x])[0]
    return (plain.low > 0) | (models.range(margin).low > 0), margin


def influence(margin: Taylor, condition: Program, x: list[Taylor], box: Box) -> np.ndarray:
    """How much each axis of the cell moves a condition."""
    own = np.nan_to_num(np.abs(margin.linear) + 2 * np.abs(margin.quadratic).sum(1))
    moves = (np.abs(x[i].linear) / box.half[i] for i in condition.variables())
    named = sum(moves, np.full_like(own, 1e-30))
    return own + (np.nan_to_num(margin.remainder, nan=1.0) + 1e-30) * named / named.sum(0)


def towards(cells: np.ndarray, slopes: Tensor) -> np.ndarray:
    """Just short of the corner that the slopes point to."""
    ends = iv.Interval(cells[0], cells[1])
    return ends.middle + 0.4999 * (ends.high - ends.low) * np.sign(np.nan_to_num(slopes))
