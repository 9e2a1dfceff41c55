"""Algorithm 1's test at single states: `h(f) - (1 - alpha) h <= -delta`, rounding included."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.compiled import batch_size, in_batches, kernel
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.ranges import Points
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import violations
from cegis.candidate.protocols import Barrier, barrier_height
from cegis.prover import kernels
from cegis.prover.paper.levels import Constants, Rates
from cegis.prover.tally import Tally
from cegis.prover.task import CellTest
from cegis.system.model import Model


@kernel()
def _height(barrier: Barrier, x: Array) -> Interval:
    return barrier_height(Points(), barrier, iv.rows(iv.exactly(x)))


@kernel("model")
def _next_height(model: Model, candidate: Candidate, x: Array) -> Array:
    end = candidate.loop(model).step(points := Points(), iv.rows(iv.exactly(x)), []).end
    return barrier_height(points, candidate.barrier, candidate.arrival(points, model, end)).high


@dataclass(frozen=True, eq=False)
class SampleTest(CellTest):
    """What the tests that rest on Lipschitz constants share."""

    constants: Constants
    rates: Rates

    batches_per_task = 48

    @property
    def batch(self) -> int:
        return 8192

    def heights(self, x: np.ndarray) -> Interval:
        # The first and last levels of a net have few cells, which a full batch would mostly pad.
        size = batch_size(4096 if x.shape[1] > 1536 else 512)
        return in_batches(lambda part: _height(self.weights.barrier, part), size, x)

    def radii(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' scaled edges, and a bound on the distance from their centres."""
        edges = (cells[1] - cells[0]) / self.constants.scale[:, None]
        # A centre is rounded to the spacing of floats in the box.
        blur = np.linalg.norm(np.spacing(np.abs(self.box.outer).max(0)) / self.constants.scale)
        return edges, np.sqrt((edges * edges).sum(0)) * (0.5 + 1e-9) + blur

    def misses_level(self, height: Interval, radius: np.ndarray, level: float) -> np.ndarray:
        """Whether h > level on the whole cell.

        If a state x of it had h <= level, h would stay below `level + reach` on the way from x to
        the centre, so `barrier` is a true slope all the way; larger cells need the global one.
        """
        local = self.constants.barrier * radius
        drop = np.where(
            local < self.constants.reach, local, self.constants.barrier_anywhere * radius
        )
        return height.low - drop > level + rounding.RELATIVE * abs(level)

    def within_region(self, height: Interval, radius: np.ndarray) -> np.ndarray:
        """Whether the constants hold on the whole cell, by the same argument from its centre."""
        top = self.claim.level + self.constants.reach
        return height.high + self.constants.barrier * radius < top - 1e-9 * self.constants.reach

    def allowed(self, height: Interval) -> np.ndarray:
        """The highest h(f) with which a sample passes."""
        slack = rounding.RELATIVE * (np.abs(height.low) + self.rates.delta)
        return (1 - self.rates.alpha) * height.low - self.rates.delta - slack

    def next_heights(self, x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """A bound on h(f(x, w)) for every w, refined over w where it is above `wanted`."""
        model, candidate = self.model, self.weights
        if not x.shape[1]:
            return wanted
        if not len(model.disturbances):
            return in_batches(
                lambda part: _next_height(model, candidate, part), batch_size(2048), x
            )
        bound, cuts = np.full(x.shape[1], np.nan), 1
        while cuts ** len(model.disturbances) <= 64 and (rest := ~(bound <= wanted)).any():
            pieces = [self._disturbed(x[:, rest], w) for w in model.disturbances.pieces(cuts)]
            bound[rest], cuts = np.max(pieces, axis=0), 2 * cuts
        return bound

    def _disturbed(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        def bound(cells: np.ndarray) -> Array:
            image = kernels.step(self.model, self.weights, kernels.coordinates(cells, len(x)))[0]
            return kernels.height(self.weights.barrier, image).range.high

        cells = np.concatenate([np.stack([x, x]), w[..., None].repeat(x.shape[1], 2)], axis=1)
        return in_batches(bound, batch_size(512), cells)

    def record_misses(self, x: np.ndarray, excess: np.ndarray, tally: Tally) -> None:
        """Failed samples, each with its worst corner of the disturbance box."""
        if not len(excess):
            return
        corners = self.model.disturbances.corners()
        trials = np.stack(
            [self.located(np.vstack([x, np.outer(w, np.ones(len(excess)))])) for w in corners]
        )
        rises = [
            self.candidate.height(np, self.candidate.successor(np, self.model, z)) for z in trials
        ]
        points = trials[np.argmax(rises, axis=0), :, np.arange(len(excess))].T
        broken = tally.fail_claims(
            violations(self.model, self.candidate, self.claim, points), points
        )
        tally.fail("margin", excess[~broken], points[:, ~broken])
