"""The filter's search at one state. `filter.c` takes the same steps; change both together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.intervals import DOUBLE, SINGLE, Span, Spans
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.runtime import tuning
from cegis.runtime.arrays import for_precision
from cegis.runtime.excess import Linear, Stepped
from cegis.runtime.flat import flat_structure
from cegis.runtime.nearest import nearest
from cegis.runtime.status import FilterStatus
from cegis.runtime.step_check import StepCheck
from cegis.runtime.tuning import NUMBERS
from cegis.system.model import Model
from cegis.system.qp import solve


class _Checks(NamedTuple):
    finished: Array  # inputs that were checked
    cell: Array
    share: Array
    bad: Array  # the largest share that failed
    good: Array  # the least that passed
    broken: Array
    done: Array


@dataclass(frozen=True, eq=False)
class InputSearch:
    model: Model
    candidate: Candidate
    claim: Claim

    def __call__(self, x: Array, wanted: Array) -> Array:
        """The input, with the status appended: one array is quicker to fetch than two."""
        model, spans = self.model, Spans(jnp, DOUBLE if x.dtype == np.float64 else SINGLE)
        check = StepCheck(model, self.candidate, self.claim, spans)
        ceiling, beyond = check.situation(list(x[:, None]))
        place = jnp.stack(model.wrapped_floats(jnp, list(x[:, None])))
        fallback = self._allowed(self.candidate.control(jnp, model, place)[:, 0])
        known = ~jnp.isnan(wanted).any()
        start = self._allowed(jnp.where(known, wanted, fallback))
        middle, half = (jnp.asarray(a, x.dtype) for a in (model.inputs.middle, model.inputs.half))

        def guesses(u: Array, noise: Array) -> Array:
            state, inputs = (list(v[:, None].repeat(noise.shape[1], 1)) for v in (x, u))
            found = check.guess(state, inputs, ceiling.low, list(noise))
            return jnp.where(jnp.isnan(found), jnp.inf, found).astype(x.dtype)

        probes = self._probes(partial(guesses, start), x.dtype)

        @jax.jit
        def guess(scaled: Array) -> Array:
            return guesses(middle + half * scaled, probes).max()

        def searched() -> Array:
            far, faces = NUMBERS["FAR"], tuning.scaled_faces(model)
            ends = [(u - middle) / half for u in (wanted, start, fallback)]

            def allowed(scaled: Array) -> Array:
                return (self._allowed(middle + half * scaled) - middle) / half

            rest = allowed, faces, ends[0].clip(-far, far), ends[1], at_start, ends[2]
            if flat := flat_structure(model, self.candidate):

                def search(_: Array, about: Array) -> Array:
                    linear = self._linearised(check, flat.limits, x, ceiling.low[0], probes, about)
                    return nearest(linear, *rest)

                found = jax.lax.fori_loop(0, flat.passes, search, ends[1])
            else:
                found = nearest(Stepped(guess), *rest)
            return jnp.where(
                (found == ends[2]).all(), fallback, self._allowed(middle + half * found)
            )

        at_start = guess((start - middle) / half)
        near = jax.lax.cond(known & (at_start > 0), searched, lambda: start)
        is_lost = (at_start > 0) & (near == fallback).all()
        share, broken = self._checked(check, x, ceiling, near, fallback, known & ~is_lost)
        u = jnp.where(share < 1, self._between(near, fallback, share), fallback)
        status = jnp.where((u == wanted).all(), FilterStatus.UNCHANGED, FilterStatus.ADJUSTED)
        status = jnp.where(
            share < 1, status, jnp.where(broken, FilterStatus.BROKEN, FilterStatus.FALLBACK)
        )
        inside = beyond[0] <= 0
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
        points = start + jnp.pad(jnp.diag(steps), ((1, 0), (0, 0)))
        u = (box.middle + box.half * points).astype(x.dtype)
        shape = len(points), probes.shape[1]
        parts = x[:, None, None], u.T[..., None], probes[:, None]
        columns = (list(jnp.broadcast_to(part, (len(part), *shape))) for part in parts)
        images = jnp.stack(check.course(*columns)[0], axis=-1)  # by point, probe and state
        slopes = (images[1:] - images[0]) / steps[:, None, None]
        centre, normals = images[0] - jnp.tensordot(start, slopes, 1), rows[:, 2:].T
        values = rows[:, 0] + rows[:, 1] * ceiling + centre @ normals
        values = jnp.where(values + jnp.abs(slopes).sum(0) @ np.abs(normals) <= 0, -jnp.inf, values)
        return Linear(values.ravel(), (slopes @ normals).reshape(len(start), -1))

    def _between(self, near: Array, fallback: Array, share: Array) -> Array:
        return jnp.where(share > 0, self._allowed(near + share * (fallback - near)), near)

    def _checked(
        self, check: StepCheck, x: Array, ceiling: Span, near: Array, fallback: Array, known: Array
    ) -> tuple[Array, Array]:
        """The least share of the way from `near` to the fallback that passed the check, or 1;
        and with 1, whether the fallback is seen to fail.

        One loop runs every check of every cell, so that the check is compiled once.
        """
        cells = jnp.asarray(tuning.noise_cells(self.model), x.dtype)
        last = cells.shape[2] - 1

        def turn(state: _Checks) -> _Checks:
            count, cell, share, bad, good, _, _ = state
            u = jnp.where(share < 1, self._between(near, fallback, share), fallback)
            bound, failure = check.excess(
                list(x[:, None]), list(u[:, None]), ceiling, *map(list, cells[:, :, cell, None])
            )
            passes = (bound[0] <= 0) & self._allows(u)
            # The proof covers the fallback, so only a failure that is seen counts against it.
            broken = (share >= 1) & ~((failure[0] <= 0) & self._allows(u))
            # If the whole box of the noise fails, its pieces may all pass.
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
            return _Checks(count, jnp.where(settled, 0, cell + 1), share, bad, good, broken, done)

        zero, no = jnp.zeros((), x.dtype), jnp.zeros((), bool)
        first = _Checks(
            jnp.int32(0), jnp.int32(0), jnp.where(known, zero, 1), zero, zero + 1, no, no
        )
        found = jax.lax.while_loop(lambda state: ~state.done, turn, first)
        return found.good, found.broken

    def _allows(self, u: Array) -> Array:
        rows, limits = tuning.input_faces(self.model, u.dtype)
        return _within(u, tuning.input_box(self.model, u.dtype)) & (rows @ u <= limits).all()

    def _allowed(self, u: Array) -> Array:
        """u itself if it is in the input set, else its projection."""
        inputs, near = self.model.inputs, u
        if not self.model.polytope.is_box:
            reach = NUMBERS["FAR"] * inputs.half
            near = jnp.clip(u, inputs.middle - reach, inputs.middle + reach)
            weights, law = for_precision(jnp, tuning.projection(self.model))
            near = solve(jnp, law, inputs, -(weights * near)[:, None])[:, 0].astype(u.dtype)
        return jnp.where(self._allows(u), u, jnp.clip(near, *tuning.input_box(self.model, u.dtype)))


def _within(point: Array, ends: np.ndarray) -> Array:
    return ((ends[0] <= point) & (point <= ends[1])).all()
