"""How far each state may go while the others are at rest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cegis.report.region import Region
from cegis.system.sets import bisect

_SCAN = np.linspace(0, 1, 65)[1:]
# A tube fails, as a rule, only just before its calm trajectory does.
_LADDER = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998, 1.0])
_NEAR = 0.02  # of its length, an end is found at least this well


class Reach(NamedTuple):
    name: str
    rest: float
    low: float  # the set holds these ends, as they are printed
    high: float
    floor: float  # where the box ends, or the states that are not allowed begin
    ceiling: float


def number(value: float) -> str:
    """With the exponent that it needs, and without the noise of binary fractions."""
    return f"{value + 0.0:.12g}"


def _on_grid(rest: np.ndarray, ends: np.ndarray, rounding: Callable[..., np.ndarray]) -> np.ndarray:
    """To three digits of the distance from rest. `rounding` acts along that direction."""
    unit = 10 ** (np.floor(np.log10(np.abs(ends - rest).clip(1e-300))) - 2)
    unit = np.where(ends < rest, -unit, unit)
    short = np.vectorize(lambda v: float(number(v)))(rounding(ends / unit + 1e-9) * unit)
    return np.where(ends == rest, rest, short)


def reaches(region: Region) -> list[Reach]:
    """The stretch through the state of rest. Beyond a gap the set may go on."""
    box, rest = region.model.states, region.rest
    axes = np.tile(np.arange(len(box)), 2)  # a ray down each axis, and then one up each
    origins, every = rest[axes], np.arange(len(axes))

    def states(values: np.ndarray) -> np.ndarray:
        """From a row of values for each ray."""
        x = np.tile(rest, (*values.shape, 1))
        x[every, :, axes] = values
        return x.reshape(-1, len(box)).T

    def bracket(
        holds: Callable[[np.ndarray], np.ndarray], good: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """On each ray, the last value before the first that fails, and that one."""
        count = np.cumprod(holds(states(values)).reshape(values.shape), 1).sum(1)
        padded = np.column_stack([good, values, values[:, -1]])
        return padded[every, count], padded[every, count + 1]

    def between(near: np.ndarray, far: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return near[:, None] * (1 - shares) + far[:, None] * shares

    def printed(values: np.ndarray) -> np.ndarray:
        return _on_grid(origins[:, None], values, np.floor).clip(*box.outer[:, axes, None])

    def calm(x: np.ndarray) -> np.ndarray:
        return region.contains(x, by_tubes=False)

    def forbidden(values: np.ndarray) -> np.ndarray:
        return 0.5 - region.allowed(states(values))

    with np.errstate(all="ignore"):
        fine = np.linspace(0, 1, 1025)[1:]
        ends = bracket(region.allowed, origins, between(origins, box.outer.ravel(), fine))
        limits = bisect(forbidden, ends[0][:, None], ends[1][:, None], 40)[:, 0]
        good, bad = origins, limits
        for _ in range(12):  # a set may be far smaller than its box
            good, bad = bracket(calm, good, between(good, bad, _SCAN))
            if (np.abs(bad - good) <= 1e-3 * np.abs(good - origins)).all():
                break
        good, bad = bracket(region.contains, origins, printed(between(origins, good, _LADDER)))
        if (np.abs(bad - good) > _NEAR * np.abs(good - origins)).any():
            good, _ = bracket(region.contains, good, printed(between(good, bad, _SCAN[3::4])))
        limits = _on_grid(origins, limits, np.round)
    columns = rest, *good.reshape(2, -1), *limits.reshape(2, -1)
    return [Reach(name, *map(float, row)) for name, *row in zip(box.names, *columns, strict=True)]
