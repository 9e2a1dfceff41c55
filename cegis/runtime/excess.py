"""How far a scaled input seems to be from safe, in plain floats.

The excess is at most 0 where an input seems safe, and is never NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.loops import bounded_loop
from cegis.runtime.tuning import NUMBERS

_NUDGE_IN_FLOAT32 = 1e-3


def differences(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Its value, and its slope along each input."""
    nudge = NUMBERS["NUDGE"] if point.dtype == np.float64 else _NUDGE_IN_FLOAT32
    units = jnp.eye(len(point) + 1, len(point), dtype=point.dtype)
    values = jax.lax.map(function, point + nudge * units)
    return values[-1], (values[:-1] - values[-1]) / nudge


class Stepped(NamedTuple):
    """Each value takes a step of the model."""

    at: Callable[[Array], Array]
    edge: float = NUMBERS["EDGE"]
    trials: float = NUMBERS["TRIALS"]

    def sloped(self, point: Array) -> tuple[Array, Array]:
        return differences(self.at, point)

    def reach(self, good: Array, at_good: Array, bad: Array, at_bad: Array) -> Array:
        """How much of the way seems safe, by Chandrupatla's method.

        It interpolates where the three latest points allow that, and else bisects. The edge lies
        between a and b.
        """

        def narrowed(state: tuple) -> tuple:
            count, share, (a, at_a), (b, at_b) = state
            most = jnp.maximum(abs(b - a) / 2 - 0.98 * self.edge, 0.0)  # from the middle
            # Short of the edge, where roundings would decide.
            aim = (share - 0.5) * (b - a) - self.edge / 4
            place = (a + b) / 2 + jnp.clip(aim, -most, most)
            found = self.at(good + place * (bad - good))
            ends = jnp.array([[b, at_b], [a, at_a]])
            (b, at_b), (c, at_c) = jnp.where((found <= 0) == (at_a <= 0), ends, ends[::-1])
            a, at_a = place, found
            along, up = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
            share = at_a / (at_b - at_a) * at_c / (at_b - at_c)
            share += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
            is_smooth = (up**2 < along) & ((1 - up) ** 2 < 1 - along)
            return count + 1, jnp.where(is_smooth, share, 0.5), (a, at_a), (b, at_b)

        def is_wide(state: tuple) -> Array:
            count, _, (a, _), (b, _) = state
            return (count < self.trials) & (abs(b - a) > self.edge)

        one = jnp.ones_like(at_good)
        share = jnp.where(at_bad < jnp.inf, at_bad / (at_bad - at_good), 0.5)
        start = 0, share, (one, at_bad), (0 * one, at_good)
        _, _, (a, at_a), (b, _) = bounded_loop(int(self.trials), is_wide, narrowed, start)
        return jnp.where(at_a <= 0, a, b)


class Linear(NamedTuple):
    """The largest of `values + input . slopes`."""

    values: Array
    slopes: Array  # by input and limit

    def _each(self, point: Array) -> Array:
        found = self.values + (point[:, None] * self.slopes).sum(0)
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    def at(self, point: Array) -> Array:
        return self._each(point).max()

    def sloped(self, point: Array) -> tuple[Array, Array]:
        each = self._each(point)
        return each.max(), self.slopes[:, each.argmax()]

    def reach(self, good: Array, at_good: Array, bad: Array, at_bad: Array) -> Array:
        here, there = self._each(good), self._each(bad)
        reach = jnp.where(there > 0, here / (here - there), 1.0).min()
        return jnp.maximum(reach - NUMBERS["ROOM"], 0.0)
