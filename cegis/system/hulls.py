"""Boxes that certainly hold the safe set or a polytope. In NumPy."""

from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.checker.simplex import multipliers
from cegis.system.model import Model
from cegis.system.variables import Box

_BISECTIONS = 24


def safe_hull(model: Model) -> Box:
    """From each face of the box, the thickest slab is cut that certainly holds no safe state."""
    box, count = model.states, len(model.states)
    sides, axes = np.divmod(np.arange(2 * count), count)
    cut, kept = box.outer.ravel(), box.outer[::-1].ravel()
    for _ in range(_BISECTIONS):
        trial, slabs = 0.5 * cut + 0.5 * kept, box.outer[..., None].repeat(2 * count, 2)
        slabs[1 - sides, axes, np.arange(2 * count)] = trial
        with np.errstate(all="ignore"):
            empty = model.safe.run(Ranges(), iv.rows(Interval(*slabs)))[0].low > 0
        cut, kept = np.where(empty, trial, cut), np.where(empty, kept, trial)
    low, high = cut.reshape(2, count)
    return Box.of(box.names, np.where(low < high, [low, high], box.outer))


@dataclass(frozen=True, eq=False)
class Polytope:
    """The states of the box where `excess = max(normals x - offsets) - level` is at most 0."""

    normals: np.ndarray
    offsets: np.ndarray
    level: float
    box: np.ndarray  # rows of low and high ends

    def support(self, objectives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row g, numbers with `g . x <= value + weight * excess` on the polytope.

        For multipliers m >= 0, `g . x = m . (normals x) + (g - m normals) . x`. The first term is
        at most `m . (offsets + level) + sum(m) * excess`, and the box bounds the second. As
        excess <= 0, `weight` may be below sum(m).
        """
        limits = self.offsets + self.level
        rows, m = multipliers(objectives, self.normals, limits, self.box)
        m = np.where((m > 0) & (m < 1e100), m, 0.0)  # the guess is not trusted
        largest, slack = np.abs(self.box).max(0), rounding.summation(2 * len(self.box[0]) + 2)
        rest = objectives - np.array([w @ self.normals[i] for i, w in zip(rows, m, strict=True)])
        sizes = np.abs(self.normals) @ largest + np.abs(self.offsets) - self.level
        size = np.abs(objectives) @ largest + (m * sizes[rows]).sum(1)
        value = (m * limits[rows]).sum(1) + np.maximum(*(rest * end for end in self.box)).sum(1)
        return value + 2 * slack * size + 1e-200 * (1 + largest.sum()), m.sum(1) * (1 - slack)

    def hull(self) -> tuple[np.ndarray, float]:
        """Rows of low and high ends, and a bound on -excess.

        Adding the bounds on x_i and on -x_i gives `0 <= value + weight * excess`.
        """
        eye = np.eye(self.normals.shape[1])
        value, weight = (part.reshape(2, -1) for part in self.support(np.vstack([-eye, eye])))
        with np.errstate(all="ignore"):
            depths = np.where(weight.sum(0) > 0, np.abs(value.sum(0)) / weight.sum(0), np.inf)
        ends = np.fmax(-value[0], self.box[0]), np.fmin(value[1], self.box[1])
        return np.stack(ends), float(depths.min()) * (1 + rounding.RELATIVE)
