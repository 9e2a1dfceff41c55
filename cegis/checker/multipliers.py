"""Guesses multipliers. A bad one costs time, and no verdict rests on any."""

from collections.abc import Callable, Sequence
from math import inf, isnan


def cancelling(own: Sequence[float], other: Sequence[float]) -> float:
    """The multiple of `other` that best cancels the slopes of `own`.

    Each holds a model's constant, its remainder, and then its slopes.
    """
    slopes = list(zip(own[2:], other[2:], strict=True))

    def estimate(factor: float) -> float:
        return sum(abs(a - factor * b) for a, b in slopes) + factor * (other[1] - other[0])

    return min([0.0, *(a / b for a, b in slopes if a * b > 0)], key=estimate)


def least_at(cost: Callable[[float], float]) -> float:
    """Where in [0, 1] the cost is least, on a grid that closes in."""

    def ranked(share: float) -> float:
        return inf if isnan(value := cost(share)) else value

    best = 0.5
    for spacing in (1 / 8, 1 / 32, 1 / 128):
        best = min((min(max(best + k * spacing, 0.0), 1.0) for k in range(-4, 5)), key=ranked)
    return best


def pivot(curve: float, row: Sequence[float], in_ball: bool) -> float:
    """For `forms.py`: exact for a concave axis, and else for a row of its likely size."""
    likely = abs(row[0]) + 0.6 * sum(map(abs, row[1:]))
    return max(-curve, 1e-9 * likely if in_ball else likely)
