"""Guesses multipliers. A bad one costs time, and no verdict rests on any."""

from collections.abc import Sequence


def cancelling(own: Sequence[float], other: Sequence[float]) -> float:
    """The multiple of `other` that best cancels the slopes of `own`.

    Each holds a model's constant, its remainder, and then its slopes.
    """
    slopes = list(zip(own[2:], other[2:], strict=True))

    def estimate(factor: float) -> float:
        return sum(abs(a - factor * b) for a, b in slopes) + factor * (other[1] - other[0])

    return min([0.0, *(a / b for a, b in slopes if a * b > 0)], key=estimate)
