"""The nearest input that seems safe, in plain floats.

Each round walks from an input that is safe towards the nearest one that is not yet ruled out, and
lays a plane where it meets the edge. If the safe inputs are convex, no plane rules one out, so the
nearest lies between the two. Inputs are scaled to [-1, 1].
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.loops import bounded_loop
from cegis.runtime.excess import Linear, Stepped
from cegis.runtime.tuning import NUMBERS

CUTS, SWEEPS = (int(NUMBERS[name]) for name in ("CUTS", "SWEEPS"))


def nearest(
    excess: Stepped | Linear,
    allowed: Callable[[Array], Array],
    faces: np.ndarray,
    wanted: Array,
    start: Array,
    at_start: Array,
    anchor: Array,
    cuts: int = CUTS,
) -> Array:
    """`start` is the allowed input nearest to `wanted`. `faces` has rows of a limit and slopes."""
    at_anchor, count = excess.at(anchor), len(start)

    def edge(bad: Array, at_bad: Array) -> Array:
        return anchor + excess.reach(anchor, at_anchor, bad, at_bad) * (bad - anchor)

    if count == 1:
        return jnp.where(at_anchor < 0, edge(start, at_start), anchor)

    def distance(u: Array) -> Array:
        return jnp.sqrt(((u - wanted) ** 2).sum())

    def cut(state: tuple) -> tuple:
        used, rows, weights, outer, at_outer, best, _ = state
        point = edge(outer, at_outer)
        best = jnp.where(distance(point) < distance(best), point, best)
        value, slope = excess.sloped(point := point + NUMBERS["BEYOND"] * (outer - anchor))
        length = jnp.sqrt((slope**2).sum())
        going = (
            (distance(best) - distance(outer) > NUMBERS["TOLERANCE"])
            & (length > 0)
            & (length < jnp.inf)
        )
        plane = jnp.append(slope @ point - value - NUMBERS["ROOM"] * length, slope) / length
        rows = jnp.where((jnp.arange(len(rows)) == used)[:, None], plane, rows)
        weights, outer = _projected(wanted, rows, weights, used + 1)
        at_outer = excess.at(outer := allowed(outer))
        best = jnp.where(going & (at_outer <= 0) & (distance(outer) < distance(best)), outer, best)
        return used + 1, rows, weights, outer, at_outer, best, going & (at_outer > 0)

    rows = jnp.asarray(np.vstack([faces, np.zeros((cuts, count + 1))]), start.dtype)
    state = len(faces), rows, 0 * rows[:, 0], start, at_start, anchor, at_anchor < 0
    return bounded_loop(cuts, lambda s: s[-1] & (s[0] < len(rows)), cut, state)[5]


def _projected(wanted: Array, rows: Array, weights: Array, used: Array) -> tuple[Array, Array]:
    """Hildreth's method, newest plane first. Each row has slopes of length 1."""

    def adjusted(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (weights, free), row = state, used - 1 - row
        change = jnp.maximum(rows[row, 1:] @ free.clip(-1, 1) - rows[row, 0], -weights[row])
        return jnp.where(
            jnp.arange(len(rows)) == row, weights + change, weights
        ), free - change * rows[row, 1:]

    def sweep(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def turn(both: tuple) -> tuple:
            return both[0] + 1, adjusted(*both)

        return bounded_loop(len(rows), lambda both: both[0] < used, turn, (0, state))[1]

    weights, free = jax.lax.fori_loop(0, SWEEPS, sweep, (weights, wanted - weights @ rows[:, 1:]))
    return weights, free.clip(-1, 1)
