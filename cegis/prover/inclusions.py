"""The claims `safe` and `unsafe`, which every method proves in the same way."""

import numpy as np
from jax import Array

from cegis.bounds import interval as iv
from cegis.bounds.compiled import batch_size, in_batches, kernel
from cegis.bounds.interval import Interval
from cegis.bounds.ranges import Ranges
from cegis.problem.model import Model
from cegis.prover import cells as geometry
from cegis.prover import kernels
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED, CellTest


@kernel("model")
def _misses(model: Model, cells: Array) -> tuple[Array, Array]:
    """Whether a cell certainly holds no safe state, and no unsafe state."""
    x = iv.rows(Interval(cells[0], cells[1]))
    return model.safe.run(Ranges(), x)[0].low > 0, model.unsafe.run(Ranges(), x)[0].low > 0


class Inclusions(CellTest):
    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        height, (no_safe, no_unsafe) = in_batches(self.bounds, batch_size(self.batch), cells)
        level = self.claim.level
        proven = (no_safe | (height.high <= level)) & (no_unsafe | (height.low > level))
        broken = self.breaks_a_claim(cells, ~proven, tally)
        return np.where(proven | broken, CLOSED, geometry.longest(geometry.shares(cells, self.box)))

    def bounds(self, cells: np.ndarray) -> tuple[Interval, tuple[Array, Array]]:
        return kernels.height_range(self.weights.barrier, cells), _misses(self.model, cells)
