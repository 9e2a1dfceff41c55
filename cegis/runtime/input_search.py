"""The filter's search at one state. `filter.c` takes the same steps; change both together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.bounds import interval as iv
from cegis.bounds.interval import Interval
from cegis.bounds.jacobian import Duals, seeded
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.candidate.qp import solve
from cegis.problem.algebra import Floats
from cegis.problem.model import Model
from cegis.runtime import tuning
from cegis.runtime.arrays import for_precision
from cegis.runtime.status import FilterStatus


class _Strict(Floats):
    """A later function could turn the infinity of 1/0 or log(0) into a number."""

    def function(self, a: Array, name: str) -> Array:
        undefined_at_zero = name in ("reciprocal", "log")
        return super().function(jnp.where(a == 0, jnp.nan, a) if undefined_at_zero else a, name)


@dataclass(frozen=True, eq=False)
class InputSearch:
    model: Model
    candidate: Candidate
    claim: Claim
    scales: tuning.Scales

    def __call__(self, x: Array, wanted: Array) -> Array:
        """The input, with the status appended: one array is quicker to fetch than two."""
        model, (level, alpha_bar), guard = self.model, self.claim, tuning.guard(x.dtype)
        height = self.candidate.height(jnp, x[:, None])[0]
        inside = (height <= level) & _within(x, model.states.outer)
        ceiling = jnp.minimum((1 - alpha_bar) * height, level)

        def excess(u: Array) -> Array:
            return self._excess(x, u, ceiling, guard)[0]

        def passes(u: Array) -> Array:
            return self._allows(u) & (excess(u) <= 0)

        fallback = self._allowed(self.candidate.control(jnp, model, x[:, None])[:, 0])
        allowed = self._allows(wanted)
        start = self._allowed(jnp.where(jnp.isnan(wanted), fallback, wanted))
        at_start = excess(start)

        def search() -> tuple[Array, Array]:
            u, moved = _bisect(passes, start, fallback)
            if len(u) > 1:
                aim = self._downhill(excess, start, at_start)
                other, _ = _bisect(passes, start, aim)
                distance = [(((v - start) / model.inputs.half) ** 2).sum() for v in (other, u)]
                nearer = passes(aim) & (distance[0] < distance[1])
                u, moved = jnp.where(nearer, other, u), moved | nearer
            # The proof covers the fallback, so only a failure that is seen counts against it.
            holds = self._allows(fallback) & (self._excess(x, fallback, ceiling, -guard)[1] <= 0)
            last = jnp.where(holds, FilterStatus.FALLBACK, FilterStatus.BROKEN)
            return u, jnp.where(moved, FilterStatus.ADJUSTED, last).astype(u.dtype)

        def keep() -> tuple[Array, Array]:
            return start, jnp.where(allowed, FilterStatus.UNCHANGED, FilterStatus.ADJUSTED).astype(
                start.dtype
            )

        u, status = jax.lax.cond(self._allows(start) & (at_start <= 0), keep, search)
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

    def _excess(self, x: Array, u: Array, ceiling: Array, guard: float) -> tuple[Array, Array]:
        """At most 0 if u keeps the claims: a bound over all disturbances, and the worst seen."""
        model = self.model
        low, high = tuning.disturbance_pieces(model)
        fixed = jnp.concatenate([x, u])[:, None].repeat(low.shape[1], 1)
        spread: Any = 0.0
        w, image = low, None
        if len(low):
            w, spread, image = self._worst_disturbances(fixed, low, high)
        point = jnp.stack(
            model.step(_Strict(jnp), list(fixed[: len(x)]), list(fixed[len(x) :]), list(w))
        )
        rise = self.candidate.height(jnp, point) - ceiling + guard * self.scales.height
        floor, top = (model.states.inner + guard * self.scales.states * [[1], [-1]])[..., None]

        def worst(rise: Array, image: Interval) -> Array:
            outside = (
                jnp.maximum(floor - image.low, image.high - top) / model.states.half[:, None]
            ).max(0)
            return jnp.nan_to_num(jnp.maximum(rise, outside) + 0 * point.sum(0), nan=jnp.inf).max()

        return worst(rise + spread, image or iv.exactly(point)), worst(rise, iv.exactly(point))

    def _worst_disturbances(
        self, fixed: Array, low: Any, high: Any
    ) -> tuple[Array, Array, Interval]:
        """In each cell, a point w with h(f) at most `spread` above its value there, and f's range.

        By the mean value theorem; where h(f) is monotone, w is a corner and the spread is zero.
        """
        duals, states, count = Duals(), len(self.model.states), len(fixed)
        box = Interval(jnp.vstack([fixed, low]), jnp.vstack([fixed, high]))
        z = seeded(box, np.eye(count + len(low))[:, count:])
        image = self.model.step(duals, z[:states], z[states:count], z[count:])
        slope = duals.height(self.candidate, image).gradient
        up, down = jnp.maximum(slope.high, 0), jnp.maximum(-slope.low, 0)
        w = jnp.where(up + down > 0, low + (high - low) * up / (up + down), low)
        spread = jnp.maximum(up * (high - w), down * (w - low)).sum(0)
        return w, spread, iv.stack([value.value for value in image])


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
