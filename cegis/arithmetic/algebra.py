"""The operations that a closed loop is made of, and their meaning on plain floats.

A value is one scalar for each point or cell of a batch. The system is written once against
`Algebra`; the learner runs it on floats, the provers and the filter on bounds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Generic, TypeVar

import numpy as np

from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.levels import Levels
from cegis.arithmetic.network import Network
from cegis.arithmetic.piecewise import Pieces
from cegis.support.types import ArrayModule, Tensor

Value = TypeVar("Value")
Carry = TypeVar("Carry")
Row = Tensor  # of floats, which are traced within a compiled loop


class Algebra(ABC, Generic[Value]):
    @abstractmethod
    def constant(self, like: Value, number: Coefficient) -> Value:
        """`number`, with the batch shape of `like`."""

    @abstractmethod
    def negate(self, a: Value) -> Value: ...

    @abstractmethod
    def add(self, a: Value, b: Value) -> Value: ...

    @abstractmethod
    def multiply(self, a: Value, b: Value) -> Value: ...

    @abstractmethod
    def maximum(self, a: Value, b: Value) -> Value: ...

    @abstractmethod
    def power(self, a: Value, exponent: int) -> Value:
        """For an integer exponent of 2 or more."""

    @abstractmethod
    def root(self, a: Value, exponent: float) -> Value:
        """For a positive exponent that is no integer; undefined where a < 0."""

    @abstractmethod
    def function(self, a: Value, name: str) -> Value:
        """An entry of `functions.FUNCTIONS`."""

    @abstractmethod
    def branch(self, gate: Value, a: Value, b: Value) -> Value:
        """a where `gate <= 0`, and b elsewhere. The other one need not be defined."""

    @abstractmethod
    def floor(self, a: Value) -> Value: ...

    def network(self, network: Network, x: Sequence[Value]) -> Sequence[Value]:
        raise NotImplementedError("this algebra serves plants alone, which have no networks")

    def piecewise(self, pieces: Pieces, c: Sequence[Value]) -> Sequence[Value]:
        """The continuous, piecewise affine map of c that `pieces` lists."""
        raise NotImplementedError("this algebra serves no controller")

    def applied(self, inputs: Sequence[Value]) -> Sequence[Value]:
        """The inputs as the plant gets them. An algebra may add the controller's rounding."""
        return inputs

    def nearest(self, a: Value, levels: Levels) -> Value:
        """The nearest of these values, for an `a` within their range."""
        found = self.constant(a, levels.values[0])
        for (middle, error), value in zip(levels.thresholds, levels.values[1:], strict=True):
            gate = self.shift(a, Coefficient(-middle, error))
            found = self.branch(gate, found, self.constant(a, value))
        return found

    def largest(self, values: Sequence[Value]) -> Value:
        return reduce(self.maximum, values)

    def shift(self, a: Value, number: Coefficient) -> Value:
        return self.add(a, self.constant(a, number))

    def scale(self, a: Value, number: Coefficient) -> Value:
        return self.multiply(a, self.constant(a, number))

    def absolute(self, a: Value) -> Value:
        return self.maximum(a, self.negate(a))

    def minimum(self, a: Value, b: Value) -> Value:
        return self.negate(self.maximum(self.negate(a), self.negate(b)))

    # A condition is a margin that is at most zero where it holds.
    def strict(self, margin: Value) -> Value:
        """The margin of `<` from that of `<=`. Bounds decide neither at equality."""
        return margin

    def both(self, a: Value, b: Value) -> Value:
        return self.maximum(a, b)

    def either(self, a: Value, b: Value) -> Value:
        return self.minimum(a, b)

    def fold(self, body: Callable[[Carry, Row], Carry], start: Carry, rows: Sequence[Row]) -> Carry:
        """Applies `body` once for each row of exact floats; an algebra may compile it once."""
        for row in rows:
            start = body(start, row)
        return start

    def substeps(
        self, advance: Callable[[Carry, int], Carry], start: Carry, count: int
    ) -> list[Carry]:
        """`start`, and the end of each substep. `advance` is told how many there are."""
        path = [start]
        for _ in range(count):
            path.append(advance(path[-1], count))
        return path


class Floats(Algebra[Tensor]):
    """Unchecked arithmetic in `xp`, which is numpy or jax.numpy."""

    def __init__(self, xp: ArrayModule) -> None:
        self.xp = xp

    def constant(self, like: Tensor, number: Coefficient) -> Tensor:
        return self.xp.full_like(like, number.value)

    def negate(self, a: Tensor) -> Tensor:
        return -a

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def multiply(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        return self.xp.maximum(a, b)

    def absolute(self, a: Tensor) -> Tensor:
        return self.xp.abs(a)

    def power(self, a: Tensor, exponent: int) -> Tensor:
        return a**exponent

    def root(self, a: Tensor, exponent: float) -> Tensor:
        return self.xp.power(a, exponent)

    def function(self, a: Tensor, name: str) -> Tensor:
        return FUNCTIONS[name].value(self.xp, a)

    def branch(self, gate: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.xp.where(gate <= 0, a, self.xp.where(gate > 0, b, math.nan))

    def floor(self, a: Tensor) -> Tensor:
        return self.xp.floor(a)

    def network(self, network: Network, x: Sequence[Tensor]) -> Sequence[Tensor]:
        return network(self.xp, self.stack(x))

    def largest(self, values: Sequence[Tensor]) -> Tensor:
        return values[0] if len(values) == 1 else self.stack(values).max(0)

    def substeps(
        self, advance: Callable[[Carry, int], Carry], start: Carry, count: int
    ) -> list[Carry]:
        """Bounds need far more than accuracy does, and each one costs a compiler its time."""
        return super().substeps(advance, start, count if self.xp is np else math.ceil(count / 4))

    def stack(self, rows: Sequence[Tensor]) -> Tensor:
        """An array is a sequence of rows already."""
        return self.xp.stack(rows) if isinstance(rows, list | tuple) else rows

    def strict(self, margin: Tensor) -> Tensor:
        return self.xp.where(margin == 0, 1e-30, margin)

    def both(self, a: Tensor, b: Tensor) -> Tensor:
        # One false operand settles a conjunction, even if the other is undefined.
        xp = self.xp
        return xp.where((a > 0) | (b > 0), xp.fmax(a, b), xp.maximum(a, b))

    def either(self, a: Tensor, b: Tensor) -> Tensor:
        xp = self.xp
        return xp.where((a <= 0) | (b <= 0), xp.fmin(a, b), xp.minimum(a, b))
