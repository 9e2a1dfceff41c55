"""Arb's numbers as doubles, and its parabolas for a grid of intervals.

No function but + - * / and sqrt is ever computed in doubles.
"""

import threading
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ..fits import SMOOTH, fit, value_of

Array = Any  # one double for each cell, or one for all

# Of the magnitudes that enter it, a sum of up to 2^13 rounded products errs by less than this:
# in any order, n terms err by at most n u / (1 - n u) of their magnitudes, with u = 2^-53.
ROUNDING = 2.0**-38
TINY = 1e-280  # more than all that underflows in one operation

SLOTS = 2**19
STEPS, CENTRES = 4, 8  # radii in an octave, and centres in a radius
RADII = 2.0 ** (np.arange(-200 * STEPS, 200 * STEPS) / STEPS)
FINEST = 2.0**-7  # a smaller radius would gain little, and fill the table
SCALE_FREE = ("log", "sqrt", "reciprocal", "normaliser")
NOT_MONOTONE = ("sin", "cos", "silu")


def split(ball: arb) -> tuple[float, float]:
    """A double, and a bound on the ball's distance from it."""
    middle = float(ball.mid())
    if not abs(middle) < 1e300:
        return np.nan, np.nan
    return middle, float((ball - middle).abs_upper()) * (1 + ROUNDING) + TINY


def split_matrix(matrix: arb_mat) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.array(list(map(split, matrix.entries()))).reshape(matrix.nrows(), matrix.ncols(), 2)
    return pairs[..., 0], pairs[..., 1]


def _row(name: str, centre: float, radius: float) -> list[float]:
    x, r = arb(centre), arb(radius)
    value, slope, curve, error = fit(name, x, r)
    is_smooth = SMOOTH[name][1](arb(x, r)).is_finite()
    if is_smooth and radius > abs(centre) * FINEST and name not in NOT_MONOTONE:
        ends = value_of(name, x - r).union(value_of(name, x + r))
        if not error < ends.rad():
            value, slope, curve, error = ends, arb(0), arb(0), arb(0)
    elif name in ("sin", "cos") and not error < 1:
        value, slope, curve, error = arb(0), arb(0), arb(0), arb(1)
    (a, da), (b, db), (c, dc) = map(split, (value, slope, curve))
    worst = sum(split(error)) + da + (db + dc * radius) * radius
    return [a, b, c, worst * (1 + ROUNDING) if is_smooth else np.nan]


_own = threading.local()  # another thread could change a row between our reading it and its key


def _table(name: str) -> tuple[np.ndarray, np.ndarray]:
    if name not in (tables := vars(_own)):
        tables[name] = np.full(SLOTS, -1), np.zeros((SLOTS, 4))
    return tables[name]


def parabolas(name: str, centre: np.ndarray, radius: np.ndarray) -> list[np.ndarray]:
    """(a, b, c, error) with |f(centre + t) - a - b t - c t^2| <= error for |t| <= radius.

    They come from an interval of the grid that holds this one, and are then moved to `centre`.
    """
    finest = (
        FINEST / 16 * np.abs(centre) if name in SCALE_FREE else FINEST / (1 + 15 * (name == "asin"))
    )
    wanted = np.maximum(radius, finest) * (1 + 0.55 / CENTRES)
    level = (np.log2(wanted) * STEPS + (200 * STEPS + 1)).astype(np.int64).clip(0, len(RADII) - 1)
    reach = RADII.take(level)
    index = np.rint(centre / reach * CENTRES).astype(np.int64).clip(-(2**40), 2**40)
    node, key = index * reach / CENTRES, ((index + 2**41) << 12) + level
    (keys, rows), slot = _table(name), (index + level * 40_503) & (SLOTS - 1)
    found, missing = rows.take(slot, 0), keys.take(slot) != key
    if missing.any():
        fresh, first, back = np.unique(key[missing], return_index=True, return_inverse=True)
        places = zip(node[missing][first].tolist(), reach[missing][first].tolist(), strict=True)
        computed = np.array([_row(name, *place) for place in places])
        found[missing] = computed[back]
        slots, one = np.unique(slot[missing][first], return_index=True)
        keys[slots] = -1  # so that an interruption leaves no key on a wrong row
        rows[slots] = computed[one]
        keys[slots] = fresh[one]
    (a, b, c, error), shift = np.moveaxis(found, -1, 0), centre - node
    # The choice of the interval is only a guess, until this test.
    covered = (np.abs(shift) + radius) * (1 + ROUNDING) <= reach
    error = error + ROUNDING * (np.abs(a) + (np.abs(b) + 2 * np.abs(c) * reach) * reach) + TINY
    slope = b + c * shift
    return [a + slope * shift, slope + c * shift, c, np.where(covered, error, np.nan)]


def ramps(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A slope and a gap such that 0 <= max(z, 0) - slope z <= gap for z from low to high."""
    below, above = np.maximum(-low, 0), np.maximum(high, 0)
    slope = above / (above + below + TINY)
    return slope, np.maximum(slope * below, (1 - slope) * above) * (1 + ROUNDING) + TINY
