"""The kinds of controller. Each gives the c(x) of `u'Qu / 2 + c'u`, at a point or over a cell."""

from collections.abc import Sequence
from typing import Protocol

from flint import arb

from .document import Document
from .extensions import extension
from .intervals import Gap, Interval
from .network import Network
from .system import System
from .taylor import M


class Cost(Protocol):
    matrix: Sequence[Sequence[float]]  # Q
    is_periodic: bool  # it repeats with the angles

    def at(self, point: Sequence[Interval]) -> list[arb] | Gap: ...

    def over(self, state: Sequence[M], ranges: Sequence[Interval]) -> list[M] | None:
        """None unless it is proven to be defined. `ranges` hold the states too."""


class Neural:
    def __init__(self, description: Document, system: System) -> None:
        states, inputs = len(system.states.ends), len(system.inputs.ends)
        self.network = Network(description, states, inputs, system.angles)
        self.matrix, self.is_periodic = description["Q"], bool(self.network.angles)

    def at(self, point: Sequence[Interval]) -> list[arb]:
        return self.network.at([x.ball() for x in point])

    def over(self, state: Sequence[M], ranges: Sequence[Interval]) -> list[M]:
        return self.network.over(state)[0]


KINDS = {"network": "costs:Neural", "linear": "gains:Linear", "policy": "policy:Policy"}


def read_cost(description: Document, system: System) -> Cost:
    return extension(KINDS[description.get("kind", "network")])(description, system)
