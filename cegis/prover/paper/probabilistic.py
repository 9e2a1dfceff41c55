"""Algorithm 1 with random samples.

If a state x of segment i breaks `decay`, every state within eps_i of x fails the sample test, so
that ball is missed with probability at most theta. The ball leaves a thin segment, so samples are
drawn in every cell that may meet it, and eps_i allows for h being L_h eps_i higher there.

The count N is that for uniform samples of the whole box. Each cell draws at least its share of N,
which by Jensen's inequality misses a set no more often; cells that cannot meet the ball draw none.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.compiled import batch_size, in_batches
from cegis.prover import cells as geometry
from cegis.prover import kernels
from cegis.prover.paper.samples import SampleTest
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED

_SAMPLES_PER_CELL = 128


def samples_needed(fraction: np.ndarray, theta: float, bound: str) -> np.ndarray:
    """So many passing samples show, with confidence 1 - theta, that less than `fraction` fails."""
    if bound == "kappa":
        return np.ceil(1 + 7 * math.log(2 / theta) / (3 * fraction))
    return np.ceil(math.log(theta) / np.log1p(-np.minimum(fraction, 0.5)))


@dataclass(frozen=True, eq=False)
class RandomNet(SampleTest):
    levels: np.ndarray
    theta: float
    bound: str
    key: bytes

    batches_per_task = 32

    @property
    def batch(self) -> int:
        return 3 * self.bounds_batch

    @cached_property
    def segment_radii(self) -> np.ndarray:
        rates, constants, tops = self.rates, self.constants, self.levels[1:]
        level = self.claim.level
        # With a negative level, h(f) must also stay below it.
        staying = rates.delta + np.maximum(level - (1 - rates.alpha) * tops, 0)
        slope = constants.barrier * (constants.closed_loop + (1 - rates.alpha))
        radius = np.minimum(rates.allowance(tops), staying) / slope
        radius = np.minimum(radius, (level + constants.reach - tops) / constants.barrier)
        # A ball no wider than the box keeps one orthant in it.
        return np.minimum(radius, (self.box.half / constants.scale).min()) * (1 - 1e-9)

    def box_counts(self, faces: np.ndarray | int) -> np.ndarray:
        """N for each segment, where `faces` faces of the box may each cut away half of the ball."""
        n = len(self.box)
        edges = (2 * self.box.half / self.constants.scale)[:, None]
        ball = math.pi ** (n / 2) / math.gamma(n / 2 + 1) * (self.segment_radii / edges).prod(0)
        with np.errstate(divide="ignore"):
            return samples_needed(ball / 2.0**faces, self.theta, self.bound)

    def predicted_samples(self, heights: np.ndarray) -> float:
        bottoms = self.levels[:-1] - self.constants.barrier * self.segment_radii
        inside = np.append(heights[heights <= self.claim.level], self.claim.level)
        segment = np.searchsorted(np.sort(bottoms), inside).clip(1) - 1
        return float(self.box_counts(0)[segment].sum() / len(heights))

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        barrier, radii = self.weights.barrier, self.segment_radii
        height = in_batches(
            lambda part: kernels.height_range(barrier, part), batch_size(self.bounds_batch), cells
        )
        widening = self.constants.barrier * radii * (1 + 1e-10)
        bottoms, tops = self.levels[:-1] - widening, self.levels[1:] + widening
        bottoms[0] = -np.inf
        meets = ~(height.low[:, None] > tops) & ~(height.high[:, None] < bottoms)
        gaps = np.minimum(
            cells[0] - self.box.outer[0, :, None], self.box.outer[1, :, None] - cells[1]
        )
        faces = ((gaps / self.constants.scale[:, None])[..., None] <= 2 * radii).sum(0)
        shares = geometry.shares(cells, self.box)
        counts = np.where(meets, self.box_counts(faces), 0).max(1) * shares.prod(0)
        counts = np.ceil(counts * (1 + 1e-9))
        closed = counts <= _SAMPLES_PER_CELL
        self._draw(cells[..., closed].repeat(counts[closed].astype(int), 2), tops.max(), tally)
        return np.where(closed, CLOSED, geometry.longest(shares))

    def _draw(self, cells: np.ndarray, ceiling: float, tally: Tally) -> None:
        """One uniform state from each of `cells`; those too high to be in any ball are excused."""
        if not cells.shape[2]:
            return
        seed = hashlib.sha256(self.key + cells[..., 0].tobytes()).digest()
        uniform = np.random.default_rng(int.from_bytes(seed)).random(cells.shape[1:])
        x = np.minimum(cells[0] + uniform * (cells[1] - cells[0]), cells[1])
        height = self.heights(x)
        relevant = ~(height.low > ceiling)
        x, allowed = x[:, relevant], self.allowed(height.take(relevant))
        if (level := self.claim.level) < 0:
            # Where its own decay does not keep h(f) below the level, a segment has this radius.
            slope = self.constants.closed_loop
            spread = slope * self.rates.delta / (slope + (1 - self.rates.alpha))
            allowed = np.minimum(allowed, level * (1 + rounding.RELATIVE) - spread * (1 + 1e-8))
        reached = self.next_heights(x, allowed)
        missed = ~(reached <= allowed)
        self.record_misses(x[:, missed], (reached - allowed)[missed], tally)
        tally.count("samples", len(allowed))
