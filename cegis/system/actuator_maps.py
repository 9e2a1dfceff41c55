"""Derives an actuator's map from its limits, and the states at which they leave no input.

Discrete inputs that a limit names take the nearest choice of values that is allowed. Continuous
inputs pass two stages:

1. A piece with one input and a constant slope is a bound on that input, which is clipped to it.
2. All other pieces are met by moving the inputs that they join towards an anchor a: the centre of
   their round limit, or else 0, clipped to those bounds. A piece is `g(u) <= limit` with g convex,
   so `g(a + (v - a) / t) <= g(a) + (g(v) - g(a)) / t` for t >= 1, and it holds for every
   `t >= (g(v) - g(a)) / (limit - g(a))`. About its own centre a round g falls with t^2, so the root
   of that ratio is enough. The result lies between a and v, and so is still within the bounds.

Both stages keep a small reserve, so that an input is strictly within its limits, also as rounded.

With measurement errors, each comparison must be convex in each state that is misread. It is then
largest at a corner of the errors' box, and holds at the true state if it holds at the measured one
plus every corner. Those points lie within twice the errors of the true state, so an input is left
at every measurement if one is left for the corners of that larger box.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.constants import ONE, ZERO, Constant, ExpressionError
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.arithmetic.program import Program, Value
from cegis.support import limits
from cegis.system.actuator import Actuator
from cegis.system.inequalities import inequalities
from cegis.system.limit_forms import Forms, Linear, Round
from cegis.system.polytope import Polytope, Row
from cegis.system.variables import Box

RESERVE = Constant.of(2.0**-18)  # of an input's largest magnitude, inside each bound
STRETCH = Constant.of(1 + 2.0**-16)  # of the ratio of every other piece
_BARRED = Constant.of(2.0**20)  # the score of a choice that is not allowed; above any other's


class _Stages(NamedTuple):
    inputs: dict[int, Value]  # by variable
    margins: list[Value]
    touched: list[Value]  # above 0 where a command may be changed
    stuck: list[Value]  # margins of conditions under which no input is left


class Limits:
    """Collects the limits that are no faces of the polytope."""

    def __init__(
        self,
        forms: Forms,
        states: Box,
        inputs: Box,
        values: tuple[tuple[Constant, ...], ...],
        errors: Mapping[int, Constant],
        periodic: Sequence[int],
    ) -> None:
        self.forms, self.builder, self.states, self.box = forms, forms.builder, states, inputs
        self.values, self.errors, self.periodic = values, errors, periodic
        self.ends = dict(enumerate(inputs.ends, len(states)))
        self.discrete = {len(states) + index for index, given in enumerate(values) if given}
        # For the corners at once and at twice the errors:
        self._pieces: dict[int, list[Linear | Round]] = {1: [], 2: []}
        self._conditions: dict[int, Value] = {1: -ONE, 2: -ONE}  # on the discrete inputs
        self._tied: set[int] = set()
        self._named, self._is_in_unsafe = frozenset[int](), False

    def add(self, margin: Value, is_in_unsafe: bool = False) -> None:
        """A condition that the inputs must meet."""
        forms = self.forms
        self._named |= forms.variables(margin)
        self._is_in_unsafe |= is_in_unsafe
        for term in forms.terms(margin, "both"):
            named = forms.variables(term)
            if max(named, default=0) >= len(self.states) + len(self.box):
                raise ExpressionError(
                    "it depends on a disturbance, which no controller sees. Use its worst value."
                )
            if named & self.discrete:
                if (named & forms.inputs) - self.discrete:
                    raise ExpressionError(
                        "it ties an input with `values` to a continuous one. Limit them apart, "
                        "and write their product in the dynamics, as in on * u."
                    )
                self._tied |= named & self.discrete
                for spread, known in self._conditions.items():
                    self._conditions[spread] = forms.condition(
                        "both", known, self._robust(term, spread)
                    )
                continue
            operation, arguments, _ = forms.step(term)
            if operation == "either":
                raise ExpressionError(
                    "it allows a continuous input one of two ranges. Write one limit that "
                    "depends on the state, as in u <= (1 if w > 3 else 2)."
                )
            for spread, pieces in self._pieces.items():
                for gap in self._corners(arguments[0] if operation == "strict" else term, spread):
                    pieces += (piece for piece in forms.pieces(gap) if piece not in pieces)
            if len(self._pieces[1]) > limits.ACTUATOR_PIECES:
                raise ExpressionError(
                    f"the limits have over {limits.ACTUATOR_PIECES} faces in all. Use fewer."
                )

    def _corners(self, gap: Value, spread: int) -> list[Value]:
        forms = self.forms
        misread = sorted(forms.variables(gap) & self.errors.keys())
        for axis in misread:
            if axis in self.periodic or 1 not in forms.curvature(gap, axis):
                raise ExpressionError(
                    f"{self.states.names[axis]} is measured with an error, and the limit is not "
                    "seen to be tightest at an end of that error. Write a limit that is linear or "
                    "concave in it, as abs(u) <= 10 - abs(w) and abs(u*w) <= 40 are, and in no "
                    "periodic state."
                )
        if 2 ** len(misread) > limits.ERROR_CORNERS:
            raise ExpressionError("it depends on too many states with a measurement error.")
        sides = (
            [
                self.builder.add(forms.variable(axis), self.errors[axis] * Constant.of(sign))
                for sign in (-spread, spread)
            ]
            for axis in misread
        )
        corners = (dict(zip(misread, c, strict=True)) for c in itertools.product(*sides))
        return [forms.substituted(gap, corner) if corner else gap for corner in corners]

    def _robust(self, margin: Value, spread: int) -> Value:
        """The condition, with each comparison made at every corner."""
        operation, arguments, _ = self.forms.step(margin)
        if operation in ("both", "either"):
            return self.builder.step(operation, *(self._robust(a, spread) for a in arguments))
        gaps = self._corners(arguments[0] if operation == "strict" else margin, spread)
        if operation == "strict":
            gaps = [self.builder.step("strict", gap) for gap in gaps]
        return functools.reduce(functools.partial(self.forms.condition, "both"), gaps)

    def actuator(self, polytope: Polytope) -> tuple[Actuator | None, list[Value]]:
        """And the margins of conditions on the state, each of which leaves no input."""
        if not (self.discrete or self._pieces[1]):
            return None, []
        builder, tied = self.builder, sorted(self._tied)
        stages, stuck = self._stages(polytope, 1), self._stages(polytope, 2).stuck
        choices, permits = self._choices(tied, 1)
        if tied:
            barred = map(self._barred, self._choices(tied, 2)[1])
            both = functools.partial(self.forms.condition, "both")
            stuck.append(functools.reduce(both, [-ONE, *barred]))
        stuck = [margin for margin in dict.fromkeys(stuck) if not self._is_never(margin)]
        if any(isinstance(self.forms.folded(margin), Constant) for margin in stuck):
            raise ExpressionError(
                "the limits leave no input, or no room around the centre of a round limit, or "
                "around the smallest inputs for a limit that joins several. Check their signs."
            )
        inputs = stages.inputs | (self._chosen(tied, choices, permits) if tied else {})
        faces, curved = list[tuple[Row, Constant]](), []
        for margin in stages.touched:
            if (rows := self._rows(margin, len(self.states) + len(self.box))) is None:
                curved.append(margin)
            faces += rows or []

        def program(outputs: Sequence[Value]) -> Program | None:
            return builder.program(outputs) if outputs else None

        return Actuator(
            self.box,
            self.values,
            program([inputs[i] for i in self.ends] if tied or stages.margins else []),
            program(stages.margins),
            tuple(faces),
            program(curved),
            tuple(i - len(self.states) for i in tied),
            tuple(choices),
            program(permits),
            self._named,
            self._is_in_unsafe,
        ), stuck

    def _barred(self, permit: Value) -> Value:
        if isinstance(permit, Constant):
            return self.forms.condition("strict", -permit)
        return self.forms.negated(permit)

    def _choices(
        self, tied: list[int], spread: int
    ) -> tuple[list[tuple[Constant, ...]], list[Value]]:
        """In rising order, without those that are never allowed."""
        lists = [sorted(self.values[i - len(self.states)], key=lambda v: v.low) for i in tied]
        if math.prod(map(len, lists)) > limits.VALUES:
            raise ExpressionError(
                f"the discrete inputs that limits name have over {limits.VALUES} combinations."
            )
        choices, permits = [], list[Value]()
        for choice in itertools.product(*lists) if tied else ():
            given = dict(zip(tied, choice, strict=True))
            permit = self.forms.substituted(self._conditions[spread], given)
            if isinstance(permit, Constant) and permit.low > 0:
                continue
            choices.append(choice)
            permits.append(-ONE if isinstance(permit, Constant) and permit.high <= 0 else permit)
        return choices, permits

    def _chosen(
        self, tied: list[int], choices: list[tuple[Constant, ...]], permits: list[Value]
    ) -> dict[int, Value]:
        """The first of the nearest allowed choices, with each range scaled to a length of 1.

        A score is the squared distance, less the square of the command's distance from the
        lowest values, which all choices share. So it is linear in the command, and at most 1 for
        each input.
        """
        builder, chosen, best = self.builder, dict[int, Value](), None
        for choice, permit in zip(choices, permits, strict=True):
            score: Value = ZERO
            for i, value in zip(tied, choice, strict=True):
                low, high = self.ends[i]
                unit = (high + -low).apply("reciprocal")
                share = (value + -low) * unit
                command = builder.multiply(builder.add(self.forms.variable(i), -low), unit)
                term = builder.add(builder.multiply(command, -(share + share)), share * share)
                score = self.forms.plus(score, term)
            score = builder.branch(permit, score, _BARRED)
            gate = ONE if best is None else builder.subtract(best, score)
            for i, value in zip(tied, choice, strict=True):
                chosen[i] = builder.branch(gate, chosen.get(i, value), value)
            best = score if best is None else builder.minimum(best, score)
        return chosen

    def _faces_near(self, polytope: Polytope, moved: set[int]) -> Iterator[Linear]:
        """Those of the polytope that moving these inputs, and then theirs, could break."""
        first = 2 * len(self.box)
        faces = [
            Linear({i: Constant.of(s) for i, s in zip(self.ends, row, strict=True) if s}, limit)
            for row, limit in zip(polytope.rows[first:], polytope.limits[first:], strict=True)
        ]
        near = set().union(*(g for g in _groups([moved, *(f.inputs for f in faces)]) if g & moved))
        return (face for face in faces if face.inputs & near)

    def _stages(self, polytope: Polytope, spread: int) -> _Stages:
        builder, forms, pieces = self.builder, self.forms, self._pieces[spread]
        command = {i: forms.variable(i) for i in self.ends}
        found = _Stages(dict(command), [], [], [])
        bounds: dict[int, tuple[list[Value], list[Value]]] = {
            i: ([low], [high]) for i, (low, high) in self.ends.items()
        }
        faces = self._faces_near(polytope, set().union(*(piece.inputs for piece in pieces)))
        shared = []
        for piece, is_face in [*((p, False) for p in pieces), *((f, True) for f in faces)]:
            if not piece.inputs:
                found.stuck.append(piece.limit)
                found.margins.append(builder.negate(piece.limit))
                continue
            if not is_face:
                found.margins.append(builder.subtract(forms.value(piece, command), piece.limit))
            (i, slope), *others = piece.slopes.items() if isinstance(piece, Linear) else [(0, 0)]
            if others or not isinstance(slope, Constant):
                shared.append(piece)
                continue
            bound = forms.times(piece.limit, slope.apply("reciprocal"))
            if not is_face:
                reserve = RESERVE * (-self.ends[i][0]).maximum(self.ends[i][1])
                bound = builder.add(bound, -reserve if slope.low > 0 else reserve)
                beyond = builder.subtract(command[i], bound)
                found.touched.append(beyond if slope.low > 0 else builder.negate(beyond))
            bounds[i][slope.low > 0].append(bound)
        for lows, highs in bounds.values():
            found.stuck.extend(
                forms.condition("strict", builder.subtract(high, low))
                for low, high in itertools.product(lows, highs)
            )

        def clipped(i: int, value: Value, first: int) -> Value:
            value = functools.reduce(builder.maximum, bounds[i][0][first:], value)
            return functools.reduce(builder.minimum, bounds[i][1][first:], value)

        found.inputs.update({i: clipped(i, command[i], 1) for i in command})
        for group in _groups(piece.inputs for piece in shared):
            joined = [piece for piece in shared if piece.inputs & group]
            rounds = [piece.centre for piece in reversed(joined) if isinstance(piece, Round)]
            centre = {i: c for centres in rounds for i, c in centres.items()}  # the first one's
            anchor = {i: clipped(i, centre.get(i, ZERO), 0) for i in sorted(group)}
            self._scale(found, joined, anchor)
        return found

    def _scale(
        self, found: _Stages, pieces: list[Linear | Round], anchor: dict[int, Value]
    ) -> None:
        builder, forms = self.builder, self.forms
        if any(forms.variables(a) & self.errors.keys() for a in anchor.values()):
            raise ExpressionError(
                "an input has a bound that depends on a state with a measurement error, and also "
                "a round limit, a limit on a product, or one that it shares. Keep one of the two."
            )
        ratios, squares = list[Value]([ONE]), list[Value]([ONE])
        command = {i: forms.variable(i) for i in anchor}
        for piece in pieces:
            spent = builder.negate(forms.value(piece, anchor))
            room = forms.plus(piece.limit, spent)
            need, unclipped = (
                builder.multiply(forms.plus(forms.value(piece, u), spent), STRETCH)
                for u in (found.inputs, command)
            )
            found.stuck.append(room)
            found.touched.append(builder.subtract(unclipped, room))
            if isinstance(room, Constant) and not room.low > 0:
                found.stuck.append(-ONE)
                continue
            is_centred = isinstance(piece, Round) and all(
                anchor[i] == centre for i, centre in piece.centre.items()
            )
            (squares if is_centred else ratios).append(builder.divide(need, room))
        if len(squares) > 1:
            ratios[0] = builder.function("sqrt", functools.reduce(builder.maximum, squares))
        share = builder.function("reciprocal", functools.reduce(builder.maximum, ratios))
        for i, a in anchor.items():
            away = forms.plus(found.inputs[i], builder.negate(a))
            found.inputs[i] = forms.plus(a, builder.multiply(away, share))

    def _rows(self, margin: Value, count: int) -> list[tuple[Row, Constant]] | None:
        """Inequalities in the first variables that all hold just where it does, if there are."""
        try:
            return inequalities(self.builder.program([margin], exact=True), 0, count)
        except ExpressionError:
            return None

    def _is_never(self, margin: Value) -> bool:
        """Whether it is certainly above 0 on the whole box."""
        if isinstance(margin := self.forms.folded(margin), Constant):
            return margin.low > 0
        operation, arguments, _ = self.forms.step(margin)
        gap = arguments[0] if operation == "strict" else margin
        if (rows := self._rows(self.builder.negate(gap), len(self.states))) is not None:
            return all(_highest(row, self.states) < limit.low for row, limit in rows)
        box = [Interval(low, high) for low, high in self.states.outer.T[..., None]]
        with np.errstate(all="ignore"):
            low, high = self.builder.program([margin]).run(Intervals(np, DOUBLE), box)[0]
        return bool(0 < low[0] <= high[0])


def _highest(row: Row, box: Box) -> Fraction:
    ends = zip(row, box.ends, strict=True)
    return sum((s * (high.high if s > 0 else low.low) for s, (low, high) in ends), Fraction(0))


def _groups(sets: Iterable[set[int]]) -> list[set[int]]:
    """The unions of those that overlap, directly or through others."""
    groups: list[set[int]] = []
    for members in sets:
        joined = members.union(*(group for group in groups if group & members))
        groups = [group for group in groups if not group & members] + [joined]
    return groups
