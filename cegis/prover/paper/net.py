"""Algorithm 1's nets, built by bisection so that they cover thin segments too."""

from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.bounds import rounding
from cegis.prover import cells as geometry
from cegis.prover.paper.levels import bisection_radii
from cegis.prover.paper.samples import SampleTest
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED


@dataclass(frozen=True, eq=False)
class Net(SampleTest):
    levels: np.ndarray
    exhaustive: bool = False  # go on after failures, to count the whole net

    def has_seen_enough(self, tally: Tally) -> bool:
        return not self.exhaustive and super().has_seen_enough(tally)

    def tops(self, heights: np.ndarray) -> np.ndarray:
        """The upper level of the segment that holds each height; outside S, the height itself."""
        return np.maximum(self.levels[np.searchsorted(self.levels[1:-1], heights) + 1], heights)

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        x, level = geometry.centres(cells), self.claim.level
        height, (edges, radius) = self.heights(x), self.radii(cells)
        closed = self.misses_level(height, radius, level)
        spare = self.rates.allowance(self.tops(height.high)) - rounding.RELATIVE * self.rates.delta
        fine = self.rates.steepness(self.constants) * radius <= spare
        chosen = np.flatnonzero(fine & ~closed & self.within_region(height, radius))

        x, allowed = x.take(chosen, axis=1), self.allowed(height.take(chosen))
        reached = self.next_heights(x, allowed)
        missed = ~(reached <= allowed)
        settled = np.ones(len(chosen), bool)
        if level < 0:  # decay alone would let h(f) rise to (1 - alpha_bar) level
            spread = self.constants.barrier * self.constants.closed_loop * radius[chosen]
            settled = missed | (reached + spread <= level * (1 + rounding.RELATIVE))
            escapes = (height.high[chosen] <= level) & (reached > level)
            missed, settled = missed | escapes, settled | escapes
        if self.exhaustive:
            tally.count("failing", missed.sum())
        else:
            self.record_misses(x[:, missed], (reached - allowed)[missed], tally)
        tally.count("samples", settled.sum())
        closed[chosen] = settled
        return np.where(closed, CLOSED, geometry.longest(edges))

    def predicted_samples(self, heights: np.ndarray) -> float:
        """From h at uniform states. A state in a cell at depth d stands for 2^d such cells."""
        # A set too small for any of the states to hit still counts as one.
        inside = np.append(heights[heights <= self.claim.level], self.claim.level)
        radii = self.rates.allowance(self.tops(inside)) / self.rates.steepness(self.constants)
        sizes = bisection_radii(self.box.half / self.constants.scale)
        if self.rates.allowance(self.claim.level) <= 0:
            return np.inf
        return float(np.exp2(np.searchsorted(-sizes, -radii).clip(max=1000)).sum() / len(heights))


@dataclass(frozen=True, eq=False)
class InnerLevel(SampleTest):
    """That `h <= inner` is invariant too, with the constants proven for the larger set."""

    inner: float

    def has_seen_enough(self, tally: Tally) -> bool:
        return tally["failing"] > 0

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        x = geometry.centres(cells)
        height, (edges, radius) = self.heights(x), self.radii(cells)
        closed = self.misses_level(height, radius, self.inner)
        chosen = np.flatnonzero(~closed & self.within_region(height, radius))
        spread = self.constants.barrier * self.constants.closed_loop * radius[chosen]
        reached = self.next_heights(x[:, chosen], np.full(len(chosen), self.inner))
        closed[chosen] = reached + spread <= self.inner * (1 + rounding.RELATIVE)
        tally.count("failing", ((height.high[chosen] <= self.inner) & (reached > self.inner)).sum())
        return np.where(closed, CLOSED, geometry.longest(edges))
