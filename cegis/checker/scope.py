"""A problem's names, as nodes of a graph."""

from collections.abc import Mapping, Sequence
from copy import copy

from .calls import Array, entries, shape
from .document import Document, Json
from .expressions import Parser
from .graph import Graph
from .intervals import Interval


class Scope:
    """The graph's variables are the states, the disturbances, the inputs, and `spare` more."""

    def __init__(self, problem: Document, spare: int = 0) -> None:
        self.boxes = [problem.get(key) or {} for key in ("states", "disturbances", "inputs")]
        variables = [name for box in self.boxes for name in box]
        self.graph, self.first_spare = Graph(len(variables) + spare), len(variables)
        self.names: dict[str, Array] = {}
        for node, name in enumerate(variables):
            self.declare(name, node)
        self.define(problem.get("parameters") or {})
        # A live parameter may be any number of its range, so each claim holds for all of them.
        for name, ends in (problem.get("live") or {}).items():
            low, high = (self.graph.constants.get(self.parse(end).expression()) for end in ends)
            if not (
                isinstance(low, Interval) and isinstance(high, Interval) and low.low < high.high
            ):
                raise ValueError(f"the range of {name!r} is not a constant one")
            self.declare(name, node := self.graph.anything(low.low, high.high))
            self.graph.live.add(node)
        self.define(problem.get("definitions") or {})

    def apart(self, names: Mapping[str, Array]) -> "Scope":
        """On the same graph, but knowing only these names."""
        other = copy(self)
        other.names = dict(names)
        return other

    def declare(self, name: str, value: Array) -> None:
        if not name.isidentifier():
            raise ValueError(f"{name!r} is not a name")
        if name in self.names or name == "pi":
            raise ValueError(f"the name {name!r} has two meanings")
        self.names[name] = value

    def define(self, definitions: Document) -> None:
        for name, source in definitions.items():
            self.declare(name, self.array(source))

    def parse(self, source: str | float) -> Parser:
        return Parser(self.graph, self.names, source)

    def array(self, source: Json) -> Array:
        return (
            list(map(self.array, source))
            if isinstance(source, list)
            else self.parse(source).array()
        )

    def equations(self, source: Json, names: Sequence[str]) -> dict[int, int]:
        """By the place of each name, from a dict for some of them or one vector for all."""
        if isinstance(source, Mapping):
            if not set(source) <= set(names):
                raise ValueError("there must be one equation for each name, and no other")
            given = ((i, source[name]) for i, name in enumerate(names) if name in source)
            return {place: self.parse(text).expression() for place, text in given}
        if len(shape(vector := self.array(source))) > 1 or len(entries(vector)) != len(names):
            raise ValueError(f"a vector of {len(names)} is expected")
        return dict(enumerate(entries(vector)))
