"""The nearest input that seems safe, in plain floats. `filter.c` takes the same steps.

Each round walks from an input that is safe towards the nearest one that is not yet ruled out, and
lays a plane where it meets the edge. If the safe inputs are convex, no plane rules one out, so the
nearest lies between the two. Inputs are scaled to [-1, 1].
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.runtime.tuning import NUMBERS

Guess = Callable[[Array], Array]  # at most 0 where an input seems safe, and never NaN
CUTS, SWEEPS, TRIALS = (int(NUMBERS[name]) for name in ("CUTS", "SWEEPS", "TRIALS"))


def edge(guess: Guess, good: Array, at_good: Array, bad: Array, at_bad: Array) -> Array:
    """The last input on the way that seems safe.

    If the excess is convex, the edge lies between the root of the chord and `top`, the root of a
    line through two points on one side.
    """
    near = NUMBERS["EDGE"]

    def narrowed(state: tuple) -> tuple:
        count, low, top, high, at_low, at_high, aim = state
        place = jnp.maximum(aim - near / 2, low + (top - low) / 64)
        safe = (found := guess(good + place * (bad - good))) <= 0
        slope = (found - jnp.where(safe, at_low, at_high)) / (place - jnp.where(safe, low, high))
        root = jnp.where((slope > 0) & (slope < jnp.inf), place - found / slope, jnp.inf)
        low, at_low = jnp.where(safe, place, low), jnp.where(safe, found, at_low)
        high, at_high = jnp.where(safe, high, place), jnp.where(safe, at_high, found)
        chord = low + (high - low) * at_low / (at_low - at_high)
        old, new = (jnp.where(end >= chord - near, end, high) for end in (top, root))
        top = jnp.minimum(jnp.minimum(old, new), high)
        aim = jnp.where(root < jnp.where(safe, chord, high), root, (chord + top) / 2)
        return count + 1, low, top, high, at_low, at_high, aim

    one, aim = (
        jnp.ones_like(at_good),
        jnp.where(at_bad < jnp.inf, at_good / (at_good - at_bad), 0.5),
    )
    state = 0, 0 * one, one, one, at_good, at_bad, aim
    state = jax.lax.while_loop(lambda s: (s[0] < TRIALS) & (s[2] - s[1] > near), narrowed, state)
    return good + state[1] * (bad - good)


def nearest(
    guess: Guess,
    allowed: Callable[[Array], Array],
    faces: np.ndarray,
    wanted: Array,
    start: Array,
    at_start: Array,
    anchor: Array,
) -> Array:
    """`start` is the allowed input nearest to `wanted`. `faces` has rows of a limit and slopes."""
    at_anchor, count = guess(anchor), len(start)
    if count == 1:
        return jnp.where(at_anchor < 0, edge(guess, anchor, at_anchor, start, at_start), anchor)

    def distance(u: Array) -> Array:
        return jnp.sqrt(((u - wanted) ** 2).sum())

    def cut(state: tuple) -> tuple:
        used, rows, weights, outer, at_outer, best, _ = state
        point = edge(guess, anchor, at_anchor, outer, at_outer)
        best = jnp.where(distance(point) < distance(best), point, best)
        value = guess(point := point + NUMBERS["BEYOND"] * (outer - anchor))
        slope = (
            jax.vmap(guess)(point + NUMBERS["NUDGE"] * jnp.eye(count, dtype=point.dtype)) - value
        ) / NUMBERS["NUDGE"]
        length = jnp.sqrt((slope**2).sum())
        going = (
            (distance(best) - distance(outer) > NUMBERS["TOLERANCE"])
            & (length > 0)
            & (length < jnp.inf)
        )
        rows = rows.at[used].set(jnp.append(slope @ point - value, slope) / length)
        weights, outer = _projected(wanted, rows, weights, used + 1)
        at_outer = guess(outer := allowed(outer))
        best = jnp.where(going & (at_outer <= 0) & (distance(outer) < distance(best)), outer, best)
        return used + 1, rows, weights, outer, at_outer, best, going & (at_outer > 0)

    rows = jnp.asarray(np.vstack([faces, np.zeros((CUTS, count + 1))]), start.dtype)
    state = len(faces), rows, 0 * rows[:, 0], start, at_start, anchor, at_anchor < 0
    return jax.lax.while_loop(lambda s: s[-1] & (s[0] < len(rows)), cut, state)[5]


def _projected(wanted: Array, rows: Array, weights: Array, used: Array) -> tuple[Array, Array]:
    """Hildreth's method, newest plane first. Each row has slopes of length 1."""

    def adjusted(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (weights, free), row = state, used - 1 - turn % used
        change = jnp.maximum(rows[row, 1:] @ free.clip(-1, 1) - rows[row, 0], -weights[row])
        return weights.at[row].add(change), free - change * rows[row, 1:]

    weights, free = jax.lax.fori_loop(
        0, SWEEPS * used, adjusted, (weights, wanted - weights @ rows[:, 1:])
    )
    return weights, free.clip(-1, 1)
