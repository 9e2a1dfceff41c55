"""What Algorithm 1 takes for granted, proven: L_h, L_f, gamma_0 and the claim `box`.

L_f is bounded on the cells that touch R = {h <= level + reach}, and L_h on those and on boxes
around their images. Sampled slopes only say when a bound is tight enough to stop.
"""

from dataclasses import dataclass

import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds.compiled import batch_size, in_batches, kernel
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.jacobian import Jacobians
from cegis.arithmetic.constants import Coefficient
from cegis.candidate.candidate import Candidate
from cegis.candidate.protocols import Barrier, barrier_height
from cegis.prover import cells as geometry
from cegis.prover import kernels
from cegis.prover.estimates import Slopes
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED, CellTest
from cegis.system.model import Model
from cegis.system.variables import Box

TOLERANCE = 1.07
# Where sampling missed a steep spot no bound meets the target; cells this small accept their own.
_SMALL = 2.0**-13
# Across a kink of the controller the bound mixes both sides, and splitting does not help.
_KINK, _KINK_TOLERANCE = 2.0**-10, 1.5


@kernel()
def _barrier_slope(barrier: Barrier, cells: Array, scale: Array) -> Array:
    jacobians = Jacobians(len(scale))
    x = jacobians.seeded(Interval(cells[0], cells[1]), scale)
    return jacobians.norm([barrier_height(jacobians, barrier, x)])


@kernel("model", long=True)
def _step_slope(model: Model, candidate: Candidate, cells: Array, scale: Array) -> tuple:
    jacobians = Jacobians(len(scale))
    x, w, _ = model.loop_variables.split(jacobians.seeded(Interval(cells[0], cells[1]), scale))
    image = candidate.arrival(jacobians, model, candidate.loop(model).step(jacobians, x, w).end)
    rows = zip(image, scale, strict=True)
    slope = jacobians.norm([jacobians.scale(row, Coefficient(1 / s)) for row, s in rows])
    values = [x.value for x in image]
    return slope, kernels.inside(model.landing, values), iv.stack(values)


@dataclass(frozen=True, eq=False)
class Lipschitz(CellTest):
    reach: float
    scale: np.ndarray
    sampled: Slopes
    prove_slopes: bool
    prove_box: bool = True

    batches_per_task = 128

    @property
    def box(self) -> Box:
        return self.model.domain

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        size, barrier, level = batch_size(self.batch), self.weights.barrier, self.claim.level
        count, edges = len(self.scale), geometry.shares(cells, self.box)
        height = in_batches(
            lambda part: kernels.height_range(barrier, part), size, cells[:, :count]
        )
        step, boxed, image = in_batches(
            lambda part: _step_slope(self.model, self.weights, part, self.scale), size, cells
        )
        small = edges[:count].max(0) <= _SMALL
        outside = height.low > level + self.reach
        boxed = boxed | (height.low > level) | (not self.prove_box)
        done = boxed & (
            (height.low >= self.sampled.lowest - 0.02 * abs(self.sampled.lowest)) | small
        )
        if self.prove_slopes:
            here, there = (
                in_batches(lambda part: _barrier_slope(barrier, part, self.scale), size, boxes)
                for boxes in (cells[:, :count], np.stack(image))
            )
            steepest = np.maximum(here, there)
            allowed = np.where(edges[:count].max(0) <= _KINK, _KINK_TOLERANCE, TOLERANCE)
            tight = steepest <= TOLERANCE * self.sampled.barrier
            tight &= step <= allowed * self.sampled.closed_loop
            tight = np.where(outside, here <= 3 * self.sampled.barrier_anywhere, tight)
            done &= tight | (small & np.isfinite(np.where(outside, here, steepest + step)))
            tally.peak("barrier_anywhere", here[done])
            tally.peak("barrier", steepest[done & ~outside])
            tally.peak("closed_loop", step[done & ~outside])
        tally.peak("depth", -height.low[done])
        broken = self.breaks_a_claim(cells, ~boxed, tally)
        edges[count:] *= 1 / 16  # disturbances move the Jacobian far less than states do
        return np.where(done | broken, CLOSED, geometry.longest(edges))
