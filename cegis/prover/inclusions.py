"""The claims `safe` and `unsafe`, which every method proves in the same way."""

import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds.compiled import batch_size, in_batches, kernel
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.prover import cells as geometry
from cegis.prover import kernels
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED, CellTest
from cegis.system.model import Model


@kernel("model")
def _misses(model: Model, cells: Array) -> tuple[Array, Array, Array]:
    """Whether a cell certainly holds no safe state, no unsafe one, and no safe one unassumed."""
    x = iv.rows(Interval(cells[0], cells[1]))
    no_safe, no_unsafe = (test.run(Ranges(), x)[0].low > 0 for test in (model.safe, model.unsafe))
    return no_safe, no_unsafe, no_safe | kernels.keeps_assumption(model, x)


class Inclusions(CellTest):
    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        height, (no_safe, no_unsafe, assumed) = in_batches(
            self.bounds, batch_size(self.batch), cells
        )
        level = self.claim.level
        proven = assumed & (no_safe | (height.high <= level)) & (no_unsafe | (height.low > level))
        broken = self.breaks_a_claim(cells, ~proven, tally)
        return np.where(proven | broken, CLOSED, geometry.longest(geometry.shares(cells, self.box)))

    def bounds(self, cells: np.ndarray) -> tuple[Interval, tuple[Array, ...]]:
        return kernels.height_range(self.weights.barrier, cells), _misses(self.model, cells)
