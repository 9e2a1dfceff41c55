"""How near a box of states comes to the balls that a call was given.

After a time t, an obstacle is within its radius plus t times its speed of the centre that was
given. One that moves does no harm while `harmless` holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import Interval, Intervals
from cegis.runtime.world import World
from cegis.support.types import Tensor
from cegis.system.model import Model

_NEAREST = 8  # are tested at every step; the others only if the box may reach one of them
# Of a speed: what tubes allow for, and the half of it by which a memory forgives rounding.
_FASTER = 2.0**-10
_ABSENT = -1e16  # a radius that no speed makes up for


class _Balls(NamedTuple):
    centres: Array  # (dimensions, balls)
    radii: Array  # with the robot's own, and the rounding of the numbers that were given
    speeds: Array  # for each step


class Clearance:
    """A call is below 0 only if no obstacle does harm to any state of the box by then."""

    def __init__(self, model: Model, intervals: Intervals, world: World, x: Array) -> None:
        assert model.obstacles is not None
        self._model, self._stated, self._on = model, model.obstacles, intervals
        self._slack = 16 * intervals.precision.unit  # above each chain of roundings below
        variables = sorted(self._stated.position.variables())
        self._scale = float(model.states.half[variables].max(initial=0)) or 1.0
        rows = jnp.where(world.is_given[:, None], world.obstacles, 0.0).T
        radii = (rows[-2] + self._stated.radius + self._slack * abs(rows[:-2]).sum(0)) * (
            1 + self._slack
        )
        speeds = rows[-1] * (model.dynamics.dt.above() * (1 + _FASTER))
        # A speed that is too small to count still marks an obstacle as one that moves.
        speeds = jnp.where(rows[-1] > 0, speeds + intervals.precision.tiny, 0.0)
        self._all = self._near = _Balls(
            rows[:-2], jnp.where(world.is_given, radii, _ABSENT), speeds
        )
        if len(radii) > _NEAREST:
            state = model.wrapped_floats(jnp, list(x[:, None]))
            self._origin = jnp.stack(self._stated.position.run(Floats(jnp), state))
            gaps = (
                self._distances(Interval(self._origin, self._origin), self._all) - self._all.radii
            )

            def pick(gaps: Array, _: None) -> tuple[Array, Array]:
                nearest = gaps.argmin()
                return jnp.where(jnp.arange(len(gaps)) == nearest, np.inf, gaps), nearest

            gaps, places = jax.lax.scan(pick, gaps, length=_NEAREST)
            self._near = _Balls(*(jnp.take(part, places, -1, mode="clip") for part in self._all))
            self._far = -intervals.highest(-gaps) * (1 - self._slack), speeds.max()

    def _distances(self, box: Interval, balls: _Balls) -> Array:
        """At most those from the box to the centres."""
        apart = jnp.maximum(jnp.maximum(box.low - balls.centres, balls.centres - box.high), 0.0)
        return jnp.sqrt((jnp.minimum(apart, 1e17) ** 2).sum(0)) * (1 - self._slack)

    def __call__(self, states: Interval, steps: Tensor) -> Array:
        if states.low.shape[1] > 1:  # below, the last axis is the obstacles'
            columns = states.low.T[..., None], states.high.T[..., None]
            return jax.lax.map(lambda ends: self(Interval(*ends), steps)[0], columns)
        on, stated = self._on, self._stated
        x = self._model.wrapped(on, [states.take(axis) for axis in range(len(states.low))])
        box, harm = on.joined(stated.position.run(on, x)), jnp.ones_like(states.low[0])
        if stated.harmless:
            margin = stated.harmless.run(on, x)[0]
            harm = jnp.where((margin.low <= margin.high) & (margin.high < 0), -1.0, harm)
        steps = jnp.where(harm < 0, 0.0, jnp.asarray(steps, harm.dtype))

        def excess(balls: _Balls) -> Array:
            reach = balls.radii + balls.speeds * steps * (1 + self._slack) + on.precision.tiny
            each = jnp.minimum(reach - self._distances(box, balls), self._scale) / self._scale
            return on.highest(jnp.where((harm < 0) & (balls.speeds > 0), -1.0, each)[:, None])

        unknown = on.highest(0.0 * (box.high - box.low))
        if self._near is self._all:
            return excess(self._all) + unknown
        # By the triangle inequality, the others are at least `gap - travel - speed steps` away.
        apart, (gap, speed) = (
            jnp.maximum(box.high - self._origin, self._origin - box.low),
            self._far,
        )
        travel = jnp.sqrt((apart**2).sum(0)) + 1e-18  # which covers a square that underflows
        are_far = ((travel + speed * steps) * (1 + self._slack) < gap)[0]
        return (
            jax.lax.cond(are_far, lambda: excess(self._near), lambda: excess(self._all)) + unknown
        )


def were_allowed_for(model: Model, unit: float, before: World, now: World) -> Array:
    """Whether each obstacle is, for all time, within one of those that were given a step ago."""
    old, dt = before.obstacles.T, model.dynamics.dt.below()
    room = (old[-2] + old[-1] * (dt * (1 + _FASTER / 2))) * (1 - 8 * unit)

    def is_within(row: Array) -> Array:
        moved = jnp.sqrt(((row[:-2, None] - old[:-2]) ** 2).sum(0)) + 1e-18
        fits = ((moved + row[-2]) * (1 + 16 * unit) <= room) | (row[:, None] == old).all(0)
        # One that moved was excused wherever `harmless` held. One that stands still is not.
        is_slower = (row[-1] <= old[-1]) & ((row[-1] > 0) | (old[-1] == 0))
        return (fits & is_slower & before.is_given).any()

    return (jax.lax.map(is_within, now.obstacles) | ~now.is_given).all()
