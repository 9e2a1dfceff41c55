"""What a proof asks of a Taylor model: a quadratic and a remainder that enclose a quantity.

`Model` encloses it on one cell, in Arb, and `Batch` on many, in doubles. Barriers, controllers,
the closed loop and the claims are written once, against this.
"""

from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeVar

from flint import arb

from .fits import ONE, ZERO
from .graph import Graph
from .intervals import Interval, Range, whole_number

Shares = Any  # of a remainder, one for each axis: a row in Arb, or an array. They only steer.


class TaylorModel(Protocol):
    def shift(self, offset: arb) -> Self: ...
    def scale(self, factor: arb) -> Self: ...
    def __neg__(self) -> Self: ...
    def __add__(self, other: Self) -> Self: ...
    def __sub__(self, other: Self) -> Self: ...
    def __mul__(self, other: Self) -> Self: ...
    def maximum(self, other: Self) -> Self: ...
    def through(self, name: str) -> Self: ...
    def wave(self, name: str) -> Self: ...
    def remainder_shares(self, parts: int) -> Shares: ...

    def like(self, value: arb) -> Self:
        """That constant, on the same cell."""

    def with_remainder_on(self, axis: int) -> Self:
        """The remainder as a slope along an axis that nothing else uses."""

    def unless_wider_than(self, radius: arb, other: Self) -> Self:
        """Either of two models of one quantity: this one if its remainder is below the radius."""

    def of_graph(
        self,
        graph: Graph,
        nodes: Sequence[int],
        outputs: Sequence[int],
        variables: Sequence[Self],
        ranges: Sequence[Range] = (),
    ) -> list[Self] | None:
        """None, or a remainder that is not finite, unless an output is defined on the whole cell.

        `nodes` lead to the outputs, and `ranges` hold the first variables too.
        """

    def minimum(self, other: Self) -> Self:
        return -(-self).maximum(-other)

    def clip(self, low: arb, high: arb) -> Self:
        return self.maximum(self.like(low)).minimum(self.like(high))

    def power(self, exponent: Interval) -> Self:
        whole = whole_number(exponent)
        if whole is None:
            return self.through("log").scale(exponent.ball()).through("exp")
        if whole == 0:
            return self.scale(ZERO).shift(ONE)
        result = base = self if whole > 0 else self.through("reciprocal")
        for bit in f"{abs(whole):b}"[1:]:
            result = result * result * base if bit == "1" else result * result
        return result


M = TypeVar("M", bound=TaylorModel)
