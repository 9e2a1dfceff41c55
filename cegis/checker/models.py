"""Second-order Taylor models: quadratics that enclose a quantity over one cell."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from itertools import combinations
from typing import final

from flint import arb, arb_mat

from . import multipliers
from .cases import way_of
from .fits import ONE, ZERO, fit, ramp
from .graph import Graph
from .intervals import Interval, Range, bounded, compare_with_zero
from .taylor import TaylorModel


@final
class Model(TaylorModel):
    """At each point t of the cube [-1, 1]^n, the quantity lies in `constant + l t + t' q t`.

    Each coefficient is a ball, and the value within it may differ from point to point. So the
    radius of `constant` holds the remainder. It is finite only if the quantity is defined on the
    whole cube. A cell may know that some of its axes, `in_ball`, have a 2-norm of at most 1. Its
    models then speak of those points only; one that forgets this has wider bounds, and is true too.
    """

    def __init__(
        self, constant: arb, linear: arb_mat, quadratic: arb_mat, in_ball: tuple[int, ...] = ()
    ) -> None:
        self.constant, self.linear, self.quadratic = constant, linear, quadratic
        self.in_ball = in_ball

    @staticmethod
    def flat(value: arb, size: int) -> "Model":
        return Model(value, arb_mat(1, size), arb_mat(size, size))

    @staticmethod
    def along(axis: int, side: Interval, size: int) -> "Model":
        model = Model.flat(arb((side.low + side.high) / 2), size)
        model.linear[0, axis] = arb((side.high - side.low) / 2)
        return model

    @cached_property
    def reach(self) -> arb:
        """Bounds the linear part."""
        return self._reach(self.linear.entries())

    @cached_property
    def tail(self) -> arb:
        """Bounds the quadratic part and the remainder together."""
        if not self.in_ball:
            return sum(map(abs, self.quadratic.entries()), self.constant.rad())
        # Each entry of q t is a linear form, and t . (q t) is one in their bounds.
        return self._reach(list(map(self._reach, self.quadratic.tolist()))) + self.constant.rad()

    def _reach(self, slopes: list[arb]) -> arb:
        """Bounds a linear form; on the ball, by Cauchy and Schwarz."""
        total = squares = ZERO
        for axis, slope in enumerate(slopes):
            if axis in self.in_ball:
                squares += slope * slope
            else:
                total += abs(slope)
        return total + squares.abs_upper().sqrt() if self.in_ball else total

    def ball(self) -> arb:
        return arb(self.constant.mid(), self.reach + self.tail)

    def shift(self, offset: arb) -> "Model":
        return Model(self.constant + offset, self.linear, self.quadratic, self.in_ball)

    def scale(self, factor: arb) -> "Model":
        linear, quadratic = self.linear * factor, self.quadratic * factor
        return Model(self.constant * factor, linear, quadratic, self.in_ball)

    def __neg__(self) -> "Model":
        return Model(-self.constant, -self.linear, -self.quadratic, self.in_ball)

    def __add__(self, other: "Model") -> "Model":
        linear, quadratic = self.linear + other.linear, self.quadratic + other.quadratic
        return Model(
            self.constant + other.constant, linear, quadratic, self.in_ball or other.in_ball
        )

    def __sub__(self, other: "Model") -> "Model":
        linear, quadratic = self.linear - other.linear, self.quadratic - other.quadratic
        return Model(
            self.constant - other.constant, linear, quadratic, self.in_ball or other.in_ball
        )

    def __mul__(self, other: "Model") -> "Model":
        """Write the factors as `a + l + e` and `b + m + f`, with l and m their linear parts.

        The result keeps ab, lm, and a and b times the other's terms. It drops `l f + e (m + f)`,
        and a and b times the other's remainder, which the triangle inequality bounds.
        """
        a, b = self.constant.mid(), other.constant.mid()
        rest = self.reach * other.tail + self.tail * (other.reach + other.tail)
        rest += abs(a) * other.constant.rad() + abs(b) * self.constant.rad()
        quadratic = self.quadratic * b + other.quadratic * a
        quadratic += self.linear.transpose() * other.linear
        linear = self.linear * b + other.linear * a
        return Model(arb(a * b, rest), linear, quadratic, self.in_ball or other.in_ball)

    def through(self, name: str) -> "Model":
        """With the argument as `centre + l + e`, `fit` gives a parabola in `l + e`.

        Of its square only l^2 is kept, and `|(l + e)^2 - l^2| <= |e| (2 |l| + |e|)`.
        """
        value, slope, curve, error = fit(name, self.constant.mid(), self.reach + self.tail)
        error += abs(curve) * self.tail * (2 * self.reach + self.tail)
        error += abs(slope) * self.constant.rad()
        quadratic = self.quadratic * slope + self.linear.transpose() * (self.linear * curve)
        return Model(arb(value, error), self.linear * slope, quadratic, self.in_ball)

    def wave(self, name: str) -> "Model":
        """A sine or a cosine, which is within [-1, 1] however wide the cell."""
        model = self.through(name)
        return self.like(arb(0, 1)) if model.constant.rad() > 1 else model

    def maximum(self, other: "Model") -> "Model":
        """`max(a, b) = b + max(a - b, 0)`, and `ramp` bounds the last term."""
        difference = (self - other).ball()
        slope, gap = ramp(difference.lower(), difference.upper())
        return (self.scale(slope) + other.scale(1 - slope)).shift(ZERO.union(gap))

    def either(self, other: "Model") -> "Model":
        """At each point, both lie within half their distance of their mean."""
        return (self + other).scale(ONE / 2).shift(arb(0, (self - other).ball().abs_upper() / 2))

    def unless_wider_than(self, radius: arb, other: "Model") -> "Model":
        return self if self.constant.rad() < radius else other

    def like(self, value: arb) -> "Model":
        return Model.flat(value, self.linear.ncols())

    def with_remainder_on(self, axis: int) -> "Model":
        linear = arb_mat(self.linear)
        linear[0, axis] = self.constant.rad()
        return Model(self.constant.mid(), linear, self.quadratic, self.in_ball)

    def remainder_shares(self, parts: int) -> arb_mat:
        return arb_mat([[self.constant.rad() / parts] * self.linear.ncols()])

    def of_graph(
        self,
        graph: Graph,
        nodes: Sequence[int],
        outputs: Sequence[int],
        variables: Sequence["Model"],
        ranges: Sequence[Range] = (),
    ) -> list["Model"] | None:
        given = [*ranges, *(bounded(model.ball()) for model in variables[len(ranges) :])]
        found = evaluate(
            graph, nodes, outputs, variables, cache(lambda: graph.ranges(nodes, given))
        )
        return [found[node] for node in outputs] if set(outputs) <= set(found) else None

    def upper(self) -> arb:
        """A bound from above: exact along each axis, with mixed terms at their worst.

        s t + c t^2 peaks at s^2 / -4c if s < -2c, and else at s + c. Where the balls leave that
        open, s < -2c would put the peak below -c, so the larger of s + c and -c covers both.
        """
        total, rows = self.constant, self.quadratic.tolist()
        for axis, slope in enumerate(map(abs, self.linear.entries())):
            curve = rows[axis][axis]
            peaks_inside = slope + 2 * curve < ZERO
            total += (
                slope * slope / (-4 * curve)
                if peaks_inside
                else slope.upper().max(-2 * curve.upper()) + curve.upper()
            )
        for i, j in combinations(range(len(rows)), 2):
            total += abs(rows[i][j] + rows[j][i])
        return total.upper()

    def upper_where(self, constraint: "Model") -> arb:
        """A bound from above over the points at which `constraint <= 0`.

        There, `self <= self - m constraint` for any m >= 0 (weak Lagrangian duality). So floats
        may choose m.
        """
        if self.in_ball and self.ball() < 0:
            return self.ball().upper()
        own, other = (
            [float(x) for x in (model.constant, model.constant.rad(), *model.linear.entries())]
            for model in (self, constraint)
        )
        factor = multipliers.cancelling(own, other)
        return (self - constraint.scale(arb(factor))).upper() if factor > 0 else self.upper()


RULES: dict[str, Callable[..., Model]] = {
    "+": Model.__add__,
    "-": Model.__sub__,
    "*": Model.__mul__,
    "max": Model.maximum,
    "min": Model.minimum,
    "abs": lambda x: x.maximum(-x),
}


def evaluate(
    graph: Graph,
    nodes: Sequence[int],
    outputs: Sequence[int],
    variables: Sequence[Model],
    ranges: Callable[[], Mapping[int, Range]],
) -> dict[int, Model]:
    """Models of those outputs that are proven to be defined on the whole cell.

    `ranges` gives the intervals of the `nodes` that lead to them, which stand in where a model
    fails or says little.
    """
    size = variables[0].linear.ncols()
    last_use = {a: node for node in nodes for a in graph.operations.get(node, ("", ()))[1]}
    models: dict[int, Model] = {}
    for node in nodes:
        if node in graph.operations:
            operation, arguments = graph.operations[node]
            if operation.startswith("if"):
                model = _chosen(operation[2:], arguments, models, ranges())
            else:
                model = _apply(graph, operation, arguments, models)
            if model is None or (operation not in ("+", "-", "*") and _is_vague(model)):
                plain = ranges()[node]
                if isinstance(plain, Interval) and not (
                    model is not None and model.constant.rad() < plain.ball().rad()
                ):
                    model = Model.flat(plain.ball(), size)
            if model is not None:
                models[node] = model
            for argument in arguments:  # Kept, the models of a long step would fill the memory.
                if last_use[argument] == node and argument not in outputs:
                    models.pop(argument, None)
        elif node not in graph.constants:
            models[node] = variables[node]
        elif isinstance(value := graph.constants[node], Interval):
            models[node] = Model.flat(value.ball(), size)
    return models


def _is_vague(model: Model) -> bool:
    return 2 * model.constant.rad() > model.reach + model.tail


def _chosen(
    comparison: str,
    arguments: Sequence[int],
    models: Mapping[int, Model],
    ranges: Mapping[int, Range],
) -> Model | None:
    gate, a, b = map(models.get, arguments)
    if gate is None:
        return None
    holds = compare_with_zero(comparison, ranges[arguments[0]])
    if holds or gate.ball() < 0:
        return a
    if holds is False or gate.ball() > 0:
        return b
    is_split, is_second = way_of(gate, comparison, True)
    if is_split:
        return b if is_second else a
    return a and b and a.either(b)


def _apply(
    graph: Graph, operation: str, arguments: tuple[int, ...], models: Mapping[int, Model]
) -> Model | None:
    if not all(argument in models for argument in arguments):
        return None
    first, last = models[arguments[0]], models[arguments[-1]]
    if operation == "floor":
        ends = first.ball().lower().floor(), first.ball().upper().floor()
        model = first.like(ends[0].union(ends[1]))
    elif operation == "*" and arguments[0] in graph.constants:
        model = last.scale(first.constant)
    elif operation == "*" and arguments[1] in graph.constants:
        model = first.scale(last.constant)
    elif operation == "power" and isinstance(exponent := graph.constants[arguments[1]], Interval):
        model = first.power(exponent)
    elif operation in RULES:
        model = RULES[operation](*[models[argument] for argument in arguments])
    else:
        model = first.through(operation)
    return model if model.constant.is_finite() else None
