"""Barriers that are made of others: a maximum, or a sum such as a quadratic plus a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Self

from pydantic import Field

from cegis.arithmetic.algebra import Algebra, Value
from cegis.candidate.protocols import Barrier
from cegis.candidate.stored import KindFields, Stored
from cegis.support import limits
from cegis.support.types import ArrayModule, Document, Tensor

_DEEPEST = 7  # keys on the way to a part: three levels of parts


class _Fields(KindFields):
    parts: list[dict] = Field(min_length=1, max_length=limits.PARTS, fail_fast=True)


@dataclass(frozen=True, eq=False)
class _Combined:
    kind: ClassVar[str]
    parts: tuple[Barrier, ...]

    @property
    def is_periodic(self) -> bool:
        return all(part.is_periodic for part in self.parts)

    @property
    def has_jumps(self) -> bool:
        return any(part.has_jumps for part in self.parts)

    def heights(self, algebra: Algebra[Value], x: Sequence[Value]) -> list[Value]:
        return [algebra.largest(part.pieces(algebra, x)) for part in self.parts]

    def directions(self, xp: ArrayModule) -> Tensor:
        return xp.concatenate([part.directions(xp) for part in self.parts])

    def to_document(self) -> Document:
        return {"kind": self.kind, "parts": [part.to_document() for part in self.parts]}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        if len(stored.place) >= _DEEPEST:
            raise stored.error("parts are nested too deeply. Merge some.")
        parts = enumerate(stored.fields(_Fields).parts)
        return cls(tuple(stored.read_barrier(stored.part(p, "parts", i)) for i, p in parts))


class Maximum(_Combined):
    kind = "maximum"

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return self.heights(algebra, x)


class Sum(_Combined):
    kind = "sum"

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return [reduce(algebra.add, self.heights(algebra, x))]
