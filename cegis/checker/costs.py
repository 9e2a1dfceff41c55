"""The kinds of controller. Each gives the c(x) of `u'Qu / 2 + c'u`, at a point or over a cell."""

from collections.abc import Callable, Sequence
from operator import add
from typing import Protocol

from flint import arb

from .calls import entries
from .document import Document
from .intervals import Gap, Interval, Range, bounded
from .models import AnyModel
from .network import Network
from .scope import Scope
from .system import System


class Cost(Protocol):
    matrix: Sequence[Sequence[float]]  # Q
    is_periodic: bool  # it repeats with the angles

    def at(self, point: Sequence[Interval]) -> list[arb] | Gap: ...

    def over(self, state: Sequence[AnyModel], ranges: Sequence[Interval]) -> list[AnyModel] | None:
        """None unless it is proven to be defined. `ranges` hold the states too."""


class Linear:
    """c = -Q (gain x + offset + network(x)), so u is the allowed input nearest to that bracket."""

    is_periodic = False

    def __init__(self, description: Document, system: System) -> None:
        states, inputs = len(system.states.ends), len(system.inputs.ends)
        self.matrix = description["Q"]
        q = [[-float(entry) for entry in row] for row in description["Q"]]
        self.feedback = Network.affine(description["gain"], description["offset"], states)
        self.weigh, added = Network.affine(q, [0.0] * inputs, inputs), description.get("network")
        self.network = None if added is None else Network(added, states, inputs, system.angles)
        if len(description["gain"]) != inputs or q != list(map(list, zip(*q, strict=True))):
            raise ValueError("a linear controller needs a row for each input, and a symmetric Q")

    def at(self, point: Sequence[Interval]) -> list[arb]:
        balls = [x.ball() for x in point]
        wanted = self.feedback.at(balls)
        if self.network:
            wanted = list(map(arb.__add__, wanted, self.network.at(balls)))
        return self.weigh.at(wanted)

    def over(self, state: Sequence[AnyModel], ranges: Sequence[Interval]) -> list[AnyModel]:
        wanted = self.feedback.over(state)[0]
        if self.network:
            wanted = list(map(add, wanted, self.network.over(state)[0]))
        return self.weigh.over(wanted)[0]


class Neural:
    def __init__(self, description: Document, system: System) -> None:
        states, inputs = len(system.states.ends), len(system.inputs.ends)
        self.network = Network(description, states, inputs, system.angles)
        self.matrix, self.is_periodic = description["Q"], bool(self.network.angles)

    def at(self, point: Sequence[Interval]) -> list[arb]:
        return self.network.at([x.ball() for x in point])

    def over(self, state: Sequence[AnyModel], ranges: Sequence[Interval]) -> list[AnyModel]:
        return self.network.over(state)[0]


class Policy:
    """c = -action(x, network(observation(x))) and Q = I, so u is the allowed input nearest."""

    is_periodic = False

    def __init__(self, description: Document, system: System) -> None:
        states, _, inputs = system.scope.boxes
        layers = description.get("network")
        outputs = len(layers["layers"][-1]["bias"]) if layers else 0
        scope = Scope({"states": states, "definitions": description.get("definitions")}, outputs)
        self.graph, seen = scope.graph, description.get("observation")
        self.seen = list(range(len(states))) if seen is None else entries(scope.array(seen))
        self.network = Network(layers, len(self.seen), outputs) if layers else None
        if layers:
            scope.declare("output", list(range(len(states), len(states) + outputs)))
        action, zero = scope.equations(description["action"], list(inputs)), self.graph.number(0)
        if len(action) != len(inputs):
            raise ValueError("there must be one action for each input")
        self.costs = [self.graph.apply("-", zero, node) for node in action.values()]
        self.before, self.after = map(self.graph.needed_by, (self.seen, self.costs))
        self.matrix: Sequence[Sequence[float]] = [[float(i == j) for j in inputs] for i in inputs]

    def at(self, point: Sequence[Interval]) -> list[arb] | Gap:
        outputs: list[Range] = []
        if self.network:
            if isinstance(seen := self._balls(self.before, self.seen, point), Gap):
                return seen
            outputs = list(map(bounded, self.network.at(seen)))
        return self._balls(self.after, self.costs, [*point, *outputs])

    def _balls(
        self, nodes: list[int], wanted: list[int], given: Sequence[Range]
    ) -> list[arb] | Gap:
        values = list(map(self.graph.ranges(nodes, given).__getitem__, wanted))
        gaps = [value for value in values if isinstance(value, Gap)]
        return gaps[0] if gaps else [x.ball() for x in values if isinstance(x, Interval)]

    def over(self, state: Sequence[AnyModel], ranges: Sequence[Interval]) -> list[AnyModel] | None:
        outputs: list[AnyModel] = []
        if self.network:
            if (
                seen := state[0].of_graph(self.graph, self.before, self.seen, state, ranges)
            ) is None:
                return None
            outputs = self.network.over(seen)[0]
        return state[0].of_graph(self.graph, self.after, self.costs, [*state, *outputs], ranges)


KINDS: dict[str, Callable[[Document, System], Cost]] = {
    "network": Neural,
    "linear": Linear,
    "policy": Policy,
}


def read_cost(description: Document, system: System) -> Cost:
    return KINDS[description.get("kind", "network")](description, system)
