"""Bounds a quadratic from above on a cube and a ball, under a quadratic constraint. In NumPy.

Write the quadratic as s'Ms with s = (1, t). For a pivot p > 0 with p + m >= 0, and |t_k| <= 1,

    m t_k^2 + 2 t_k (v . s)  <=  (p + m) + (v . s)^2 / p,

as the difference is (p + m)(1 - t_k^2) + p (t_k - v . s / p)^2. That removes t_k, and removing all
leaves a number. With p = -m it is the exact maximum over t_k, and keeps the cancellations that
magnitudes would lose.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding, taylor
from cegis.arithmetic.bounds.domains import CubeAndBall
from cegis.arithmetic.bounds.taylor import Taylor

_TRIALS, _ZOOMS = 9, 3
_TYPICAL = 0.6  # of the sum of its magnitudes, a linear form at the maximiser; any value is sound


def highest_where(
    goal: Taylor,
    constraint: Taylor,
    ball: np.ndarray,
    multiplier: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """A bound on `goal - m * constraint`, with m the best `multiplier(s)` found for s in [0, 1].

    `multiplier` maps an array of shape (cells, trials) to numbers that are not negative.
    """
    first, second = _matrix(goal)[..., None], _matrix(constraint)[..., None]
    best = np.full(len(goal.centre), np.inf)
    middle, width = np.full(len(best), 0.5), 0.5
    for _ in range(_ZOOMS):
        trials = (middle[:, None] + width * np.linspace(-1, 1, _TRIALS)).clip(0, 1)
        m = multiplier(trials)
        rest = [(a.remainder + 2 * a.slack * a.size)[:, None] for a in (goal, constraint)]
        bounds = _eliminated(first - m * second, ball[..., None]) + rest[0] + m * rest[1]
        bounds = np.where(bounds > -np.inf, bounds, np.inf)  # NaN too
        middle = np.take_along_axis(trials, bounds.argmin(1)[:, None], 1)[:, 0]
        best, width = np.minimum(best, bounds.min(1)), 2 * width / (_TRIALS - 1)
    return np.where(np.isfinite(goal.range.middle + constraint.range.middle), best, np.inf)


def _matrix(a: Taylor) -> np.ndarray:
    matrix = np.empty((len(a.linear) + 1, len(a.linear) + 1, len(a.centre)))
    matrix[0, 0], matrix[1:, 1:] = a.centre, 0.5 * (a.quadratic + a.quadratic.swapaxes(0, 1))
    matrix[0, 1:] = matrix[1:, 0] = 0.5 * a.linear
    return matrix


def _eliminated(matrix: np.ndarray, ball: np.ndarray) -> np.ndarray:
    """Removes the last coordinate first. In the ball, only a concave one is worth removing."""
    size = np.abs(matrix).sum((0, 1))
    for k in range(len(matrix) - 1, 0, -1):
        row, curve = matrix[k, :k], matrix[k, k]
        typical = np.abs(row[0]) + _TYPICAL * np.abs(row[1:]).sum(0)
        pivot = np.maximum(-curve, np.where(ball[k - 1], 1e-9 * typical, typical)) + 1e-100
        scaled = row / np.sqrt(pivot)
        matrix = matrix[:k, :k] + scaled[:, None] * scaled
        matrix[0, 0] += pivot + curve
        size = size + np.abs(scaled).sum(0) ** 2 + pivot
    # Each entry is a sum of one term from each step, and |s| <= 1 carries its error to the bound.
    return matrix[0, 0] + rounding.summation(4 * len(ball)) * size + 1e-200


def squared_norm(rows: Sequence[Taylor], domain: CubeAndBall) -> Taylor:
    """A model that lies above the sum of the rows' squares. It says nothing from below.

    With the rows as `a + L t + e`, where e holds their quadratic parts Q and remainders r, and
    |e| <= d, the sum is at most `|a + L t|^2 + 2 a . Q + 2 |a| . r + 2 |L t| d + d^2`.
    For any eps > 0, `2 |L t| d <= eps |L t|^2 + d^2 / eps`.
    """
    a, linear, quadratic, remainder, size = (
        np.stack(part) for part in list(zip(*rows, strict=True))[:5]
    )
    stray = sum(domain.reaches(row)[1] ** 2 for row in rows) + 1e-200
    lengths = np.linalg.norm(linear, axis=0)
    reach = np.hypot(np.linalg.norm(lengths * ~domain.ball, axis=0), (lengths * domain.ball).max(0))
    eps = np.sqrt(stray) / (reach + 1e-100)
    error = 2 * (np.abs(a) * remainder).sum(0) + (1 + 1 / eps) * stray
    total = (size**2).sum(0) + eps * (np.abs(linear).sum(1) ** 2).sum(0) + error
    known = 0.0 * iv.stack([row.range for row in rows]).middle.sum(0)
    return taylor.settled(
        (a**2).sum(0),
        2 * np.einsum("pb,pib->ib", a, linear),
        (1 + eps) * np.einsum("pib,pjb->ijb", linear, linear)
        + 2 * np.einsum("pb,pijb->ijb", a, quadratic),
        error + rounding.summation(len(rows) + len(lengths) ** 2) * 4 * total,
        total,
        iv.outward(known, total + known),
    )
