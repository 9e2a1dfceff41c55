"""The filter's search at one state. `filter.c` takes the same steps; change both together."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.candidate.qp import solve
from cegis.problem.model import Model
from cegis.runtime import tuning
from cegis.runtime.arrays import for_precision
from cegis.runtime.spans import DOUBLE, SINGLE, Spans
from cegis.runtime.status import FilterStatus
from cegis.runtime.step_check import StepCheck


@dataclass(frozen=True, eq=False)
class InputSearch:
    model: Model
    candidate: Candidate
    claim: Claim

    def __call__(self, x: Array, wanted: Array) -> Array:
        """The input, with the status appended: one array is quicker to fetch than two."""
        model, spans = self.model, Spans(jnp, DOUBLE if x.dtype == np.float64 else SINGLE)
        check = StepCheck(model, self.candidate, self.claim, spans)
        place = jnp.stack(model.wrapped_floats(jnp, list(x[:, None])))
        inside = (self.candidate.height(jnp, place) <= self.claim.level)[0]
        inside &= (
            _within(place[:, 0], model.states.outer) & (model.assumed(jnp, list(place)) <= 0)[0]
        )
        ceiling = check.ceiling(list(x[:, None]))
        low, high = jnp.asarray(tuning.disturbance_pieces(model), x.dtype)

        @jax.jit
        def judged(u: Array) -> Array:
            state, inputs = (list(v[:, None].repeat(low.shape[1], 1)) for v in (x, u))
            found = jnp.stack(check.excess(state, inputs, ceiling, list(low), list(high)))
            return jnp.where(jnp.isnan(found), jnp.inf, found).max(1)

        def excess(u: Array) -> Array:
            return judged(u)[0]

        def passes(u: Array) -> Array:
            return self._allows(u) & (excess(u) <= 0)

        fallback = self._allowed(self.candidate.control(jnp, model, place)[:, 0])
        allowed = self._allows(wanted)
        known = ~jnp.isnan(wanted).any()
        start = self._allowed(jnp.where(known, wanted, fallback))
        at_start = excess(start)

        def search() -> tuple[Array, Array]:
            u, moved = _bisect(passes, start, fallback)
            if len(u) > 1:
                aim = self._downhill(excess, start, at_start)
                other, _ = _bisect(passes, start, aim)
                distance = [(((v - start) / model.inputs.half) ** 2).sum() for v in (other, u)]
                nearer = passes(aim) & (distance[0] < distance[1])
                u, moved = jnp.where(nearer, other, u), moved | nearer
            u, moved = jnp.where(known, u, fallback), moved & known
            # The proof covers the fallback, so only a failure that is seen counts against it.
            holds = self._allows(fallback) & (judged(fallback)[1] <= 0)
            last = jnp.where(holds, FilterStatus.FALLBACK, FilterStatus.BROKEN)
            return u, jnp.where(moved, FilterStatus.ADJUSTED, last).astype(u.dtype)

        def keep() -> tuple[Array, Array]:
            return start, jnp.where(allowed, FilterStatus.UNCHANGED, FilterStatus.ADJUSTED).astype(
                start.dtype
            )

        u, status = jax.lax.cond(known & self._allows(start) & (at_start <= 0), keep, search)
        return jnp.append(
            jnp.where(inside, u, fallback), jnp.where(inside, status, FilterStatus.OUTSIDE)
        )

    def _allows(self, u: Array) -> Array:
        rows, limits = tuning.input_faces(self.model, u.dtype)
        return _within(u, tuning.input_box(self.model, u.dtype)) & (rows @ u <= limits).all()

    def _allowed(self, u: Array) -> Array:
        """u itself if it is in the input set, else its projection."""
        inputs, near = self.model.inputs, u
        if not self.model.polytope.is_box:
            # Far enough out to keep its direction, near enough for the projection to stay exact.
            near = jnp.clip(u, inputs.middle - 8 * inputs.half, inputs.middle + 8 * inputs.half)
            weights, law = for_precision(jnp, tuning.projection(self.model))
            near = solve(jnp, law, inputs, -(weights * near)[:, None])[:, 0].astype(u.dtype)
        return jnp.where(self._allows(u), u, jnp.clip(near, *tuning.input_box(self.model, u.dtype)))

    def _downhill(self, excess: Callable[[Array], Array], start: Array, at_start: Array) -> Array:
        """The allowed input that lies furthest along the steepest descent of the excess."""
        half = self.model.inputs.half
        slope = jax.vmap(excess)(start + tuning.NUDGE * np.diag(half)) - at_start
        return self._allowed(start - 2 * half * slope / jnp.linalg.norm(slope))


def _within(point: Array, ends: np.ndarray) -> Array:
    return ((ends[0] <= point) & (point <= ends[1])).all()


def _bisect(test: Callable[[Array], Array], bad: Array, good: Array) -> tuple[Array, Array]:
    """The last input that passed on the way from `good` to `bad`, and whether there was one."""

    def halve(_: int, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bad, good, moved = ends
        middle = 0.5 * (bad + good)
        passes = test(middle)
        return jnp.where(passes, bad, middle), jnp.where(passes, middle, good), moved | passes

    return jax.lax.fori_loop(0, tuning.BISECTIONS, halve, (bad, good, jnp.bool_(False)))[1:]
