"""A user's controller: expressions, perhaps around a network. Its action is projected onto U."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.network import Network
from cegis.arithmetic.program import Program
from cegis.candidate.protocols import STATIC
from cegis.candidate.stored import KindFields, NetworkFields, Stored
from cegis.language import wiring
from cegis.language.schema import Equations, Expressions
from cegis.support.types import Document, Tensor
from cegis.system.inputs import Projection


class _Fields(KindFields):
    definitions: dict[str, Expressions] = {}  # noqa: RUF012
    observation: Expressions | None = None
    network: dict | None = None
    head: dict[str, Expressions] | None = None
    action: Equations


@dataclass(frozen=True, eq=False)
class Policy:
    kind: ClassVar[str] = "policy"
    is_periodic: ClassVar[bool] = False
    network: Network | None
    cost: Tensor  # the identity
    law: Projection
    observation: Program | None = field(metadata=STATIC)
    head: Program | None = field(metadata=STATIC)  # from the network's outputs to `output`
    action: Program = field(metadata=STATIC)
    texts: str = field(metadata=STATIC)  # as JSON

    @property
    def has_jumps(self) -> bool:
        return any(p.has_jumps for p in (self.observation, self.head, self.action) if p)

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        state, outputs = list(x), list[Value]()
        if self.network is not None:
            seen = self.observation.run(algebra, state) if self.observation else state
            outputs = list(algebra.network(self.network, seen))
            outputs = self.head.run(algebra, outputs) if self.head else outputs
        return list(map(algebra.negate, self.action.run(algebra, state + outputs)))

    def to_document(self) -> Document:
        network = {"network": self.network.to_document()} if self.network else {}
        return {"kind": self.kind, **json.loads(self.texts), **network}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        file, model = stored.fields(_Fields), stored.model
        scope = stored.scope(
            file.model_dump(exclude={"kind", "network", "head"}, exclude_none=True)
        )
        seen, network, head, outputs = None, None, None, 0
        if file.observation is not None:
            if file.network is None:
                raise stored.error("there is no network to see it. Remove it.", "observation")
            seen = wiring.observation(scope, model, ("observation",))
        if file.network is not None:
            part = stored.part(file.network, "network")
            layers = part.fields(NetworkFields)
            outputs = len(layers.layers[-1].bias)
            network = part.network_between(
                layers, len(seen.outputs if seen else model.states), outputs
            )
        if file.head is not None:
            if file.network is None:
                raise stored.error("there is no network before it. Remove it.", "head")
            head, texts = wiring.head(file.head, outputs, scope.source)
            scope.document["head"], outputs = texts, len(head.outputs)
        action = wiring.action(scope, model, ("action",), outputs)
        kept = json.dumps({key: value for key, value in scope.document.items() if value})
        return cls(
            network, *stored.cost(np.eye(len(model.inputs)).tolist()), seen, head, action, kept
        )
