"""The filter of a certificate with a backup, at one state.

An input passes if it lands in home, or if the tube from its successors is proven. The search runs
on single trajectories in floats, and only what it is about to return gets a tube.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import Interval
from cegis.candidate.claims import Claim
from cegis.runtime import memory as remembered
from cegis.runtime.actuator import Actuator
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.choices import has_values, nearest_choice
from cegis.runtime.excess import Stepped
from cegis.runtime.nearest import nearest
from cegis.runtime.status import FilterStatus
from cegis.runtime.step_check import StepCheck
from cegis.runtime.tuning import NUMBERS
from cegis.tubes.compiled import comes_home
from cegis.tubes.tube import STRIDE, Tubes

# Of the half-widths, what a wanted input's tube must leave free. The next call's tube is another
# enclosure, and this keeps it from failing where it is a little wider.
_ROOM, _ROOM_WITH_NOISE = 2e-4, 2e-3
_EDGE, _TRIALS, _CUTS = 2.0**-5, 6, 2  # as in `tuning`; here each trial is a whole trajectory
_TUBES = 4  # for the wanted input and the retreats from it
_FIRST_RETREAT = 0.125  # without noise, a tube fails only just where its trajectory passes
_LOST = 0.25  # an excess at which a trajectory is given up
_DEEP = 0.01  # how far below the level it counts as home


@dataclass(frozen=True, eq=False)
class BackupSearch:
    kept: BackupSet
    output: np.dtype | None = None  # by default, the state's precision

    @property
    def _room(self) -> float:
        return _ROOM_WITH_NOISE if len(self.kept.model.noise) else _ROOM

    def __call__(self, x: Array, wanted: Array, memory: Array) -> Array:
        """The input, the status and the next memory, in one array."""
        kept, model, column = self.kept, self.kept.model, list(x[:, None])
        actuator, tubes = Actuator(model, self.output or x.dtype, x), kept.tubes(jnp, x.dtype)
        # Decay is home's matter. The whole set is only kept.
        check = StepCheck(model, kept.candidate, Claim(kept.claim.level, 1.0), tubes.intervals)
        ceiling, beyond = check.start(column)
        own = actuator.allowed(kept.control(jnp, x[:, None])[:, 0].astype(x.dtype))
        known, may_be_home = ~jnp.isnan(wanted).any(), beyond[0] <= 0
        start = actuator.allowed(jnp.where(known, wanted, own))
        noise = [list(ends[:, None].astype(x.dtype)) for ends in model.noise.outer]
        stays_home = check.excess(column, list(start[:, None]), ceiling, *noise)[0][0] <= 0
        stays_home &= may_be_home & known & actuator.allows(start)

        def beyond_home() -> tuple[Array, Array, Array]:
            seen = tubes.intervals.joined(check.state(column))
            states = check.true_states(column)
            # Under vmap both branches run, so no loop below may start without need.
            active = ~stays_home & (check.off_limits(column)[0] <= 0)
            is_safe = kept.is_safe(jnp, x[:, None])[0]
            if model.errors:  # a measurement in the safe set may stand for a state outside it
                is_safe &= model.safe.run(tubes.intervals, states)[0].high[0] <= 0
                active &= ~(model.hazard.run(tubes.intervals, states)[0].high[0] < 0)
            is_known = remembered.holds(model, memory, x) | is_safe
            # The tubes that brought a known state home allowed for this much rounding.
            exact, rounding = tubes.backup_input(seen), np.array(kept.backup.rounding) * (1 - 1e-6)
            is_near = (jnp.maximum(exact.high[:, 0] - own, own - exact.low[:, 0]) <= rounding).all()
            # Home's proof allows for the rounding of double precision only: see `InputSearch`.
            covered = jnp.where(may_be_home, actuator.dtype == np.float64, is_known & is_near)
            if model.steered:  # nor does it forbid an escape to the unsafe set
                _, failure, escape = check.excess(column, list(own[:, None]), ceiling, *noise)
                covered &= ~may_be_home | (escape[0] <= 0)
            near = self._searched(tubes, actuator, x, wanted, start, own, active & known)

            def between(share: Array) -> Array:
                moved = actuator.allowed(near + share * (own - near))
                return jnp.where(share < 1, jnp.where(share > 0, moved, near), own)

            def passes(share: Array, going: Array) -> Array:
                u, room = between(share), jnp.where(share < 1, self._room, 0.0).astype(x.dtype)
                return comes_home(
                    tubes, tubes.intervals.joined(states), going & actuator.allows(u), room, u
                )

            is_lost = ~known | ((near == own).all() & (start != own).any())
            share, proven = self._retreated(
                passes, jnp.where(is_lost, 1, 0).astype(x.dtype), active, covered
            )
            vouched = active & actuator.allows(own) & (covered | proven)
            status = jnp.where(vouched, FilterStatus.FALLBACK, FilterStatus.OUTSIDE)
            if not model.errors and actuator.dtype == np.float64:
                calm = list(model.noise.middle[:, None])
                fails = check.guess(column, list(own[:, None]), ceiling.high, calm)[0] > 1e-6
                fails &= ~(failure[0] <= 0) if model.steered else True
                status = jnp.where(may_be_home & fails, FilterStatus.BROKEN, status)
            status = jnp.where(share < 1, FilterStatus.ADJUSTED, status).astype(x.dtype)
            # That a state may be home is nothing to remember: it may as well be lost.
            is_sure = (share < 1) | proven | (is_known & is_near) | (not model.errors)
            return between(share), status, is_sure

        adjusted = jnp.asarray(FilterStatus.ADJUSTED, x.dtype)
        u, status, is_sure = jax.lax.cond(
            stays_home, lambda: (start, adjusted, stays_home), beyond_home
        )
        status = jnp.where((status == adjusted) & (u == wanted).all(), 0, status)
        after = remembered.after(check, x, u, is_sure & (status < FilterStatus.OUTSIDE))
        return jnp.concatenate([u, status[None], after])

    def _retreated(
        self, passes: Callable[[Array, Array], Array], first: Array, active: Array, covered: Array
    ) -> tuple[Array, Array]:
        """The least share of the way to the backup's input that passed, or else 1; and with 1,
        whether that input passed. One loop runs every tube, so that the tube is compiled once."""
        step = 0.5 if len(self.kept.model.noise) else _FIRST_RETREAT

        def turn(state: tuple) -> tuple:
            count, share, bad, good, _, going = state
            passed = passes(share, going)
            bad, good = jnp.where(passed, bad, share), jnp.where(passed, share, good)
            spent = (count + 1 >= _TUBES) | (good - bad <= _FIRST_RETREAT)
            following = jnp.where(spent, 1.0, jnp.where(count == 0, step, (bad + good) / 2))
            going &= (share < 1) & ~(spent & ((good < 1) | covered))
            return count + 1, following.astype(share.dtype), bad, good, passed, going

        start = jnp.int32(0), first, 0 * first, 1 + 0 * first, jnp.zeros((), bool)
        found = jax.lax.while_loop(
            lambda s: s[-1], turn, (*start, active & ~((first >= 1) & covered))
        )
        return found[3], found[4]

    def _searched(
        self,
        tubes: Tubes,
        actuator: Actuator,
        x: Array,
        wanted: Array,
        start: Array,
        own: Array,
        active: Array,
    ) -> Array:
        """The nearest input whose trajectory seems to come home, or else `own`."""
        ends = [actuator.scaled(u) for u in (wanted, start, own)]

        @jax.jit
        def excess(scaled: Array, going: Array) -> Array:
            return self._excess(tubes, x, actuator.unscaled(scaled), going)

        def allowed(scaled: Array) -> Array:
            return actuator.scaled(actuator.allowed(actuator.unscaled(scaled)))

        def searched() -> Array:
            trial = Stepped(lambda scaled: excess(scaled, fails), _EDGE, _TRIALS)
            far = ends[0].clip(-NUMBERS["FAR"], NUMBERS["FAR"])
            if has_values(actuator):
                found = nearest_choice(actuator, trial, far, ends[1], ends[2], _CUTS)
            else:
                found = nearest(
                    trial, allowed, actuator.scaled_faces, far, ends[1], at_start, ends[2], _CUTS
                )
            return jnp.where(
                (found == ends[2]).all(), own, actuator.allowed(actuator.unscaled(found))
            )

        at_start = excess(ends[1], active)
        fails = active & (at_start > 0)
        return jax.lax.cond(fails, searched, lambda: start)

    def _excess(self, tubes: Tubes, x: Array, first: Array, going: Array) -> Array:
        """How far the calm trajectory that begins with this input is from coming home unharmed."""
        recovery, model, floats = tubes.recovery, tubes.model, Floats(jnp)
        calm = list(model.disturbances.middle[:, None].astype(x.dtype))
        sags = model.dynamics.sags(len(x)) / model.states.half
        room = (2 * self._room + sags)[:, None].astype(x.dtype)

        def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
            state, worst, count = carry
            u = jnp.where(
                count == 0, first[:, None], jnp.asarray(recovery.loop.control(floats, list(state)))
            )
            end = recovery.loop.step(floats, list(state), calm, u=list(u)).end
            state = jnp.stack(model.wrapped(floats, end)).astype(x.dtype)
            found = tubes.excess(Interval(state, state), model.steered_landing, room)[0]
            return (
                state,
                jnp.maximum(worst, jnp.where(found < _LOST, found, _LOST)),
                count + 1,
            ), None

        def stride(carry: tuple) -> tuple:
            state, worst, count = jax.lax.scan(step, carry[:3], length=STRIDE)[0]
            return (
                state,
                worst,
                count,
                recovery.home.height(jnp, state)[0] <= recovery.level - _DEEP,
            )

        def is_open(carry: tuple) -> Array:
            return going & ~carry[3] & (carry[1] < _LOST) & (carry[2] < STRIDE * recovery.strides)

        start = (
            self.kept.wrapped(jnp, x[:, None]),
            -jnp.ones((), x.dtype),
            jnp.int32(0),
            jnp.zeros((), bool),
        )
        _, worst, _, is_home = jax.lax.while_loop(is_open, stride, start)
        return jnp.where(is_home, worst, jnp.maximum(worst, _DEEP))
