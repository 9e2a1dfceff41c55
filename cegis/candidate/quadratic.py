"""The barrier `|matrix (x - centre)|^2 - offset`, whose sets are ellipsoids."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Self

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.network import Network
from cegis.candidate.stored import KindFields, Matrix, Number, Stored, Vector
from cegis.support.types import ArrayModule, Document, Tensor


class _Fields(KindFields):
    centre: Vector
    matrix: Matrix
    offset: Number = 1.0


@dataclass(frozen=True, eq=False)
class Quadratic:
    kind: ClassVar[str] = "quadratic"
    is_periodic: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False
    centre: Tensor
    matrix: Tensor
    offset: Tensor

    def coordinates(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        """Those in which the sets are balls about zero."""
        moved = [algebra.shift(x[i], Coefficient(-middle)) for i, middle in enumerate(self.centre)]
        return algebra.network(Network.affine(self.matrix, 0 * self.matrix[:, 0]), moved)

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        squares = (algebra.power(z, 2) for z in self.coordinates(algebra, x))
        return [algebra.shift(reduce(algebra.add, squares), Coefficient(-self.offset))]

    def directions(self, xp: ArrayModule) -> Tensor:
        return self.matrix

    def to_document(self) -> Document:
        arrays = {"centre": self.centre.tolist(), "matrix": self.matrix.tolist()}
        return {"kind": self.kind, **arrays, "offset": float(self.offset)}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        file = stored.fields(_Fields)
        centre = stored.vector("centre", file.centre, len(stored.model.states), "for each state")
        return cls(centre, stored.rows("matrix", file.matrix), file.offset)
