"""The kinds of controller. Each gives the c(x) of `u'Qu / 2 + c'u`, at a point or over a cell."""

from collections.abc import Callable, Sequence
from typing import Protocol

from flint import arb

from .barriers import Description, require_keys
from .models import Model
from .network import Network
from .system import System


class Cost(Protocol):
    def at(self, point: Sequence[arb]) -> list[arb]: ...

    def over(self, inputs: Sequence[Model]) -> tuple[list[Model], object]: ...


class Linear:
    """c = -Q (gain x + offset + network(x)), so u is the allowed input nearest to that bracket."""

    def __init__(self, description: Description, system: System) -> None:
        states, inputs = len(system.states.ends), len(system.inputs.ends)
        require_keys(description, "gain", "offset", "network", "Q")
        q = [[-float(entry) for entry in row] for row in description["Q"]]
        self.feedback = Network.affine(description["gain"], description["offset"], states)
        self.weigh, added = Network.affine(q, [0.0] * inputs, inputs), description.get("network")
        self.network = None if added is None else Network(added, states, inputs, system.angles)
        if len(description["gain"]) != inputs or q != list(map(list, zip(*q, strict=True))):
            raise ValueError("a linear controller needs a row for each input, and a symmetric Q")

    def at(self, point: Sequence[arb]) -> list[arb]:
        wanted = self.feedback.at(point)
        if self.network:
            wanted = list(map(arb.__add__, wanted, self.network.at(point)))
        return self.weigh.at(wanted)

    def over(self, inputs: Sequence[Model]) -> tuple[list[Model], object]:
        wanted = self.feedback.over(inputs)[0]
        if self.network:
            wanted = list(map(Model.__add__, wanted, self.network.over(inputs)[0]))
        return self.weigh.over(wanted)


class Neural(Network):
    def __init__(self, description: Description, system: System) -> None:
        states, inputs = len(system.states.ends), len(system.inputs.ends)
        require_keys(description, "activation", "layers", "Q")
        super().__init__(description, states, inputs, system.angles)


KINDS: dict[str, Callable[[Description, System], Cost]] = {"network": Neural, "linear": Linear}


def read_cost(description: Description, system: System) -> Cost:
    if (kind := description.get("kind", "network")) not in KINDS:
        raise ValueError(f"unknown kind of controller {kind!r}")
    return KINDS[kind](description, system)
