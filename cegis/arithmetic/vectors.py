"""Algebras in which one value can hold a whole vector, so that a layer is one operation."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import overload

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.network import Network, runs_of
from cegis.support.types import Tensor


class Rows(Sequence[Value]):
    """The entries of a vector, which are taken apart only where they must be."""

    def __init__(self, whole: Value, count: int, entry: Callable[[Value, int], Value]) -> None:
        self.whole, self._count, self._entry = whole, count, entry

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Value: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Value]: ...
    def __getitem__(self, index: int | slice) -> Value | Sequence[Value]:
        chosen = range(self._count)[index]
        if isinstance(chosen, range):
            return [self._entry(self.whole, place) for place in chosen]
        return self._entry(self.whole, chosen)


class Vectors(Algebra[Value]):
    """Its `function` also takes the name `relu`."""

    @abstractmethod
    def joined(self, rows: Sequence[Value]) -> Value: ...

    @abstractmethod
    def entry(self, vector: Value, index: int | slice) -> Value: ...

    @abstractmethod
    def affine(self, weight: Tensor, x: Value, bias: Tensor | None) -> Value: ...

    def stack(self, rows: Sequence[Value]) -> Value:
        return rows.whole if isinstance(rows, Rows) else self.joined(rows)

    def activated(self, a: Value, name: str) -> Value:
        if name in ("identity", "square"):
            return a if name == "identity" else self.power(a, 2)
        return self.function(a, name)

    def network(self, network: Network, x: Sequence[Value]) -> Sequence[Value]:
        value = self.stack(x)
        for index, (weight, bias) in enumerate(network.layers):
            runs = runs_of(network.activation_before(index) if index else "identity")
            if len(runs) == 1:
                value = self.affine(weight, self.activated(value, runs[0][0]), bias)
                continue
            terms = [
                self.affine(
                    weight[:, units],
                    self.activated(self.entry(value, units), name),
                    None if units.start else bias,
                )
                for name, units in runs
            ]
            value = reduce(self.add, terms)
        return Rows(value, len(bias), self.entry)
