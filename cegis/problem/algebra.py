"""The operations that a closed loop is made of, and their meaning on plain floats.

A value is one scalar for each point or cell of a batch. The system is written once against
`Algebra`; the learner runs it on floats, the prover on bounds, and the export on C text.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from cegis.problem.constants import Coefficient


class Algebra(ABC):
    @abstractmethod
    def constant(self, like: Any, number: Coefficient) -> Any:
        """`number`, with the batch shape of `like`."""

    @abstractmethod
    def negate(self, a: Any) -> Any: ...

    @abstractmethod
    def add(self, a: Any, b: Any) -> Any: ...

    @abstractmethod
    def multiply(self, a: Any, b: Any) -> Any: ...

    @abstractmethod
    def maximum(self, a: Any, b: Any) -> Any: ...

    @abstractmethod
    def power(self, a: Any, exponent: int) -> Any:
        """For an integer exponent of 2 or more."""

    @abstractmethod
    def root(self, a: Any, exponent: float) -> Any:
        """For a positive exponent that is no integer; undefined where a < 0."""

    @abstractmethod
    def function(self, a: Any, name: str) -> Any:
        """sin, cos, tan, tanh, atan, exp, log, sqrt or reciprocal."""

    def shift(self, a: Any, number: Coefficient) -> Any:
        return self.add(a, self.constant(a, number))

    def scale(self, a: Any, number: Coefficient) -> Any:
        return self.multiply(a, self.constant(a, number))

    def absolute(self, a: Any) -> Any:
        return self.maximum(a, self.negate(a))

    def minimum(self, a: Any, b: Any) -> Any:
        return self.negate(self.maximum(self.negate(a), self.negate(b)))

    # A condition is a margin that is at most zero where it holds.
    def strict(self, margin: Any) -> Any:
        """The margin of `<` from that of `<=`. Bounds decide neither at equality."""
        return margin

    def both(self, a: Any, b: Any) -> Any:
        return self.maximum(a, b)

    def either(self, a: Any, b: Any) -> Any:
        return self.minimum(a, b)

    def fold(self, body: Callable[[Any, Any], Any], start: Any, rows: Sequence[Any]) -> Any:
        """Applies `body` once for each row of exact floats; an algebra may compile it once."""
        for row in rows:
            start = body(start, row)
        return start


class Floats(Algebra):
    """Unchecked arithmetic in `xp`, which is numpy or jax.numpy."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def constant(self, like: Any, number: Coefficient) -> Any:
        return self.xp.full_like(like, number.value)

    def negate(self, a: Any) -> Any:
        return -a

    def add(self, a: Any, b: Any) -> Any:
        return a + b

    def multiply(self, a: Any, b: Any) -> Any:
        return a * b

    def maximum(self, a: Any, b: Any) -> Any:
        return self.xp.maximum(a, b)

    def absolute(self, a: Any) -> Any:
        return self.xp.abs(a)

    def power(self, a: Any, exponent: int) -> Any:
        return a**exponent

    def root(self, a: Any, exponent: float) -> Any:
        return self.xp.power(a, exponent)

    def function(self, a: Any, name: str) -> Any:
        return 1 / a if name == "reciprocal" else getattr(self.xp, name)(a)

    def strict(self, margin: Any) -> Any:
        return self.xp.where(margin == 0, 1e-30, margin)

    def both(self, a: Any, b: Any) -> Any:
        # One false operand settles a conjunction, even if the other is undefined.
        xp = self.xp
        return xp.where((a > 0) | (b > 0), xp.fmax(a, b), xp.maximum(a, b))

    def either(self, a: Any, b: Any) -> Any:
        xp = self.xp
        return xp.where((a <= 0) | (b <= 0), xp.fmin(a, b), xp.minimum(a, b))
