"""The input nearest to the wanted one whose tube is proven, at one state.

The search runs on single trajectories in floats. Only what it is about to return gets a tube.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import Interval
from cegis.arithmetic.loops import bounded_loop
from cegis.runtime.actuator import Actuator
from cegis.runtime.choices import has_values, nearest_choice
from cegis.runtime.excess import Stepped
from cegis.runtime.nearest import nearest
from cegis.runtime.sliding import sliding
from cegis.runtime.step_check import StepCheck
from cegis.runtime.tuning import NUMBERS
from cegis.tubes.compiled import arrival
from cegis.tubes.tube import NEVER, STRIDE, Tubes

# Of the half-widths, what a wanted input's tube must leave free. The next call's tube is another
# enclosure, and this keeps it from failing where it is a little wider.
_ROOM, _ROOM_WITH_NOISE = 2e-4, 2e-3
_EDGE, _TRIALS, _CUTS = 2.0**-5, 6, 2  # as in `tuning`; here each trial is a whole trajectory
_TUBES = 4  # for the wanted input and the retreats from it
MOST_TUBES = _TUBES + 1  # with the backup's own
_FIRST_RETREAT = 0.125  # without noise, a tube fails only just where its trajectory passes
_LOST, _LOST_SLIDING = 0.25, 16.0  # where a trajectory is given up; `sliding` needs its slopes
_DEEP = 0.01  # how far below the level it counts as home
_CLEAR = 0.05  # a resting place that is this far from harm need not be refined


@dataclass(frozen=True, eq=False)
class TubeSearch:
    tubes: Tubes
    actuator: Actuator
    check: StepCheck
    x: Array  # as it is measured
    own: Array  # the backup's input, as it is rounded
    budget: Array | int = MOST_TUBES  # of tubes. With one, there is no search either

    @cached_property
    def _room(self) -> float:
        return _ROOM_WITH_NOISE if len(self.tubes.model.noise) else _ROOM

    @cached_property
    def _places(self) -> list[int]:
        """The states that say where the plant comes to rest."""
        rest = self.tubes.recovery.backup.rest
        return sorted(set(rest.free if rest else ()) - set(self.tubes.model.periodic))

    def is_near_backup(self) -> Array:
        """Whether `own` is within the rounding that every tube allows for."""
        seen, own = self.tubes.intervals.joined(self.check.state(list(self.x[:, None]))), self.own
        exact, rounding = self.tubes.backup_input(seen), self.tubes.recovery.backup.rounding
        away = jnp.maximum(exact.high[:, 0] - own, own - exact.low[:, 0])
        return (away <= np.array(rounding) * (1 - 1e-6)).all()

    def filtered(
        self, wanted: Array, active: Array, is_covered: Array
    ) -> tuple[Array, Array, Array]:
        """An input; whether it is another than `own`, or has passed as one that was wanted; and
        the steps of its tube, or NEVER. `own` gets a tube only as the last resort, and none if it
        `is_covered`. Under vmap all branches run, so no loop starts unless it is `active`."""
        tubes, actuator, x, own = self.tubes, self.actuator, self.x, self.own
        known = ~jnp.isnan(wanted).any()
        start = actuator.allowed(jnp.where(known, wanted, own))
        near = self._searched(wanted, start, active & known)
        states = tubes.intervals.joined(self.check.true_states(list(x[:, None])))

        def between(share: Array) -> Array:
            moved = actuator.allowed(near + share * (own - near))
            return jnp.where(share < 1, jnp.where(share > 0, moved, near), own)

        def tried(share: Array, going: Array) -> tuple[Array, Array]:
            u, room = between(share), jnp.where(share < 1, self._room, 0.0).astype(x.dtype)
            return u, arrival(tubes, states, going & actuator.allows(u), room, u)

        is_lost = ~known | ((near == own).all() & (start != own).any())
        is_lost |= (self.budget <= 1) & ~is_covered  # the only tube must vouch for `own`
        first = jnp.where(is_lost, 1, 0).astype(x.dtype)
        share, (u, steps) = self._retreated(tried, first, active, is_covered)
        return u, share < 1, steps

    def _retreated(
        self,
        tried: Callable[[Array, Array], tuple[Array, Array]],
        first: Array,
        active: Array,
        covered: Array,
    ) -> tuple[Array, tuple[Array, Array]]:
        """The least share of the way to the backup's input that passed, or else 1; that input as
        it was proven; and its tube's steps. One loop runs every tube, so it is compiled once."""
        step = 0.5 if len(self.tubes.model.errors) else _FIRST_RETREAT

        def turn(state: tuple) -> tuple:
            count, share, bad, good, best, going = state
            u, steps = tried(share, going)
            passed = steps != NEVER
            bad, good = jnp.where(passed, bad, share), jnp.where(passed, share, good)
            spent = (count + 1 >= _TUBES) | (good - bad <= _FIRST_RETREAT)
            # The last tube is kept for `own`, while that may be needed.
            spent |= count + 1 + ((good >= 1) & ~covered) >= self.budget
            following = jnp.where(spent, 1.0, jnp.where(count == 0, step, (bad + good) / 2))
            going &= (share < 1) & ~(spent & ((good < 1) | covered))
            best = jnp.where(passed, u, best[0]), jnp.where(passed, steps, best[1])
            return count + 1, following.astype(share.dtype), bad, good, best, going

        start = jnp.int32(0), first, 0 * first, 1 + 0 * first, (self.own, jnp.int32(NEVER))
        found = bounded_loop(
            MOST_TUBES, lambda s: s[-1], turn, (*start, active & ~((first >= 1) & covered))
        )
        return found[3], found[4]

    def _searched(self, wanted: Array, start: Array, active: Array) -> Array:
        """The nearest input whose trajectory seems to come home, or else `own`."""
        actuator, own = self.actuator, self.own
        ends = [actuator.scaled(u) for u in (wanted, start, own)]

        @jax.jit
        def outcome(scaled: Array, gust: Array, going: Array) -> Array:
            return self._outcome(actuator.unscaled(scaled), gust, going)

        def excess(scaled: Array, gust: Array, going: Array) -> Array:
            return outcome(scaled, gust, going)[0]

        def allowed(scaled: Array) -> Array:
            return actuator.scaled(actuator.allowed(actuator.unscaled(scaled)))

        def searched() -> Array:
            # On the edge of the set the backup has next to no room, and an input that does as
            # well as it is good enough. Otherwise inputs that do not matter would be changed.
            at_own = excess(ends[2], gust, fails)
            enough = jnp.where(at_own < _DEEP, jnp.maximum(at_own + 1e-3 * self._room, 0.0), 0.0)
            trial = Stepped(lambda scaled: excess(scaled, gust, fails) - enough, _EDGE, _TRIALS)
            far = ends[0].clip(-NUMBERS["FAR"], NUMBERS["FAR"])
            faces = actuator.scaled_faces
            if has_values(actuator):
                found = nearest_choice(actuator, trial, far, ends[1], ends[2], _CUTS)
            elif self._places and len(own) > 1:
                is_first = np.arange(1 + len(self._places)) == 0
                found = sliding(
                    lambda scaled: outcome(scaled, gust, fails) - enough * is_first,
                    allowed,
                    faces,
                    ends[1],
                    ends[2],
                    enough + self._room / 2,
                )
            else:
                found = nearest(
                    trial, allowed, faces, far, ends[1], at_start - enough, ends[2], _CUTS
                )
            moved = jnp.where(found == ends[1], start, actuator.unscaled(found))
            moved = jnp.where((found == ends[2]).all(), own, actuator.allowed(moved))
            return jnp.where(at_start <= enough, start, moved)

        gust = self._worst_gust(lambda gust: excess(ends[2], gust, active))
        at_start = excess(ends[1], gust, active)
        fails = active & (at_start > 0)
        return jax.lax.cond(
            fails & (self.budget > 1), searched, lambda: jnp.where(fails, own, start)
        )

    def _worst_gust(self, excess: Callable[[Array], Array]) -> Array:
        """The corner of the disturbances that seems to do most harm when it is held."""
        box, dtype = self.tubes.model.disturbances, self.x.dtype
        middle, half = (jnp.asarray(part, dtype) for part in (box.middle, box.half))
        if not len(box):
            return middle
        found = jax.lax.map(excess, middle + half * jnp.eye(len(box) + 1, len(box), dtype=dtype))
        return middle + half * jnp.where(found[:-1] > found[-1], 1, -1)

    def _outcome(self, first: Array, gust: Array, going: Array) -> Array:
        """How far the trajectory that begins with this input is from coming home unharmed; and
        then the place where it ends."""
        tubes, x, floats = self.tubes, self.x, Floats(jnp)
        recovery, model = tubes.recovery, tubes.model
        lost = _LOST_SLIDING if self._places else _LOST
        sags = model.dynamics.sags(len(x)) / model.states.half
        room = (2 * self._room + sags)[:, None].astype(x.dtype)

        def bounded(excess: Array) -> Array:
            return jnp.where(excess[0] < lost, excess[0], lost).astype(x.dtype)

        def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
            state, worst, count = carry
            u = jnp.where(
                count == 0, first[:, None], jnp.asarray(recovery.loop.control(floats, list(state)))
            )
            end = recovery.loop.step(floats, list(state), list(gust[:, None]), u=list(u)).end
            state = jnp.stack(model.wrapped(floats, end)).astype(x.dtype)
            found = tubes.excess(Interval(state, state), model.steered_landing, room, count + 1)
            return (state, jnp.maximum(worst, bounded(found)), count + 1), None

        def stride(carry: tuple) -> tuple:
            state, worst, count = jax.lax.scan(step, carry[:3], length=STRIDE)[0]
            is_home = recovery.home.height(jnp, state)[0] <= recovery.level - _DEEP
            if not recovery.backup.rest:
                return state, worst, count, is_home

            def at_rest() -> tuple[Array, Array]:
                found, is_final = tubes.seems_at_rest(state, room)
                is_final = jnp.all(is_final) | (found[0] < -_CLEAR)
                is_final |= count >= STRIDE * recovery.strides
                return jnp.where(is_final, jnp.maximum(worst, bounded(found)), worst), is_final

            worst, is_home = jax.lax.cond(is_home, at_rest, lambda: (worst, is_home))
            return state, worst, count, is_home

        def is_open(carry: tuple) -> Array:
            return going & ~carry[3] & (carry[1] < lost) & (carry[2] < STRIDE * recovery.strides)

        here = jnp.stack(model.wrapped_floats(jnp, list(x[:, None])))
        start = here, -jnp.ones((), x.dtype), jnp.int32(0), jnp.zeros((), bool)
        end, worst, _, is_home = bounded_loop(recovery.strides, is_open, stride, start)
        excess = jnp.where(is_home, worst, jnp.maximum(worst, _DEEP))
        return jnp.stack([excess, *(end[axis, 0] for axis in self._places)])
