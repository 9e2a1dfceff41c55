"""Whether one input keeps the claims from one state. Python and C both run this very code."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.problem.algebra import Floats
from cegis.problem.constants import Coefficient
from cegis.problem.model import Model
from cegis.runtime.slopes import Sloped, Slopes
from cegis.runtime.spans import Span, Spans, entry
from cegis.support.types import Tensor

Vector = Sequence[Tensor]


class _Strict(Floats):
    """A later function could turn the infinity of 1/0 or log(0) into a number."""

    def function(self, a: Tensor, name: str) -> Tensor:
        pole = name in ("reciprocal", "log")
        return super().function(self.xp.where(abs(a) > 0, a, np.nan) if pole else a, name)


@dataclass(frozen=True, eq=False)
class StepCheck:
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

    def ceiling(self, x: Vector) -> Span:
        """The highest h that `decay` allows after a step from x."""
        spans, (level, alpha_bar) = self.spans, self.claim
        height = spans.largest(self.candidate.barrier.pieces(spans, self._state(x)))
        decayed = spans.scale(height, Coefficient(1 - alpha_bar, 2.0**-53 * (alpha_bar > 0)))
        return spans.minimum(decayed, spans.constant(height, Coefficient(level)))

    def excess(
        self, x: Vector, u: Vector, ceiling: Span, low: Vector, high: Vector
    ) -> tuple[Tensor, Tensor]:
        """For the disturbances from `low` to `high`: a number that is at most 0 only if all of
        them keep the claims, and one that is above 0 or NaN only if one of them does not."""
        spans, xp, box = self.spans, self.spans.xp, self.model.states
        state, inputs = self._state(x), list(map(spans.given, u))
        cell = [
            Span(spans.given(a).low, spans.given(b).high) for a, b in zip(low, high, strict=True)
        ]
        steps, heights = self._slopes(state, inputs, cell)
        w = [self._worst(side, heights.get(k)) for k, side in enumerate(cell)]
        image = self.model.step(spans, state, inputs, [Span(value, value) for value in w])
        image = self.candidate.arrival(spans, self.model, image)
        floor, top = (self._numbers(ends) for ends in self.model.landing.clip(-1e30, 1e30))

        def beyond(height: Span, state: Span) -> Span:
            rise, above = (
                spans.add(height, spans.negate(ceiling)),
                spans.add(state, spans.negate(top)),
            )
            outside = spans.maximum(above, spans.add(floor, spans.negate(state)))
            scale = 1 / box.half[:, None]
            ends = (rise.low, outside.low * scale), (rise.high, outside.high * scale)
            return Span(*(xp.maximum(spans.highest(a), spans.highest(b)) for a, b in ends))

        at_w = spans.stack(self.candidate.barrier.pieces(spans, image)), spans.stack(image)
        seen = beyond(*at_w)
        reached = [
            self._spread(*part, cell, w) for part in zip(at_w, (heights, steps), strict=True)
        ]
        spread = beyond(*reached)
        bound = spread.high + xp.where(spread.low <= spread.high, 0.0, np.nan)
        failure = xp.where(seen.low > 0, seen.low, 0.0)
        if self.model.assume:
            bound = xp.where(self._assumed(reached[1]).low > 0, -1.0, bound)
            failure = xp.where(self._assumed(at_w[1]).high <= 0, failure, 0.0)
        # A span may be unknown through rounding alone; then plain floats say what is undefined.
        plain = xp.stack(self.model.step(_Strict(xp), self.model.wrapped_floats(xp, x), u, w))
        return bound, failure + spans.highest(0.0 * plain)

    def _assumed(self, states: Span) -> Span:
        """The margin of `assume`; unknown unless every state is defined."""
        assert self.model.assume is not None
        rows = [entry(states, axis) for axis in range(len(self.model.states))]
        margin = self.model.assume.run(self.spans, self.model.wrapped(self.spans, rows))[0]
        unknown = self.spans.highest(0.0 * (states.high - states.low))
        return Span(margin.low + unknown, margin.high + unknown)

    def _numbers(self, values: np.ndarray) -> Span:
        room = 4 * self.spans.precision.unit * np.abs(values) + self.spans.precision.tiny
        return Span((values - room)[:, None], (values + room)[:, None])

    def _slopes(
        self, state: list[Span], inputs: list[Span], cell: list[Span]
    ) -> tuple[dict[int, Span], dict[int, Span]]:
        """Of the next state and of its height, in each disturbance, over the whole cell."""
        if not cell:
            return {}, {}
        slopes, one = Slopes(self.spans, len(cell)), self.spans.constant(cell[0], Coefficient(1.0))
        x, u = ([Sloped(value, {}) for value in vector] for vector in (state, inputs))
        image = self.model.step(slopes, x, u, [Sloped(w, {k: one}) for k, w in enumerate(cell)])
        image = self.candidate.arrival(slopes, self.model, image)
        found = slopes.stack(image), slopes.stack(self.candidate.barrier.pieces(slopes, image))
        # A slope may be finite where its value is undefined, as that of log is.
        unknown = self.spans.highest(0.0 * (found[0].value.high - found[0].value.low))
        steps = {k: Span(slope.low + unknown, slope.high) for k, slope in found[0].slopes.items()}
        return steps, found[1].slopes

    def _worst(self, side: Span, slope: Span | None) -> Tensor:
        """The point of this side that leaves the least spread: an end, if h(f) is monotone."""
        if slope is None:
            return side.low
        xp = self.spans.xp
        up, down = xp.maximum(slope.high.max(0), 0.0), xp.maximum((-slope.low).max(0), 0.0)
        share = xp.where(up + down > 0, up / (up + down), 0.0)
        return xp.minimum(side.low + (side.high - side.low) * share, side.high)

    def _spread(self, value: Span, slopes: dict[int, Span], cell: list[Span], w: Vector) -> Span:
        """From the value at w to that on the whole cell, by the mean value theorem."""
        spans = self.spans
        for k, slope in slopes.items():
            value = spans.add(value, spans.multiply(slope, spans.add(cell[k], Span(-w[k], -w[k]))))
        return value
