"""The paper's barrier and controller: multilayer perceptrons. Their stored form has no `kind`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from cegis.candidate.qp import Law
from cegis.candidate.stored import Matrix, NetworkFields, Stored
from cegis.problem.algebra import Algebra, Value
from cegis.problem.network import Network
from cegis.support.types import ArrayModule, Document, Tensor


@dataclass(frozen=True, eq=False)
class NetworkBarrier:
    kind: ClassVar[str] = "network"
    network: Network

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return algebra.network(self.network, x)

    def directions(self, xp: ArrayModule) -> Tensor:
        return self.network.layers[0][0]

    def to_document(self) -> Document:
        return self.network.to_document()

    @classmethod
    def read(cls, stored: Stored) -> Self:
        return cls(stored.network(stored.fields(NetworkFields), 1))


class _ControllerFields(NetworkFields):
    Q: Matrix


@dataclass(frozen=True, eq=False)
class NetworkController:
    kind: ClassVar[str] = "network"
    network: Network  # gives c(x)
    cost: Tensor
    law: Law

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return algebra.network(self.network, x)

    def to_document(self) -> Document:
        return self.network.to_document() | {"Q": self.cost.tolist()}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        file = stored.fields(_ControllerFields)
        return cls(stored.network(file, len(stored.model.inputs)), *stored.cost(file.Q))
