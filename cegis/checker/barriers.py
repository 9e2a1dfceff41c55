"""The kinds of barrier. Each gives h at a point, and a model of h over a cell."""

from collections.abc import Sequence
from typing import Protocol

from flint import arb

from .document import Document
from .extensions import extension
from .network import Network
from .system import System
from .taylor import M, Shares


class Barrier(Protocol):
    is_periodic: bool  # then it may be taken at a step's end before that is wrapped

    def at(self, point: Sequence[arb]) -> arb: ...

    def over(self, state: Sequence[M]) -> tuple[M, Shares]:
        """Besides the model, a row that shares out its remainder among the axes."""


class Neural:
    def __init__(self, description: Document, system: System) -> None:
        self.network = Network(description, len(system.states.ends), 1, system.angles)
        self.is_periodic = bool(self.network.angles)

    def at(self, point: Sequence[arb]) -> arb:
        return self.network.at(point)[0]

    def over(self, state: Sequence[M]) -> tuple[M, Shares]:
        (model,), shares = self.network.over(state)
        return model, shares


KINDS = {
    "network": "barriers:Neural",
    "quadratic": "algebraic:Quadratic",
    "planes": "algebraic:Planes",
    "maximum": "algebraic:Combined",
    "sum": "algebraic:Combined",
    "formula": "formula:Formula",
}


def read_barrier(description: Document, system: System) -> Barrier:
    if description.get("kind") == "cone":
        raise ValueError("a cone is proven only together with backup.rest")
    return extension(KINDS[description.get("kind", "network")])(description, system)
