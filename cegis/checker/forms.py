"""Bounds a model from above where another is at most 0, by removing one axis after another.

Write the model as s'Ms with s = (1, t). For any pivot p > 0 and |t_k| <= 1,

    m t_k^2 + 2 t_k (v . s)  <=  max(p + m, 0) + (v . s)^2 / p,

since 2 t_k (v . s) <= p t_k^2 + (v . s)^2 / p. Floats choose the pivots and the multiplier.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any

from flint import arb

from . import multipliers
from .models import Model

Number = Any  # an arb for the bound, and a float while its multiplier is chosen


def upper_where(goal: Model, constraint: Model, multiplier: Callable[[float], float]) -> arb:
    """Bounds `goal - m constraint`, with m = multiplier(s) for the best s in [0, 1] it finds."""
    in_ball = goal.in_ball or constraint.in_ball
    # Those in the ball are removed first, and have the last places.
    axes = sorted(range(goal.linear.ncols()), key=in_ball.__contains__)
    first, second = _triangle(goal, axes), _triangle(constraint, axes)
    rough = [[list(map(float, row)) for row in matrix] for matrix in (first, second)]
    rough[1][0][0] -= float(constraint.constant.rad())

    def bound(a: list[list[Number]], b: list[list[Number]], m: float) -> Number:
        rows = [[x - m * y for x, y in zip(*pair, strict=True)] for pair in zip(a, b, strict=True)]
        return _eliminated(rows, len(axes) - len(in_ball))

    best = multiplier(multipliers.least_at(lambda s: bound(rough[0], rough[1], multiplier(s))))
    return bound(first, second, best).upper() if 0 <= best < inf else arb.nan()


def _triangle(model: Model, axes: Sequence[int]) -> list[list[arb]]:
    """The lower half of M."""
    slopes, rows = model.linear.entries(), model.quadratic.tolist()
    return [[model.constant]] + [
        [slopes[i] / 2, *((rows[i][j] + rows[j][i]) / 2 for j in axes[: place + 1])]
        for place, i in enumerate(axes)
    ]


def _eliminated(rows: list[list[Number]], in_cube: int) -> Number:
    while len(rows) > 1:
        *v, m = rows.pop()
        guess = multipliers.pivot(float(m), list(map(float, v)), len(rows) > in_cube)
        pivot = guess if 1e-100 < guess < inf else 1e-100
        for row, entry in zip(rows, v, strict=True):
            share = entry / pivot
            row[:] = [x + share * y for x, y in zip(row, v, strict=False)]
        rows[0][0] += (pivot + m + abs(pivot + m)) / 2
    return rows[0][0]
