"""The filter's search at one state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.intervals import DOUBLE, SINGLE, Interval, Intervals
from cegis.arithmetic.loops import bounded_loop
from cegis.runtime import tuning
from cegis.runtime.actuator import Actuator
from cegis.runtime.certified_set import CertifiedSet
from cegis.runtime.choices import has_values, nearest_choice
from cegis.runtime.excess import Linear, Stepped
from cegis.runtime.flat import flat_structure
from cegis.runtime.nearest import nearest
from cegis.runtime.status import FilterStatus
from cegis.runtime.step_check import StepCheck
from cegis.runtime.tuning import NUMBERS
from cegis.system.model import Model


class _Checks(NamedTuple):
    finished: Array  # inputs that were checked
    cell: Array
    share: Array
    bad: Array  # the largest share that failed
    good: Array  # the least that passed
    broken: Array  # the controller's input was seen to fail
    proven: Array  # it passed on every cell so far
    keeps: Array  # on those cells it does not reach the unsafe set by breaking `assume`
    done: Array
    u: Array  # the one that passed. Computed again, it might round to another discrete value


@dataclass(frozen=True, eq=False)
class InputSearch:
    kept: CertifiedSet
    output: np.dtype | None = None  # by default, the state's precision

    @property
    def model(self) -> Model:
        return self.kept.model

    def __call__(self, x: Array, wanted: Array, memory: Array) -> Array:
        """The input and the status, in one array, which is quicker to fetch. It needs no memory."""
        kept, model = self.kept, self.model
        actuator = Actuator(model, self.output or x.dtype, x)
        intervals = Intervals(jnp, DOUBLE if x.dtype == np.float64 else SINGLE)
        check = StepCheck(model, kept.candidate, kept.claim, intervals)
        ceiling, beyond = check.start(list(x[:, None]))
        fallback = actuator.allowed(kept.control(jnp, x[:, None])[:, 0].astype(x.dtype))
        known = ~jnp.isnan(wanted).any()
        start = actuator.allowed(jnp.where(known, wanted, fallback))

        def guesses(u: Array, noise: Array) -> Array:
            state, inputs = (list(v[:, None].repeat(noise.shape[1], 1)) for v in (x, u))
            found = check.guess(state, inputs, ceiling.low, list(noise))
            return jnp.where(jnp.isnan(found), jnp.inf, found).astype(x.dtype)

        probes = self._probes(partial(guesses, start), x.dtype)

        @jax.jit
        def guess(scaled: Array) -> Array:
            return guesses(actuator.unscaled(scaled), probes).max()

        def allowed(scaled: Array) -> Array:
            return actuator.scaled(actuator.allowed(actuator.unscaled(scaled)))

        def searched() -> Array:
            far, ends = NUMBERS["FAR"], [actuator.scaled(u) for u in (wanted, start, fallback)]
            rest = (
                allowed,
                actuator.scaled_faces,
                ends[0].clip(-far, far),
                ends[1],
                at_start,
                ends[2],
            )
            if has_values(actuator):
                found = nearest_choice(actuator, Stepped(guess), rest[2], ends[1], ends[2])
            elif flat := flat_structure(model, kept.candidate):

                def search(_: Array, about: Array) -> Array:
                    linear = self._linearised(check, flat.limits, x, ceiling.low[0], probes, about)
                    return nearest(linear, *rest)

                found = jax.lax.fori_loop(0, flat.passes, search, ends[1])
            else:
                found = nearest(Stepped(guess), *rest)
            moved = actuator.allowed(actuator.unscaled(found))
            return jnp.where((found == ends[2]).all(), fallback, moved)

        def between(share: Array) -> Array:
            moved = actuator.allowed(near + share * (fallback - near))
            return jnp.where(share < 1, jnp.where(share > 0, moved, near), fallback)

        at_start = guess(actuator.scaled(start))
        near = jax.lax.cond(known & (at_start > 0), searched, lambda: start)
        is_lost = (at_start > 0) & (near == fallback).all()
        found = self._checked(check, actuator, x, ceiling, between, known & ~is_lost)
        u = jnp.where(found.good < 1, found.u, fallback)
        # In double precision the proof covers the controller's input as it is rounded, since each
        # of its bounds is widened by more than such an evaluation errs. In single precision only
        # a check can vouch for it, and a failure says nothing against the certificate.
        own = jnp.where(found.proven, FilterStatus.FALLBACK, FilterStatus.OUTSIDE)
        if actuator.dtype == np.float64:
            own = jnp.where(found.keeps, FilterStatus.FALLBACK, FilterStatus.OUTSIDE)
            own = jnp.where(found.broken, FilterStatus.BROKEN, own)
        status = jnp.where((u == wanted).all(), FilterStatus.UNCHANGED, FilterStatus.ADJUSTED)
        status, inside = jnp.where(found.good < 1, status, own), beyond[0] <= 0
        return jnp.append(
            jnp.where(inside, u, fallback), jnp.where(inside, status, FilterStatus.OUTSIDE)
        )

    def _probes(self, guesses: Callable[[Array], Array], dtype: np.dtype) -> Array:
        """The corner of the noise that seems worst, and the opposite one."""
        middle, half = (
            jnp.asarray(a[:, None], dtype) for a in (self.model.noise.middle, self.model.noise.half)
        )
        if len(middle) < 2:
            return middle + half * jnp.asarray([1, -1][: len(middle) + 1], dtype)
        values = guesses(middle + half * jnp.eye(len(middle), len(middle) + 1, dtype=dtype))
        return middle + half * jnp.where(values[:-1, None] > values[-1], 1, -1) * np.array([1, -1])

    def _linearised(
        self,
        check: StepCheck,
        limits: np.ndarray,
        x: Array,
        ceiling: Array,
        probes: Array,
        start: Array,
    ) -> Linear:
        """From the step at the scaled input `start`, and at its neighbour along each input."""
        box, rows = self.model.inputs, limits.astype(x.dtype)
        steps = jnp.where(start > 0, -1, 1).astype(x.dtype) * NUMBERS["STRIDE"]
        points = start + np.eye(len(start) + 1, len(start), -1) * steps
        u = (box.middle + box.half * points).astype(x.dtype)
        shape = len(points), probes.shape[1]
        parts = x[:, None, None], u.T[..., None], probes[:, None]
        columns = (list(jnp.broadcast_to(part, (len(part), *shape))) for part in parts)
        images = jnp.stack(check.plain_step(*columns).end, axis=-1)  # by point, probe and state
        slopes = (images[1:] - images[0]) / steps[:, None, None]
        centre, normals = images[0] - jnp.tensordot(start, slopes, 1), rows[:, 2:].T
        values = rows[:, 0] + rows[:, 1] * ceiling + centre @ normals
        values = jnp.where(values + jnp.abs(slopes).sum(0) @ np.abs(normals) <= 0, -jnp.inf, values)
        return Linear(values.ravel(), (slopes @ normals).reshape(len(start), -1))

    def _checked(
        self,
        check: StepCheck,
        actuator: Actuator,
        x: Array,
        ceiling: Interval,
        between: Callable[[Array], Array],
        known: Array,
    ) -> _Checks:
        """`good` is the least share of the way to the fallback that passed the check, or else 1.

        One loop runs every check of every cell, so that the check is compiled once.
        """
        cells = jnp.asarray(tuning.noise_cells(self.model), x.dtype)
        last, level = (
            cells.shape[2] - 1,
            check.intervals.constant(ceiling, Coefficient(check.claim.level)),
        )

        def turn(state: _Checks) -> _Checks:
            count, cell, share, bad, good, _, proven, keeps, _, best = state
            u = between(share)
            # The controller's input need only stay in the set: its decay is the proof's matter.
            top = Interval(jnp.where(share < 1, ceiling.low, level.low), ceiling.high)
            bound, failure, escape = check.excess(
                list(x[:, None]), list(u[:, None]), top, *map(list, cells[:, :, cell, None])
            )
            is_allowed = actuator.allows(u)
            passes = (bound[0] <= 0) & is_allowed
            # A limit that depends on the state may fail at a measurement that no true state has.
            broken = (share >= 1) & ~((failure[0] <= 0) & (is_allowed | bool(self.model.actuator)))
            # If the whole box of the noise fails, its pieces may all pass. They begin at cell 1.
            proven, keeps = (
                passes & (proven | (cell <= 1)),
                (escape[0] <= 0) & is_allowed & (keeps | (cell <= 1)),
            )
            settled = (cell == last) | jnp.where(
                share >= 1, broken | (passes & (cell == 0)), passes == (cell == 0)
            )
            bad, good = (
                jnp.where(settled & ~passes, share, bad),
                jnp.where(settled & passes, share, good),
            )
            following = jnp.where(
                good < 1,
                (bad + good) / 2,
                jnp.minimum(jnp.maximum(4 * share, NUMBERS["RETREAT"]), (1 + share) / 2),
            )
            count = count + settled
            spent = (count >= NUMBERS["CHECKS"]) | (good - bad <= NUMBERS["RETREAT"])
            done = settled & ((share >= 1) | (spent & (good < 1)))
            share = jnp.where(settled, jnp.where(spent, 1.0, following), share)
            cell, proven = jnp.where(settled, 0, cell + 1), proven & ~broken
            best = jnp.where(settled & passes, u, best)
            return _Checks(count, cell, share, bad, good, broken, proven, keeps, done, best)

        zero, no, none = jnp.zeros((), x.dtype), jnp.zeros((), bool), jnp.int32(0)
        share, blank = jnp.where(known, zero, 1), jnp.zeros(len(self.model.inputs), x.dtype)
        first = _Checks(none, none, share, zero, zero + 1, no, no, no, no, blank)
        most = (int(NUMBERS["CHECKS"]) + 1) * (last + 1)  # with the controller's own input
        return bounded_loop(most, lambda state: ~state.done, turn, first)
