"""The barrier `|matrix x| + max |x_i - centre_i| / reach_i - 1`, with i over the free states.

Free states are those whose columns of the matrix are 0. The faster the plant still moves, the
nearer it must be to the centre, since it may yet drift by `reach |matrix x|`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.constants import Coefficient
from cegis.candidate.protocols import STATIC
from cegis.candidate.quadratic import Quadratic
from cegis.candidate.stored import KindFields, Matrix, Stored, Vector
from cegis.support.types import ArrayModule, Document, Tensor


class _Fields(KindFields):
    centre: Vector
    matrix: Matrix
    reach: Vector


@dataclass(frozen=True, eq=False)
class Cone:
    kind: ClassVar[str] = "cone"
    is_periodic: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False
    centre: Tensor  # 0, but for the free states
    matrix: Tensor
    reach: Tensor  # of every state, from the centre
    free: tuple[int, ...] = field(metadata=STATIC)

    def squared_size(self, algebra: Algebra[Value], x: Sequence[Value]) -> Value:
        return Quadratic(self.centre, self.matrix, 0.0).pieces(algebra, x)[0]

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        size = algebra.function(algebra.absolute(self.squared_size(algebra, x)), "sqrt")
        size = algebra.shift(size, Coefficient(-1.0))
        found = [size]
        for axis in self.free:
            away = algebra.absolute(algebra.shift(x[axis], Coefficient(-self.centre[axis])))
            share = 1 / self.reach[axis]
            found.append(algebra.add(size, algebra.scale(away, Coefficient(share, 1e-15 * share))))
        return found

    def directions(self, xp: ArrayModule) -> Tensor:
        return xp.diag(1 / self.reach)

    def to_document(self) -> Document:
        arrays = {name: getattr(self, name).tolist() for name in ("centre", "matrix", "reach")}
        return {"kind": self.kind, **arrays}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        file, count = stored.fields(_Fields), len(stored.model.states)
        centre = stored.vector("centre", file.centre, count, "for each state")
        reach = stored.vector("reach", file.reach, count, "for each state")
        matrix = stored.rows("matrix", file.matrix)
        if not (reach > 0).all():
            raise stored.error("each entry must be above 0.", "reach")
        if centre[matrix.any(0)].any():
            raise stored.error("it must be 0 for each state that the matrix reads.", "centre")
        return cls(centre, matrix, reach, tuple(np.flatnonzero(~matrix.any(0)).tolist()))
