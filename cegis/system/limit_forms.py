"""Reads a limit on the inputs as linear and round pieces, whose numbers may depend on the state."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

from cegis.arithmetic.constants import ONE, ZERO, Constant, ExpressionError
from cegis.arithmetic.program import Builder, Step, Value
from cegis.arithmetic.rationals import fractions, rational_matrix
from cegis.support import limits

Polynomial = dict[tuple[int, ...], Value]  # by the variables of each term
_ROOT = -1  # in a term, `_ROOT - node` stands for that square root


class Linear(NamedTuple):
    """`slopes . u <= limit`."""

    slopes: dict[int, Value]  # by variable
    limit: Value

    @property
    def inputs(self) -> set[int]:
        return set(self.slopes)


class Round(NamedTuple):
    """`(u - centre)' M (u - centre) <= limit`, where M is positive definite."""

    centre: dict[int, Constant]  # by variable
    squares: Polynomial  # M's terms
    limit: Value

    @property
    def inputs(self) -> set[int]:
        return set(self.centre)


def _unreadable() -> ExpressionError:
    return ExpressionError(
        "it is neither linear in the inputs nor a limit on their norm. Write it with <= or >=, as "
        "in u1 + 2*u2 <= 1, abs(u*w) <= 10 - w, or hypot(u1, 2*u2) <= 1."
    )


class Forms:
    """Works on the steps of a builder whose variables `inputs` are the inputs."""

    def __init__(self, builder: Builder, inputs: range) -> None:
        self.builder, self.inputs = builder, set(inputs)
        self._variables: list[frozenset[int]] = []

    def variables(self, node: Value) -> frozenset[int]:
        for operation, arguments, parameter in self.builder.steps[len(self._variables) :]:
            own = frozenset([parameter] if operation == "variable" else [])
            self._variables.append(own.union(*(self._variables[a] for a in arguments)))
        return frozenset() if isinstance(node, Constant) else self._variables[node]

    def variable(self, index: int) -> int:
        return self.builder.step("variable", parameter=index)

    def step(self, node: Value) -> Step:
        is_number = isinstance(node, Constant)
        return Step("constant", (), node) if is_number else self.builder.steps[node]  # type: ignore[index]

    def folded(self, node: Value) -> Value:
        step = self.step(node)
        return step.parameter if step.operation == "constant" else node

    def terms(self, margin: Value, operation: str) -> Iterator[Value]:
        """The operands of a chain of `both` or of `either`, from the left."""
        pending = [margin]
        while pending:
            if (step := self.step(term := pending.pop())).operation == operation:
                pending.extend(reversed(step.arguments))
            else:
                yield term

    def negated(self, margin: Value) -> Value:
        """The margin of `not`."""
        builder, (operation, arguments, _) = self.builder, self.step(margin)
        if operation in ("both", "either"):
            other = "either" if operation == "both" else "both"
            return builder.step(other, *map(self.negated, arguments))
        if operation == "strict":
            return builder.negate(self.folded(arguments[0]))
        return builder.step("strict", builder.negate(self.folded(margin)))

    def substituted(self, node: Value, given: Mapping[int, Value]) -> Value:
        """With these in place of some variables. Constants are folded, conditions included."""
        builder, values = self.builder, list[Value]()
        for operation, arguments, parameter in builder.program([node], exact=True).steps:
            operands = [values[index] for index in arguments]
            if operation == "variable":
                value = given.get(parameter, self.variable(parameter))
            elif operation == "constant":
                value = parameter
            elif operation in ("shift", "scale"):
                value = (builder.add if operation == "shift" else builder.multiply)(
                    operands[0], parameter
                )
            elif operation == "power":
                value = builder.power(operands[0], Constant.of(parameter))
            elif operation == "function":
                value = builder.function(parameter, operands[0])
            elif operation in ("both", "either", "strict"):
                value = self.condition(operation, *operands)
            elif operation == "root":
                value = builder.step(operation, *operands, parameter=parameter)
            else:
                value = getattr(builder, operation)(*operands)
            values.append(value)
        return values[-1]

    def condition(self, operation: str, *operands: Value) -> Value:
        """Bounds decide no comparison at equality, so those of constants are settled here."""
        a = operands[0]
        if operation == "strict":
            if isinstance(a, Constant) and (a.low >= 0 or a.high < 0):
                return ONE if a.low >= 0 else -ONE
            return self.builder.step(operation, a)
        for known, other in (operands, operands[::-1]):
            if isinstance(known, Constant) and (known.high <= 0 or known.low > 0):
                return other if (known.high <= 0) == (operation == "both") else known
        return self.builder.step(operation, *operands)

    def _is_never_negative(self, node: Value) -> bool:
        operation, _, parameter = self.step(node)
        if operation == "constant":
            return bool(parameter.low >= 0)
        is_even = operation == "power" and parameter % 2 == 0
        return is_even or operation == "absolute" or (operation, parameter) == ("function", "sqrt")

    def _factors(self, node: int, among: set[int]) -> tuple[Value, Value] | None:
        """Of a product: the factor without these variables, and the other one."""
        operation, arguments, parameter = self.step(node)
        if operation == "scale":
            return parameter, arguments[0]
        if operation == "multiply":
            for factor, other in (arguments, arguments[::-1]):
                if not self.variables(factor) & among:
                    return factor, other
        return None

    def curvature(self, node: Value, variable: int) -> set[int]:
        """Holds 1 if its form shows that it is convex in this one variable, and -1 if concave."""
        operation, arguments, parameter = self.step(node)
        if operation == "variable" or variable not in self.variables(node):
            return {1, -1}
        assert isinstance(node, int)
        if product := self._factors(node, {variable}):
            factor, signs = product[0], self.curvature(product[1], variable)
            if len(signs) == 2 or self._is_never_negative(factor):
                return signs
            is_negative = isinstance(factor, Constant) and factor.high <= 0
            return {-sign for sign in signs if is_negative}
        signs = set.intersection(*(self.curvature(a, variable) for a in arguments))
        if operation in ("add", "shift"):
            return signs
        if operation == "negate":
            return {-sign for sign in signs}
        if operation == "maximum":
            return signs & {1}
        if operation == "absolute" or (operation == "power" and parameter % 2 == 0):
            return {1} if len(signs) == 2 else set()
        return signs & {-1} if (operation, parameter) == ("function", "sqrt") else set()

    def pieces(self, gap: Value) -> list[Linear | Round]:
        """They all hold just where `gap <= 0` does."""
        return [self._piece(part) for part in dict.fromkeys(self._parts(gap, 1))]

    def _parts(self, node: Value, sign: int) -> list[Value]:
        """Values whose largest is `sign * node`, without kinks in the inputs if that can be."""
        builder, (operation, arguments, parameter) = self.builder, self.step(node)
        whole = [self.folded(node) if sign > 0 else builder.negate(self.folded(node))]
        if not self.variables(node) & self.inputs:
            return whole
        assert isinstance(node, int)
        found = whole
        if operation == "negate":
            found = self._parts(arguments[0], -sign)
        elif operation in ("add", "shift"):
            operands = [*arguments, parameter][:2]
            sides = (self._parts(operand, sign) for operand in operands)
            found = [builder.add(a, b) for a, b in itertools.product(*sides)]
        elif operation == "maximum" and sign > 0:
            found = [part for a in arguments for part in self._parts(a, 1)]
        elif operation == "absolute" and sign > 0:
            found = self._parts(arguments[0], 1) + self._parts(arguments[0], -1)
        elif product := self._factors(node, self.inputs):
            factor, other = product
            if isinstance(factor, Constant) and factor.high <= 0:
                factor, sign = -factor, -sign
            if self._is_never_negative(factor):
                found = [builder.multiply(factor, part) for part in self._parts(other, sign)]
        if len(found) > limits.INPUT_CONSTRAINTS:
            raise ExpressionError(f"it has over {limits.INPUT_CONSTRAINTS} faces. Use fewer.")
        return found

    def plus(self, a: Value, b: Value) -> Value:
        return b if a == ZERO else a if b == ZERO else self.builder.add(a, b)

    def times(self, a: Value, b: Value) -> Value:
        return b if a == ONE else a if b == ONE else self.builder.multiply(a, b)

    def _polynomial(self, node: Value) -> Polynomial:
        """Of degree 2 at most in the inputs."""
        operation, arguments, parameter = self.step(node)
        if not self.variables(node) & self.inputs:
            return {(): self.folded(node)}
        assert isinstance(node, int)
        if operation == "variable":
            return {(parameter,): ONE}
        if (operation, parameter) == ("function", "sqrt"):
            return {(_ROOT - node,): ONE}
        parts = list(map(self._polynomial, arguments))
        if operation in ("shift", "scale", "negate"):
            parts.append({(): -ONE if operation == "negate" else parameter})
        elif (operation, parameter) == ("power", 2):
            parts *= 2
        elif operation not in ("add", "multiply"):
            raise _unreadable()
        terms = [*parts[0].items(), *parts[1].items()]
        if operation not in ("add", "shift"):
            pairs = itertools.product(parts[0].items(), parts[1].items())
            terms = [(tuple(sorted(p + q)), self.times(a, b)) for (p, a), (q, b) in pairs]
        found: Polynomial = {}
        for term, factor in terms:
            if len(term) > 2:
                raise _unreadable()
            found[term] = self.plus(found.get(term, ZERO), factor)
        return {term: factor for term, factor in found.items() if factor != ZERO}

    def _piece(self, part: Value) -> Linear | Round:
        builder, terms = self.builder, self._polynomial(part)
        limit = builder.negate(terms.pop((), ZERO))
        if any(variable < 0 for term in terms for variable in term):
            # k sqrt(q) <= limit is q <= max(limit / k, 0)^2, but for q = 0, which has no room.
            (term, factor), *others = terms.items()
            if others or len(term) > 1 or not (isinstance(factor, Constant) and factor.low > 0):
                raise _unreadable()
            terms = self._polynomial(self.step(_ROOT - term[0]).arguments[0])
            radius = builder.maximum(builder.divide(limit, factor), ZERO)
            offset = terms.pop((), ZERO)
            centre, lowest = self._centre(terms)
            if not (isinstance(offset, Constant) and (offset + lowest).low >= 0):
                raise _unreadable()
            limit = self.plus(builder.multiply(radius, radius), -offset)
        elif all(len(term) == 1 for term in terms):
            return Linear({term[0]: factor for term, factor in terms.items()}, limit)
        else:
            centre, lowest = self._centre(terms)
        squares: Polynomial = {term: factor for term, factor in terms.items() if len(term) == 2}
        return Round(centre, squares, self.plus(limit, -lowest))

    def _centre(self, terms: Polynomial) -> tuple[dict[int, Constant], Constant]:
        """`u'Mu + l . u` is `(u - c)' M (u - c) + l . c / 2`, with `c = -M^-1 l / 2`."""
        exact = {t: f.exact for t, f in terms.items() if isinstance(f, Constant) and f.exact}
        inputs = sorted({variable for term in terms for variable in term})
        if not inputs or inputs[0] < 0:
            raise _unreadable()
        if len(exact) < len(terms):
            raise ExpressionError(
                "the shape and the centre of a round limit must be constant and rational. Write "
                "them as decimals, and keep the states on the other side: hypot(u1, u2) <= 2 - w."
            )
        zero = Fraction(0)
        rows = [
            [exact.get((min(i, j), max(i, j)), zero) / (1 + (i != j)) for j in inputs]
            for i in inputs
        ]
        corners = ([row[:k] for row in rows[:k]] for k in range(1, len(rows) + 1))
        if not all(rational_matrix(corner, len(corner)).det() > 0 for corner in corners):
            raise ExpressionError(
                "it is neither linear in the inputs nor the inside of a circle or an ellipse. "
                "Write it as in hypot(u1, 2*u2) <= 1 or abs(u1 - u2) <= 1."
            )
        slopes = [[exact.get((i,), zero) / -2] for i in inputs]
        centre = fractions(rational_matrix(rows, len(rows)).inv() * rational_matrix(slopes, 1))
        lowest = -sum(c * slope for (c,), (slope,) in zip(centre, slopes, strict=True))
        named = {i: Constant.of(c) for i, (c,) in zip(inputs, centre, strict=True)}
        return named, Constant.of(lowest)

    def value(self, piece: Linear | Round, u: Mapping[int, Value]) -> Value:
        """The left side of a piece."""
        if isinstance(piece, Linear):
            terms = [self.times(slope, u[i]) for i, slope in piece.slopes.items() if u[i] != ZERO]
        else:
            moved = {i: self.plus(u[i], -centre) for i, centre in piece.centre.items()}
            terms = [
                self.times(factor, self.builder.multiply(moved[i], moved[j]))
                for (i, j), factor in piece.squares.items()
            ]
        return functools.reduce(self.plus, [ZERO, *terms])
