"""What a kind of barrier or of controller provides. `kinds.py` lists them.

A kind is a frozen dataclass of arrays and of other kinds, so JAX can take it as an argument.
It is written once against `Algebra`, and so runs in the learner, the prover, the filter and C.
"""

from collections.abc import Sequence
from typing import ClassVar, Protocol

from cegis.arithmetic.algebra import Algebra, Value
from cegis.support.types import ArrayModule, Document, Tensor
from cegis.system.qp import Law

STATIC = {"static": True}  # marks a field that holds no arrays


class Barrier(Protocol):
    kind: ClassVar[str]

    @property
    def is_periodic(self) -> bool:
        """Whether it repeats with the problem's angles, so that a step need not be wrapped."""

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        """h(x) is the largest of these. Bounds are tighter on each than on their maximum."""

    def directions(self, xp: ArrayModule) -> Tensor:
        """Rows along which h varies. They only choose where a cell is split."""

    def to_document(self) -> Document: ...


class Controller(Protocol):
    """The input is the minimiser of `u'Qu/2 + c(x)'u` over the input set."""

    kind: ClassVar[str]

    @property
    def cost(self) -> Tensor:
        """Q."""

    @property
    def law(self) -> Law:
        """That minimiser as a function of c."""

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        """c(x)."""

    def to_document(self) -> Document: ...
