"""What a kind of barrier or of controller provides. `kinds.py` lists them.

A kind is a frozen dataclass of arrays and of other kinds, so JAX can take it as an argument.
It is written once against `Algebra`, and so runs in the learner, the prover, the filter and C.
"""

from collections.abc import Sequence
from typing import ClassVar, Protocol

from cegis.arithmetic.algebra import Algebra, Value
from cegis.support.types import ArrayModule, Document, Tensor

STATIC = {"static": True}  # marks a field that holds no arrays


class Barrier(Protocol):
    kind: ClassVar[str]

    @property
    def is_periodic(self) -> bool:
        """Whether it repeats with the problem's angles, so that a step need not be wrapped."""

    @property
    def has_jumps(self) -> bool: ...

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        """h(x) is the largest of these. Bounds are tighter on each than on their maximum."""

    def directions(self, xp: ArrayModule) -> Tensor:
        """Rows along which h varies. They only choose where a cell is split."""

    def to_document(self) -> Document: ...


def barrier_height(algebra: Algebra[Value], barrier: Barrier, x: Sequence[Value]) -> Value:
    return algebra.largest(barrier.pieces(algebra, x))
