"""The barrier `max(normals x - offsets)`, whose sets are polytopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from pydantic import Field

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.network import Network
from cegis.candidate.stored import KindFields, Number, Stored, Vector
from cegis.support import limits
from cegis.support.types import ArrayModule, Document, Tensor


class _Fields(KindFields):
    normals: list[Vector] = Field(min_length=1, max_length=limits.PLANES, fail_fast=True)
    offsets: list[Number] = Field(max_length=limits.PLANES, fail_fast=True)


@dataclass(frozen=True, eq=False)
class Planes:
    kind: ClassVar[str] = "planes"
    is_periodic: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False
    normals: Tensor
    offsets: Tensor

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return algebra.network(Network.affine(self.normals, -self.offsets), x)

    def directions(self, xp: ArrayModule) -> Tensor:
        return self.normals

    def to_document(self) -> Document:
        arrays = {"normals": self.normals.tolist(), "offsets": self.offsets.tolist()}
        return {"kind": self.kind, **arrays}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        file = stored.fields(_Fields)
        offsets = stored.vector("offsets", file.offsets, len(file.normals), "for each normal")
        return cls(stored.rows("normals", file.normals), offsets)
