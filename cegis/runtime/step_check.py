"""Whether one input keeps the claims from one state. Python and C both run this very code."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.intervals import Span, Spans, entry
from cegis.arithmetic.tangents import Sloped
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.runtime.slopes import Slopes
from cegis.support.types import Tensor
from cegis.system.model import Model

Vector = Sequence[Tensor]


class _Strict(Floats):
    """A later function could turn the infinity of 1/0 or log(0) into a number."""

    def function(self, a: Tensor, name: str) -> Tensor:
        pole = name in ("reciprocal", "log")
        return super().function(self.xp.where(abs(a) > 0, a, np.nan) if pole else a, name)


@dataclass(frozen=True, eq=False)
class StepCheck:
    """x is what is measured. The check covers every true state that it may stand for."""

    model: Model
    candidate: Candidate
    claim: Claim
    spans: Spans

    def _state(self, x: Vector) -> list[Span]:
        """Floats choose how many turns an angle is taken back by, and spans hold the result."""
        model, spans, state = self.model, self.spans, list(map(self.spans.given, x))
        for axis in model.periodic:
            low, high = model.states.inner[:, axis].tolist()
            turns = model.turns(Floats(spans.xp), axis, x[axis])
            turns = spans.xp.where((x[axis] >= low) & (x[axis] <= high), 0.0, turns)
            state[axis] = model.turned_back(spans, axis, state[axis], Span(turns, turns))
        return state

    def _true(
        self, algebra: Algebra[Value], x: Sequence[Value], noise: Sequence[Value]
    ) -> list[Value]:
        model = self.model
        return model.wrapped(
            algebra, model.with_errors(algebra, x, noise), [i for i, _ in model.errors]
        )

    def situation(self, x: Vector) -> tuple[Span, Tensor]:
        """The highest h that `decay` allows after the step; and a number that is at most 0 if the
        state is in S, or with measurement errors may be."""
        model, spans, xp, (level, alpha_bar) = self.model, self.spans, self.spans.xp, self.claim
        state = self._state(x)
        state = self._true(
            spans,
            state,
            self._cell(
                *([xp.full_like(x[0], end) for end in ends] for ends in model.noise.outer.tolist())
            ),
        )
        height = spans.largest(self.candidate.barrier.pieces(spans, state))
        decayed = spans.scale(height, Coefficient(1 - alpha_bar, 2.0**-53 * (alpha_bar > 0)))
        ceiling = spans.minimum(decayed, spans.constant(height, Coefficient(level)))
        place = model.wrapped_floats(xp, x)
        ends = (model.states.outer + [[-1], [1]] * model.error_sizes)[..., None]
        outside = spans.highest(xp.maximum(xp.stack(place) - ends[1], ends[0] - xp.stack(place)))
        if not model.errors:
            above = xp.maximum(self.candidate.height(xp, place) - level, model.assumed(xp, place))
            return ceiling, xp.maximum(above, outside)
        above = height.low - level
        if model.assume:
            above = xp.maximum(above, spans.both(*[model.assume.run(spans, state)[0]] * 2).low)
        # Where the true state may be outside S, no failure counts against the certificate.
        doubtful = height.high > (-np.inf if model.assume else level)
        for axis, (low, high) in enumerate(model.states.inner.T.tolist()):
            if axis not in model.periodic:
                doubtful = xp.where(state[axis].low < low, True, doubtful)
                doubtful = xp.where(state[axis].high > high, True, doubtful)
        return Span(ceiling.low, xp.where(doubtful, np.inf, ceiling.high)), xp.maximum(
            above, outside
        )

    def course(self, x: Vector, u: Vector, noise: Vector) -> tuple[list, list[list]]:
        """In plain floats."""
        model, floats = self.model, Floats(self.spans.xp)
        state = model.wrapped_floats(floats.xp, model.with_errors(floats, x, noise))
        return model.course(floats, state, u, noise)

    def guess(self, x: Vector, u: Vector, ceiling: Tensor, noise: Vector) -> Tensor:
        """`excess` for one value of the noise, in plain floats. It only steers the search."""
        model, xp, floats = self.model, self.spans.xp, Floats(self.spans.xp)
        image, path = self.course(x, u, noise)
        image = model.wrapped_floats(xp, image)
        (low, high), scale = self._landing, 1 / model.states.half[:, None]
        outside = (
            xp.maximum(xp.stack(image) - high[:, None], low[:, None] - xp.stack(image)) * scale
        )
        excess = xp.maximum(self.candidate.height(xp, image) - ceiling, outside.max(0))
        if model.assume:
            excess = xp.where(model.assumed(xp, image) > 0, -1.0, excess)
        for piece in model.dynamics.tube(floats, path) if path else ():
            excess = xp.maximum(
                excess, -model.unsafe.run(floats, model.wrapped_floats(xp, piece))[0]
            )
        return excess

    def excess(
        self, x: Vector, u: Vector, ceiling: Span, low: Vector, high: Vector
    ) -> tuple[Tensor, Tensor]:
        """For the noise from `low` to `high`: a number that is at most 0 only if all of it keeps
        the claims, and one that is above 0 or NaN only if some of it does not."""
        model, spans, xp = self.model, self.spans, self.spans.xp
        state, inputs, cell = self._state(x), list(map(spans.given, u)), self._cell(low, high)
        steps, heights, path = self._over(state, inputs, cell)
        w = [self._worst(side, heights.slopes.get(k)) for k, side in enumerate(cell)]
        at_w = heights.value, steps.value
        if cell:
            noise = [Span(value, value) for value in w]
            image = model.step(spans, self._true(spans, state, noise), inputs, noise)
            image = self.candidate.arrival(spans, model, image)
            at_w = spans.stack(self.candidate.barrier.pieces(spans, image)), spans.stack(image)
        reached = [
            self._spread(*part, cell, w) for part in zip(at_w, (heights, steps), strict=True)
        ]
        below = Span(ceiling.low, ceiling.low)
        rise, spread = (
            spans.add(h, spans.negate(top)) for h, top in ((at_w[0], ceiling), (reached[0], below))
        )
        bound = xp.maximum(self._top(spread), self._top(self._outside(reached[1])))
        seen = xp.maximum(spans.highest(rise.low), spans.highest(self._outside(at_w[1]).low))
        failure = xp.where(seen > 0, seen, 0.0)
        if model.assume:
            bound = xp.where(self._assumed(reached[1]).low > 0, -1.0, bound)
            failure = xp.where(self._assumed(at_w[1]).high <= 0, failure, 0.0)
        for piece in model.dynamics.tube(spans, path) if path else ():
            margin = model.unsafe.run(spans, model.wrapped(spans, piece))[0]
            clear = xp.where((margin.low > 0) & (margin.low <= margin.high), -margin.low, np.nan)
            bound = xp.maximum(
                bound, xp.maximum(clear, self._top(self._outside(spans.stack(piece))))
            )
        # A span may be unknown through rounding alone; then plain floats say what is undefined.
        floats = _Strict(xp)
        plain = model.step(floats, model.wrapped_floats(xp, model.with_errors(floats, x, w)), u, w)
        failure = failure + spans.highest(0.0 * xp.stack(plain))
        return bound, xp.where(ceiling.high < np.inf, failure, 0.0) if model.errors else failure

    @property
    def _landing(self) -> np.ndarray:
        return self.model.landing.clip(-1e18, 1e18)

    def _cell(self, low: Vector, high: Vector) -> list[Span]:
        given = self.spans.given
        return [Span(given(a).low, given(b).high) for a, b in zip(low, high, strict=True)]

    def _top(self, values: Span) -> Tensor:
        """NaN if either end of any is unknown."""
        return self.spans.highest(
            self.spans.xp.where(values.low <= values.high, values.high, np.nan)
        )

    def _outside(self, states: Span) -> Span:
        """How far beyond the box each state is, as a share of it."""
        spans, scale = self.spans, 1 / self.model.states.half[:, None]
        room = 4 * spans.precision.unit * np.abs(self._landing) + spans.precision.tiny
        floor, top = map(Span, (self._landing - room)[..., None], (self._landing + room)[..., None])
        beyond = spans.maximum(
            spans.add(states, spans.negate(top)), spans.add(floor, spans.negate(states))
        )
        # Scaled down, a tiny excess might be flushed to 0.
        return Span(beyond.low * scale, beyond.high * scale + spans.precision.tiny)

    def _assumed(self, states: Span) -> Span:
        """The margin of `assume`; unknown unless every state is defined."""
        assert self.model.assume is not None
        rows = [entry(states, axis) for axis in range(len(self.model.states))]
        margin = self.model.assume.run(self.spans, self.model.wrapped(self.spans, rows))[0]
        unknown = self.spans.highest(0.0 * (states.high - states.low)) + 0.0 * (
            margin.high - margin.low
        )
        return Span(margin.low + unknown, margin.high + unknown)

    def _over(
        self, state: list[Span], inputs: list[Span], cell: list[Span]
    ) -> tuple[Sloped, Sloped, list[list[Span]]]:
        """On the whole cell: the next state and its heights, with their slopes, and the path."""
        slopes, one = Slopes(self.spans, len(cell)), self.spans.constant(state[0], Coefficient(1.0))
        x, u = ([Sloped(value, {}) for value in vector] for vector in (state, inputs))
        noise = [Sloped(w, {k: one}) for k, w in enumerate(cell)]
        image, path = self.model.course(slopes, self._true(slopes, x, noise), u, noise)
        image = self.candidate.arrival(slopes, self.model, image)
        heights = slopes.stack(self.candidate.barrier.pieces(slopes, image))
        return slopes.stack(image), heights, [[a.value for a in point] for point in path]

    def _worst(self, side: Span, slope: Span | None) -> Tensor:
        """The point of this side that leaves the least spread: an end, if h(f) is monotone."""
        if slope is None:
            return side.low
        xp = self.spans.xp
        up, down = xp.maximum(slope.high.max(0), 0.0), xp.maximum((-slope.low).max(0), 0.0)
        share = xp.where(up + down > 0, up / (up + down), 0.0)
        return xp.minimum(side.low + (side.high - side.low) * share, side.high)

    def _spread(self, value: Span, whole: Sloped, cell: list[Span], w: Vector) -> Span:
        """From the value at w to that on the whole cell, by the mean value theorem.

        A slope may be finite where its value is undefined, as that of log is, so `whole` says
        whether it is defined. It also stands in where there is no slope, as across a jump.
        """
        spans, xp, plain = self.spans, self.spans.xp, whole.value
        if not cell:
            return value
        for k, slope in whole.slopes.items():
            value = spans.add(value, spans.multiply(slope, spans.add(cell[k], Span(-w[k], -w[k]))))
        known = value.low <= value.high
        return Span(
            xp.where(known & (value.low > plain.low), value.low, plain.low),
            xp.where(known & (value.high < plain.high), value.high, plain.high),
        )
