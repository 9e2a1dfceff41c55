"""Whether one input keeps the claims from one state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.intervals import Interval, Intervals
from cegis.arithmetic.program import Program
from cegis.arithmetic.tangents import Sloped, VectorTangents
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.support.types import Tensor
from cegis.system.between import hazard_margin
from cegis.system.closed_loop import ClosedLoop
from cegis.system.dynamics import Step
from cegis.system.model import Model

Vector = Sequence[Tensor]
_FAR = 1e18  # in place of a face that needs no bound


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
    intervals: Intervals

    def state(self, x: Vector) -> list[Interval]:
        """Floats choose how many turns an angle is taken back by, and intervals hold the result."""
        model, intervals, state = self.model, self.intervals, list(map(self.intervals.given, x))
        for axis in model.periodic:
            low, high = model.states.inner[:, axis].tolist()
            turns = model.turns(Floats(intervals.xp), axis, x[axis])
            turns = intervals.xp.where((x[axis] >= low) & (x[axis] <= high), 0.0, turns)
            state[axis] = model.turned_back(intervals, axis, state[axis], Interval(turns, turns))
        return state

    def _true(
        self, algebra: Algebra[Value], x: Sequence[Value], noise: Sequence[Value]
    ) -> list[Value]:
        """An error's range is symmetric, so the true state is the measured one plus an error."""
        model = self.model
        x = model.with_errors(algebra, x, model.loop_variables.split([*x, *noise])[2])
        return model.wrapped(algebra, x, [axis for axis, _ in model.errors])

    def _step(
        self,
        algebra: Algebra[Value],
        x: Sequence[Value],
        u: Sequence[Value],
        noise: Sequence[Value],
    ) -> Step[Value]:
        return ClosedLoop(self.model, None).step(algebra, self._true(algebra, x, noise), noise, u=u)

    def _noise(self, like: Tensor) -> list[Interval]:
        xp = self.intervals.xp
        return self._cell(
            *([xp.full_like(like, end) for end in ends] for ends in self.model.noise.outer.tolist())
        )

    def true_states(self, x: Vector) -> list[Interval]:
        """A box that holds every state that this measurement may stand for, wrapped."""
        return self._true(self.intervals, self.state(x), self._noise(x[0]))

    def successors(self, x: Vector, u: Vector) -> Interval:
        """A box that holds every next state, before it is wrapped."""
        inputs = list(map(self.intervals.given, u))
        return self.intervals.joined(
            self._step(self.intervals, self.state(x), inputs, self._noise(x[0])).end
        )

    def off_limits(self, x: Vector) -> Tensor:
        """At most 0 if the state is in the box and meets `assume`, or with errors may do so."""
        model, intervals, xp = self.model, self.intervals, self.intervals.xp
        place = xp.stack(model.wrapped_floats(xp, x))
        ends = (model.states.outer + [[-1], [1]] * model.error_sizes)[..., None]
        outside = intervals.highest(xp.maximum(place - ends[1], ends[0] - place))
        if not (model.errors and model.assume):
            return xp.maximum(outside, model.assumed(xp, place))
        margin = model.assume.run(intervals, self.true_states(x))[0]
        return xp.maximum(outside, intervals.both(margin, margin).low)

    def start(self, x: Vector) -> tuple[Interval, Tensor]:
        """The highest h that `decay` allows after the step; and a number that is at most 0 if the
        state is in S, or with measurement errors may be."""
        model, intervals, xp, (level, alpha_bar) = (
            self.model,
            self.intervals,
            self.intervals.xp,
            self.claim,
        )
        state = self.true_states(x)
        height = intervals.largest(self.candidate.barrier.pieces(intervals, state))
        decayed = intervals.scale(height, Coefficient(1 - alpha_bar, 2.0**-53 * (alpha_bar > 0)))
        ceiling = intervals.minimum(decayed, intervals.constant(height, Coefficient(level)))
        outside = self.off_limits(x)
        if not model.errors:
            above = self.candidate.height(xp, model.wrapped_floats(xp, x)) - level
            return ceiling, xp.maximum(above, outside)
        above = height.low - level
        # Where the true state may be outside S, no failure counts against the certificate.
        doubtful = height.high > (-np.inf if model.assume else level)
        for axis, (low, high) in enumerate(model.states.inner.T.tolist()):
            if axis not in model.periodic:
                doubtful = xp.where(state[axis].low < low, True, doubtful)
                doubtful = xp.where(state[axis].high > high, True, doubtful)
        return Interval(ceiling.low, xp.where(doubtful, np.inf, ceiling.high)), xp.maximum(
            above, outside
        )

    def plain_step(self, x: Vector, u: Vector, noise: Vector) -> Step[Tensor]:
        floats = Floats(self.intervals.xp)
        return self._step(floats, self.model.wrapped(floats, x), u, noise)

    def guess(self, x: Vector, u: Vector, ceiling: Tensor, noise: Vector) -> Tensor:
        """`excess` for one value of the noise, in plain floats. It only steers the search."""
        model, xp, floats = self.model, self.intervals.xp, Floats(self.intervals.xp)
        image, path = self.plain_step(x, u, noise)
        image = model.wrapped_floats(xp, image)
        (low, high), scale = model.landing.clip(-_FAR, _FAR), 1 / model.states.half[:, None]
        outside = (
            xp.maximum(xp.stack(image) - high[:, None], low[:, None] - xp.stack(image)) * scale
        )
        excess = xp.maximum(self.candidate.height(xp, image) - ceiling, outside.max(0))
        if model.assume:
            excess = xp.where(model.assumed(xp, image) > 0, -1.0, excess)
        if model.steered:
            steered, hazard = (p.run(floats, image)[0] for p in (model.steered, model.hazard))
            excess = xp.maximum(excess, xp.minimum(steered, -hazard))
        for piece in model.dynamics.chords(floats, path) if path else ():
            excess = xp.maximum(
                excess, -model.hazard.run(floats, model.wrapped_floats(xp, piece))[0]
            )
        return excess

    def excess(
        self, x: Vector, u: Vector, ceiling: Interval, low: Vector, high: Vector
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For the noise from `low` to `high`: a number that is at most 0 only if all of it keeps
        the claims; one that is above 0 or NaN only if some of it does not; and one that is at most
        0 only if none of it lands in the unsafe set by breaking `assume` through the inputs."""
        model, intervals, xp = self.model, self.intervals, self.intervals.xp
        state, inputs, cell = self.state(x), list(map(intervals.given, u)), self._cell(low, high)
        steps, heights, path = self._over(state, inputs, cell)
        w = [self._worst(side, heights.slopes.get(k)) for k, side in enumerate(cell)]
        at_w = heights.value, steps.value
        if cell:
            noise = [Interval(value, value) for value in w]
            image = self._step(intervals, state, inputs, noise).end
            image = self.candidate.arrival(intervals, model, image)
            at_w = (
                intervals.stack(self.candidate.barrier.pieces(intervals, image)),
                intervals.stack(image),
            )
        reached = [
            self._spread(*part, cell, w) for part in zip(at_w, (heights, steps), strict=True)
        ]
        below = Interval(ceiling.low, ceiling.low)
        rise, spread = (
            intervals.add(h, intervals.negate(top))
            for h, top in ((at_w[0], ceiling), (reached[0], below))
        )
        bound = xp.maximum(self._top(spread), self._top(self._outside(reached[1], model.landing)))
        seen = xp.maximum(
            intervals.highest(rise.low),
            intervals.highest(self._outside(at_w[1], model.landing).low),
        )
        failure = xp.where(seen > 0, seen, 0.0)
        escape = xp.full_like(bound, -1.0)
        if model.assume:
            bound = xp.where(self._margin(model.assume, reached[1]).low > 0, -1.0, bound)
            failure = xp.where(self._margin(model.assume, at_w[1]).high <= 0, failure, 0.0)
        if model.steered:
            holds, clear = (
                self._margin(model.steered, reached[1]),
                self._margin(model.hazard, reached[1]),
            )
            escape = xp.where((holds.high < 0) | (clear.low > 0), escape, 1.0)
            bound = xp.maximum(bound, escape)
        for piece in model.dynamics.chords(intervals, path) if path else ():
            margin = hazard_margin(model, intervals, piece)
            clear = xp.where((margin.low > 0) & (margin.low <= margin.high), -margin.low, np.nan)
            outside = self._top(self._outside(intervals.stack(piece), model.passage))
            bound = xp.maximum(bound, xp.maximum(clear, outside))
        # A bound may be unknown through rounding alone; then plain floats say what is undefined.
        floats = _Strict(xp)
        plain = self._step(floats, model.wrapped(floats, x), u, w).end
        failure = failure + intervals.highest(0.0 * xp.stack(plain))
        failure = xp.where(ceiling.high < np.inf, failure, 0.0) if model.errors else failure
        return bound, failure, escape

    def _cell(self, low: Vector, high: Vector) -> list[Interval]:
        given = self.intervals.given
        return [Interval(given(a).low, given(b).high) for a, b in zip(low, high, strict=True)]

    def _top(self, values: Interval) -> Tensor:
        """NaN if either end of any is unknown."""
        return self.intervals.highest(
            self.intervals.xp.where(values.low <= values.high, values.high, np.nan)
        )

    def _outside(self, states: Interval, ends: np.ndarray) -> Interval:
        """How far beyond these ends each state is, as a share of the box."""
        ends = np.where(np.isinf(ends), np.sign(ends) * _FAR, ends)
        intervals, scale = self.intervals, 1 / self.model.states.half[:, None]
        room = 4 * intervals.precision.unit * np.abs(ends) + intervals.precision.tiny
        floor, top = map(Interval, (ends - room)[..., None], (ends + room)[..., None])
        beyond = intervals.maximum(
            intervals.add(states, intervals.negate(top)),
            intervals.add(floor, intervals.negate(states)),
        )
        # Scaled down, a tiny excess might be flushed to 0.
        return Interval(beyond.low * scale, beyond.high * scale + intervals.precision.tiny)

    def _margin(self, condition: Program, states: Interval) -> Interval:
        """Unknown unless every state is defined."""
        rows = [states.take(axis) for axis in range(len(self.model.states))]
        margin = condition.run(self.intervals, self.model.wrapped(self.intervals, rows))[0]
        unknown = self.intervals.highest(0.0 * (states.high - states.low)) + 0.0 * (
            margin.high - margin.low
        )
        return Interval(margin.low + unknown, margin.high + unknown)

    def _over(
        self, state: list[Interval], inputs: list[Interval], cell: list[Interval]
    ) -> tuple[Sloped, Sloped, list[list[Interval]]]:
        """On the whole cell: the next state and its heights, with their slopes, and the path."""
        slopes, one = (
            VectorTangents(self.intervals, self.intervals.level, len(cell)),
            self.intervals.constant(state[0], Coefficient(1.0)),
        )
        x, u = ([Sloped(value, {}) for value in vector] for vector in (state, inputs))
        noise = [Sloped(w, {k: one}) for k, w in enumerate(cell)]
        image, path = self._step(slopes, x, u, noise)
        image = self.candidate.arrival(slopes, self.model, image)
        heights = slopes.stack(self.candidate.barrier.pieces(slopes, image))
        return slopes.stack(image), heights, [[a.value for a in point] for point in path]

    def _worst(self, side: Interval, slope: Interval | None) -> Tensor:
        """The point of this side that leaves the least spread: an end, if h(f) is monotone."""
        if slope is None:
            return side.low
        xp = self.intervals.xp
        up, down = xp.maximum(slope.high.max(0), 0.0), xp.maximum((-slope.low).max(0), 0.0)
        share = xp.where(up + down > 0, up / (up + down), 0.0)
        return xp.minimum(side.low + (side.high - side.low) * share, side.high)

    def _spread(self, value: Interval, whole: Sloped, cell: list[Interval], w: Vector) -> Interval:
        """From the value at w to that on the whole cell, by the mean value theorem.

        A slope may be finite where its value is undefined, as that of log is, so `whole` says
        whether it is defined. It also stands in where there is no slope, as across a jump.
        """
        intervals, xp, plain = self.intervals, self.intervals.xp, whole.value
        if not cell:
            return value
        for k, slope in whole.slopes.items():
            value = intervals.add(
                value, intervals.multiply(slope, intervals.add(cell[k], Interval(-w[k], -w[k])))
            )
        known = value.low <= value.high
        return Interval(
            xp.where(known & (value.low > plain.low), value.low, plain.low),
            xp.where(known & (value.high < plain.high), value.high, plain.high),
        )
