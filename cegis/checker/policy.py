"""The controller of kind `policy`: formulas around a network, or formulas alone."""

from collections.abc import Sequence

from flint import arb

from .calls import entries
from .document import Document
from .intervals import Gap, Interval, Range, bounded
from .network import Network
from .scope import Scope
from .system import System
from .taylor import M


class Policy:
    """c = -action(x, head(network(observation(x)))) and Q = I: u is the allowed input nearest."""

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
            output = list(range(len(states), len(states) + outputs))
            if description.get("head") is not None:
                head = scope.apart({"raw": output})
                head.define(description["head"])
                output = entries(head.names["output"])
            scope.declare("output", output)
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

    def over(self, state: Sequence[M], ranges: Sequence[Interval]) -> list[M] | None:
        outputs: list[M] = []
        if self.network:
            if (
                seen := state[0].of_graph(self.graph, self.before, self.seen, state, ranges)
            ) is None:
                return None
            outputs = self.network.over(seen)[0]
        return state[0].of_graph(self.graph, self.after, self.costs, [*state, *outputs], ranges)
