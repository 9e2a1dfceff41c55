"""The input that seems safe, and least moves the place where the plant would come to rest.

So a robot slides along an obstacle, and a drone that is stopped at a wall keeps its height. Each
round takes the limit that is most in the way as a plane, and solves for all planes so far.
Inputs are scaled to [-1, 1].
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.loops import bounded_loop
from cegis.runtime.excess import differences

_SPARE_ROUNDS, _MOST_ROUNDS, _SWEEPS = 2, 8, 24
_PLAIN = 0.03  # the weight of the input's own change, beside that of the resting place's


def sliding(
    outcome: Callable[[Array], Array],
    allowed: Callable[[Array], Array],
    faces: np.ndarray,
    start: Array,
    backup: Array,
    margin: Array,
) -> Array:
    """`outcome` gives an input's excess, and then the resting place. The aim is an excess of
    `-margin`. If no round gets it to 0, the result is the backup's input."""
    count, rounds = len(start), min(len(start) + _SPARE_ROUNDS, _MOST_ROUNDS)
    ends = np.hstack([np.ones((2 * count, 1)), np.vstack([np.eye(count), -np.eye(count)])])
    fixed = np.vstack([faces, ends])

    def turn(state: tuple) -> tuple:
        used, rows, u, _, _ = state
        values, slopes = differences(outcome, u)
        normal, moves = slopes[:, 0], slopes[:, 1:]
        moves = moves / (jnp.sqrt((moves**2).sum(0)) + 1e-12)
        # Where the backup saturates, no input may reach the margin.
        fall = jnp.minimum(values[0] + margin, (abs(normal) + normal * u).sum())
        plane = jnp.append(normal @ u - fall, normal) / (jnp.sqrt(normal @ normal) + 1e-30)
        rows = jnp.where((jnp.arange(len(rows)) == used)[:, None], plane, rows)
        metric = moves @ moves.T + _PLAIN * jnp.eye(count, dtype=u.dtype)
        found = _projected(start, rows, _inverse(metric))
        # The search for the multipliers is slow to settle on a limit, or on no change at all.
        found = jnp.where(abs(found) > 0.999, jnp.sign(found), found)
        found = allowed(jnp.where(abs(found - start) < 1e-4, start, found))
        is_safe = outcome(found)[0] <= 0
        return used + 1, rows, found, is_safe, ~is_safe & (found != u).any() & (used + 1 < rounds)

    rows, no = (
        jnp.asarray(np.vstack([np.zeros((rounds, count + 1)), fixed]), start.dtype),
        jnp.zeros((), bool),
    )
    _, _, u, is_safe, _ = bounded_loop(
        rounds, lambda s: s[-1], turn, (jnp.int32(0), rows, start, no, ~no)
    )
    return jnp.where(is_safe, u, backup)


def _inverse(matrix: Array) -> Array:
    """Of a positive definite one, by Gauss and Jordan."""

    def eliminated(index: Array, rows: Array) -> Array:
        pivot = rows[index] / rows[index, index]
        is_own = (jnp.arange(len(rows)) == index)[:, None]
        return jnp.where(is_own, pivot, rows - rows[:, index][:, None] * pivot)

    both = jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)], 1)
    return jax.lax.fori_loop(0, len(matrix), eliminated, both)[:, len(matrix) :]


def _projected(start: Array, rows: Array, inverse: Array) -> Array:
    """Hildreth's method, in the metric that has this inverse. A row is a limit and its slopes."""
    pushes = rows[:, 1:] @ inverse
    lengths = (pushes * rows[:, 1:]).sum(1) + 1e-30

    def adjusted(u: Array, parts: tuple) -> tuple[Array, Array]:
        row, push, length, weight = parts
        change = jnp.maximum((row[1:] @ u - row[0]) / length, -weight)
        return u - change * push, weight + change

    def sweep(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.lax.scan(adjusted, state[0], (rows, pushes, lengths, state[1]))

    return jax.lax.fori_loop(0, _SWEEPS, sweep, (start, 0 * lengths))[0]
