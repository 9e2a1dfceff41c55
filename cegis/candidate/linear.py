"""Saturated linear feedback: `gain x + offset`, perhaps plus a network, projected in Q's norm."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.network import Network
from cegis.candidate.protocols import STATIC
from cegis.candidate.stored import KindFields, Matrix, NetworkFields, Stored, Vector
from cegis.support.types import Document, Tensor
from cegis.system.features import Features, applied
from cegis.system.inputs import Projection


class _Fields(KindFields):
    gain: Matrix
    offset: Vector
    network: dict | None = None
    Q: Matrix


@dataclass(frozen=True, eq=False)
class LinearController:
    kind: ClassVar[str] = "linear"
    is_periodic: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False
    gain: Tensor
    offset: Tensor
    network: Network | None
    cost: Tensor  # exactly symmetric
    law: Projection
    features: Features | None = field(default=None, metadata=STATIC)  # of the network

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        """With c = -Q v, the minimiser is the allowed input nearest to v."""
        wanted = algebra.network(Network.affine(self.gain, self.offset), x)
        if self.network is not None:
            wanted = list(
                map(algebra.add, wanted, applied(self.network, self.features, algebra, x))
            )
        return algebra.network(Network.affine(-self.cost, 0 * self.offset), wanted)

    def to_document(self) -> Document:
        added = {"network": self.network.to_document()} if self.network else {}
        arrays = {"gain": self.gain.tolist(), "offset": self.offset.tolist()}
        return {"kind": self.kind, **arrays, **added, "Q": self.cost.tolist()}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        file, inputs, network = stored.fields(_Fields), len(stored.model.inputs), None
        if file.network is not None:
            part = stored.part(file.network, "network")
            network = part.network(part.fields(NetworkFields), inputs)
        cost, law = stored.cost(file.Q)
        if (cost != cost.T).any():
            raise stored.error("it is not symmetric. Make Q[i][j] equal to Q[j][i].", "Q")
        offset = stored.vector("offset", file.offset, inputs, "for each input")
        gain = stored.rows("gain", file.gain, inputs)
        return cls(gain, offset, network, cost, law, stored.features(network) if network else None)
