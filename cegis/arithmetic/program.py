"""Expressions as straight-line programs, which any algebra can run: floats, intervals, C text."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from cegis.arithmetic.algebra import Algebra
from cegis.arithmetic.constants import Constant, ExpressionError
from cegis.support import limits

Result = TypeVar("Result")


class Step(NamedTuple):
    operation: str  # a method of `Algebra`, or "variable"
    arguments: tuple[int, ...] = ()
    parameter: Any = None


@dataclass(frozen=True)
class Program:
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def run(self, algebra: Algebra[Result], variables: Sequence[Result]) -> list[Result]:
        values: list[Any] = []
        for (operation, arguments, parameter), spent in zip(self.steps, self._spent, strict=True):
            if operation == "variable":
                values.append(variables[parameter])
                continue
            operands = [values[index] for index in arguments]
            if operation == "constant":
                operands.append(variables[0])
            if parameter is not None:
                operands.append(parameter)
            values.append(getattr(algebra, operation)(*operands))
            for index in spent:  # kept, the batches of a long program would fill the memory
                values[index] = None
        return [values[index] for index in self.outputs]

    @cached_property
    def _spent(self) -> list[list[int]]:
        """For each step, the values that nothing after it needs."""
        last_use = {a: index for index, step in enumerate(self.steps) for a in step.arguments}
        spent: list[list[int]] = [[] for _ in self.steps]
        for value in last_use.keys() - set(self.outputs):
            spent[last_use[value]].append(value)
        return spent

    @property
    def is_piecewise_linear(self) -> bool:
        curved = ("multiply", "power", "root", "function")
        return not (self.has_jumps or any(step.operation in curved for step in self.steps))

    @property
    def has_jumps(self) -> bool:
        return any(step.operation in ("branch", "floor") for step in self.steps)

    def variables(self) -> set[int]:
        return {step.parameter for step in self.steps if step.operation == "variable"}

    def dependencies(self) -> list[frozenset[int]]:
        """For each output, the variables that it is computed from."""
        found: list[frozenset[int]] = []
        for operation, arguments, parameter in self.steps:
            own = frozenset([parameter] if operation == "variable" else [])
            found.append(own.union(*(found[index] for index in arguments)))
        return [found[index] for index in self.outputs]


Value = int | Constant  # the index of a step, or a number


class Builder:
    """Collects steps, sharing equal ones and folding constants exactly."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._index: dict[tuple[Step, str], int] = {}
        self._spent = 0

    def spend(self, operations: int) -> None:
        """Before work on matrices, which a few tokens can ask a great deal of."""
        self._spent += operations
        if self._spent > limits.ARRAY_OPERATIONS:
            raise ExpressionError(
                f"the vectors and matrices need over {limits.ARRAY_OPERATIONS:,} operations in "
                "all, the limit. Apply matrices to vectors, as in A @ (B @ x)."
            )

    def step(self, operation: str, *arguments: Value, parameter: Any = None) -> int:
        step = Step(operation, tuple(map(self._stored, arguments)), parameter)
        # Two constants with one enclosure may differ, and their product is no square.
        origin = parameter.origin if isinstance(parameter, Constant) and not parameter.exact else ""
        index = self._index.setdefault((step, origin), len(self.steps))
        if index == len(self.steps):
            self.steps.append(step)
        return index

    def _stored(self, value: Value) -> int:
        return self.step("constant", parameter=value) if isinstance(value, Constant) else value

    def negate(self, a: Value) -> Value:
        return -a if isinstance(a, Constant) else self.step("negate", a)

    def add(self, a: Value, b: Value) -> Value:
        if isinstance(a, Constant):
            return a + b if isinstance(b, Constant) else self.step("shift", b, parameter=a)
        return self.add(b, a) if isinstance(b, Constant) else self.step("add", a, b)

    def multiply(self, a: Value, b: Value) -> Value:
        if isinstance(a, Constant):
            return a * b if isinstance(b, Constant) else self.step("scale", b, parameter=a)
        if isinstance(b, Constant):
            return self.multiply(b, a)
        return self.step("power", a, parameter=2) if a == b else self.step("multiply", a, b)

    def function(self, name: str, a: Value) -> Value:
        if isinstance(a, Constant):
            return a.apply(name)
        return self.step("function", a, parameter=name)

    def maximum(self, a: Value, b: Value) -> Value:
        if isinstance(a, Constant) and isinstance(b, Constant):
            return a.maximum(b)
        return self.step("maximum", a, b)

    def minimum(self, a: Value, b: Value) -> Value:
        return self.negate(self.maximum(self.negate(a), self.negate(b)))

    def absolute(self, a: Value) -> Value:
        if isinstance(a, Constant):
            return a.maximum(-a)
        return self.step("absolute", a)

    def subtract(self, a: Value, b: Value) -> Value:
        return self.add(a, self.negate(b))

    def divide(self, a: Value, b: Value) -> Value:
        return self.multiply(a, self.function("reciprocal", b))

    def branch(self, gate: Value, a: Value, b: Value) -> Value:
        if isinstance(gate, Constant) and (gate.high <= 0 or gate.low > 0):
            return a if gate.high <= 0 else b
        return self.step("branch", gate, a, b)

    def floor(self, a: Value) -> Value:
        return a.floor() if isinstance(a, Constant) else self.step("floor", a)

    def power(self, base: Value, exponent: Value) -> Value:
        if isinstance(exponent, Constant):
            if abs(float(exponent)) > limits.EXPONENT:
                raise ExpressionError(
                    f"the exponent {float(exponent):g} is beyond the limit of {limits.EXPONENT}. "
                    "Write a large or small number as in 1e80."
                )
            if exponent.whole is not None:
                return self._integer_power(base, exponent.whole)
            if exponent.exact == 0.5:
                return self.function("sqrt", base)
            if exponent.low > 0 and base == Constant.of(0):
                return base
            # Off the integers, 0 included, where the rule for roots changes.
            fractional = abs(float(exponent) - round(float(exponent))) > 1e-9
            if exponent.sharp and exponent.low > 0 and fractional and isinstance(base, int):
                return self.step("root", base, parameter=float(exponent))
        return self.function("exp", self.multiply(exponent, self.function("log", base)))

    def _integer_power(self, base: Value, exponent: int) -> Value:
        if exponent < 0:
            return self.function("reciprocal", self._integer_power(base, -exponent))
        if exponent == 0:  # still undefined where the base is
            return self.add(self.multiply(base, Constant.of(0)), Constant.of(1))
        if exponent == 1:
            return base
        if isinstance(base, Constant):
            return base**exponent
        return self.step("power", base, parameter=exponent)

    def program(self, outputs: Sequence[Value], exact: bool = False) -> Program:
        """The steps that `outputs` need. Unless `exact`, constants become coefficients."""
        stored = list(map(self._stored, outputs))
        needed, pending = set(stored), list(stored)
        while pending:
            fresh = set(self.steps[pending.pop()].arguments) - needed
            needed |= fresh
            pending.extend(fresh)
        position = {index: place for place, index in enumerate(sorted(needed))}
        steps = []
        for index in position:
            operation, arguments, parameter = self.steps[index]
            if isinstance(parameter, Constant) and not exact:
                parameter = parameter.coefficient()
            steps.append(Step(operation, tuple(position[i] for i in arguments), parameter))
        return Program(tuple(steps), tuple(position[index] for index in stored))
