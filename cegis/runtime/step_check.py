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
from cegis.runtime.spans import Span, Spans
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

    def ceiling(self, x: Vector) -> Span:
        """The highest h that `decay` allows after a step from x."""
        spans, (level, alpha_bar) = self.spans, self.claim
        height = spans.largest(self.candidate.barrier.pieces(spans, list(map(spans.given, x))))
        decayed = spans.scale(height, Coefficient(1 - alpha_bar, 2.0**-53 * (alpha_bar > 0)))
        return spans.minimum(decayed, spans.constant(height, Coefficient(level)))

    def excess(
        self, x: Vector, u: Vector, ceiling: Span, low: Vector, high: Vector
    ) -> tuple[Tensor, Tensor]:
        """For the disturbances from `low` to `high`: a number that is at most 0 only if all of
        them keep the claims, and one that is above 0 or NaN only if one of them does not."""
        spans, xp, box = self.spans, self.spans.xp, self.model.states
        state, inputs = list(map(spans.given, x)), list(map(spans.given, u))
        cell = [
            Span(spans.given(a).low, spans.given(b).high) for a, b in zip(low, high, strict=True)
        ]
        steps, heights = self._slopes(state, inputs, cell)
        w = [self._worst(side, heights.get(k)) for k, side in enumerate(cell)]
        image = self.model.step(spans, state, inputs, [Span(value, value) for value in w])
        floor, top = (self._numbers(ends) for ends in box.inner)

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
        spread = beyond(
            *(self._spread(*part, cell, w) for part in zip(at_w, (heights, steps), strict=True))
        )
        # A span may be unknown through rounding alone; then plain floats say what is undefined.
        plain = xp.stack(self.model.step(_Strict(xp), x, u, w))
        failure = xp.where(seen.low > 0, seen.low, 0.0) + spans.highest(0.0 * plain)
        return spread.high + xp.where(spread.low <= spread.high, 0.0, np.nan), failure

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
