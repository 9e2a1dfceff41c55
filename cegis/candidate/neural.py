"""The paper's barrier and controller: multilayer perceptrons. Their stored form has no `kind`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.network import Network
from cegis.candidate.protocols import STATIC
from cegis.candidate.stored import Matrix, NetworkFields, Stored
from cegis.support.types import ArrayModule, Document, Tensor
from cegis.system.features import Features, applied
from cegis.system.inputs import Projection


@dataclass(frozen=True, eq=False)
class NetworkBarrier:
    kind: ClassVar[str] = "network"
    has_jumps: ClassVar[bool] = False
    network: Network
    features: Features | None = field(default=None, metadata=STATIC)

    @property
    def is_periodic(self) -> bool:
        return self.features is not None

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return applied(self.network, self.features, algebra, x)

    def directions(self, xp: ArrayModule) -> Tensor:
        weight = self.network.layers[0][0]
        return xp.abs(weight) @ self.features.steepness if self.features else weight

    def to_document(self) -> Document:
        return self.network.to_document()

    @classmethod
    def read(cls, stored: Stored) -> Self:
        network = stored.network(stored.fields(NetworkFields), 1)
        return cls(network, stored.features(network))


class _ControllerFields(NetworkFields):
    Q: Matrix


@dataclass(frozen=True, eq=False)
class NetworkController:
    kind: ClassVar[str] = "network"
    has_jumps: ClassVar[bool] = False
    network: Network  # gives c(x)
    cost: Tensor
    law: Projection
    features: Features | None = field(default=None, metadata=STATIC)

    @property
    def is_periodic(self) -> bool:
        return self.features is not None

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return applied(self.network, self.features, algebra, x)

    def to_document(self) -> Document:
        return self.network.to_document() | {"Q": self.cost.tolist()}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        file = stored.fields(_ControllerFields)
        network = stored.network(file, len(stored.model.inputs))
        return cls(network, *stored.cost(file.Q), stored.features(network))
