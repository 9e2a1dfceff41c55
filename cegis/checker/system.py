"""A problem as a graph: its boxes, its two sets, its input constraints and one step."""

from collections.abc import Mapping, Sequence
from typing import Any

from flint import fmpq

from .expressions import COMPARISONS, Condition, Graph, Parser, compare_with_zero
from .intervals import Interval, Range

KEYS = {"states", "disturbances", "inputs", "input_constraints", "parameters", "definitions"}
KEYS |= {"dynamics", "safe", "unsafe", "name", "format", "settings"}


class Limits:
    """A box. Its ends may be irrational, so each is known only to lie in an interval."""

    def __init__(self, ends: list[tuple[Interval, Interval]]) -> None:
        if not all(low.high <= high.low for low, high in ends):
            raise ValueError("a lower limit may be above its upper limit")
        self.ends = ends
        self.outer = [Interval(low.low, high.high) for low, high in ends]
        self.inner = [Interval(low.high, high.low) for low, high in ends]

    def contain(self, values: Sequence[Range]) -> bool:
        return all(
            isinstance(value, Interval) and inner.low <= value.low and value.high <= inner.high
            for value, inner in zip(values, self.inner, strict=True)
        )

    def exclude(self, values: Sequence[Range]) -> bool:
        return any(
            isinstance(value, Interval) and (value.high < outer.low or value.low > outer.high)
            for value, outer in zip(values, self.outer, strict=True)
        )

    def trim(self, values: Sequence[Interval]) -> list[Interval]:
        return [
            Interval(max(value.low, outer.low), min(value.high, outer.high))
            for value, outer in zip(values, self.outer, strict=True)
        ]


class System:
    """The graph's variables are the states, then the disturbances, then the inputs."""

    def __init__(self, problem: Mapping[str, Any]) -> None:
        if unknown := sorted(set(problem) - KEYS):
            raise ValueError(f"the problem has the unknown key {unknown[0]!r}")
        boxes = [problem.get(key) or {} for key in ("states", "disturbances", "inputs")]
        variables = [name for box in boxes for name in box]
        self.graph = Graph(len(variables))
        self._names: dict[str, int] = {}
        for node, name in enumerate(variables):
            self._declare(name, node)
        for section in ("parameters", "definitions"):
            for name, source in (problem.get(section) or {}).items():
                self._declare(name, self._parse(source).expression())
        self.states, self.disturbances, self.inputs = (
            Limits([(self._constant(low), self._constant(high)) for low, high in box.values()])
            for box in boxes
        )
        self.next_state = self._step(problem["dynamics"], list(boxes[0]))
        self.step_nodes = self.graph.needed_by(self.next_state)
        self.sets = {key: self._set(problem.get(key)) for key in ("safe", "unsafe")}
        self.set_nodes = {key: self.graph.needed_by(s.nodes()) for key, s in self.sets.items()}
        for nodes in self.set_nodes.values():
            if any(len(boxes[0]) <= node < len(variables) for node in nodes):
                raise ValueError("the safe and unsafe sets may depend on the states only")
        input_nodes = [self._names[name] for name in boxes[2]]
        self.input_constraints = [
            self._linear(node, input_nodes)
            for source in problem.get("input_constraints") or ()
            for node in self._inequalities(self._parse(source).condition())
        ]
        if not input_nodes and any(bound.low < 0 for _, bound in self.input_constraints):
            raise ValueError("there are no inputs, and an input constraint may be false")

    def is_in(self, name: str, state: Sequence[Range]) -> bool | None:
        """Whether all (True) or none (False) of these states are in the safe or unsafe set."""
        values = self.graph.ranges(self.set_nodes[name], state)
        return self.sets[name].truth(lambda symbol, node: compare_with_zero(symbol, values[node]))

    def step(self, variables: Sequence[Range]) -> list[Range]:
        values = self.graph.ranges(self.step_nodes, variables)
        return [values[node] for node in self.next_state]

    def _declare(self, name: str, node: int) -> None:
        if not name.isidentifier():
            raise ValueError(f"{name!r} is not a name")
        if name in self._names or name == "pi":
            raise ValueError(f"the name {name!r} has two meanings")
        self._names[name] = node

    def _parse(self, source: str | float) -> Parser:
        return Parser(self.graph, self._names, source)

    def _set(self, source: str | None) -> Condition:
        return Condition("or", ()) if source is None else self._parse(source).condition()

    def _constant(self, source: str | float) -> Interval:
        value = self.graph.constants.get(self._parse(source).expression())
        if not isinstance(value, Interval):
            raise ValueError(f"{source!r} is not a well-defined constant")
        return value

    def _step(self, dynamics: Mapping[str, Any], states: list[str]) -> list[int]:
        if unknown := sorted(set(dynamics) - {"next", "derivative", "dt", "integrator"}):
            raise ValueError(f"the dynamics have the unknown key {unknown[0]!r}")
        if set(dynamics.get("next") or dynamics["derivative"]) != set(states):
            raise ValueError("there must be one equation for each state, and no other")
        if dynamics.get("next"):
            return [self._parse(dynamics["next"][name]).expression() for name in states]
        graph = self.graph
        dt = self._parse(dynamics["dt"]).expression()

        def advance(start: Sequence[int], slopes: Sequence[int], divisor: int) -> list[int]:
            time = graph.apply("/", dt, graph.number(divisor))
            moves = [graph.apply("*", time, slope) for slope in slopes]
            return [graph.apply("+", *pair) for pair in zip(start, moves, strict=True)]

        state = list(range(len(states)))
        stages = [[self._parse(dynamics["derivative"][name]).expression() for name in states]]
        integrator = dynamics.get("integrator") or "rk4"
        if integrator == "euler":
            return advance(state, stages[0], 1)
        if integrator != "rk4":
            raise ValueError(f"unknown integrator {integrator!r}")
        for divisor in (2, 2, 1):
            probe = advance(state, stages[-1], divisor)
            stages.append(graph.substitute(stages[0], dict(enumerate(probe))))
        for slopes, divisor in zip(stages, (6, 3, 3, 6), strict=True):
            state = advance(state, slopes, divisor)
        return state

    def _linear(self, output: int, inputs: list[int]) -> tuple[list[fmpq], Interval]:
        """Rewrites `output <= 0` as `row . input <= bound`, with the row exact."""
        graph, zero = self.graph, self.graph.number(0)
        rows = {node: [graph.number(int(node == other)) for other in inputs] for node in inputs}
        for node in graph.needed_by([output]):
            operation, arguments = graph.operations.get(node, ("", ()))
            if node in graph.constants:
                rows[node] = [zero] * len(inputs)
            elif operation in ("+", "-"):
                pairs = zip(rows[arguments[0]], rows[arguments[1]], strict=True)
                rows[node] = [graph.apply(operation, *pair) for pair in pairs]
            elif operation == "*" and any(a in graph.constants for a in arguments):
                term, factor = sorted(arguments, key=graph.constants.__contains__)
                rows[node] = [graph.apply("*", factor, entry) for entry in rows[term]]
            elif operation == "power" and graph.constants[arguments[1]] in ((0, 0), (1, 1)):
                rows[node] = [graph.apply("*", arguments[1], x) for x in rows[arguments[0]]]
            elif node not in inputs:
                raise ValueError("an input constraint is not linear in the inputs")
        offset = graph.constants[graph.substitute([output], dict.fromkeys(inputs, zero))[0]]
        entries = [graph.constants[entry] for entry in rows[output]]
        row = [x.low for x in entries if isinstance(x, Interval) and x.low == x.high]
        if len(row) < len(inputs) or not isinstance(offset, Interval):
            raise ValueError("an input constraint needs rational coefficients and a defined bound")
        return row, Interval(-offset.high, -offset.low)

    def _inequalities(self, condition: Condition, negated: bool = False) -> list[int]:
        """Nodes that are all <= 0 just where the condition holds, or if `negated` does not."""
        operation, parts = condition
        if operation == "not":
            return self._inequalities(parts[0], not negated)
        if operation == ("or" if negated else "and"):
            return [node for part in parts for node in self._inequalities(part, negated)]
        if operation not in COMPARISONS:
            raise ValueError("an input constraint must be an inequality")
        if operation == ("<=" if negated else "<"):
            raise ValueError("an input constraint must not be strict: the minimiser may not exist")
        return [self.graph.apply("-", self.graph.number(0), parts[0]) if negated else parts[0]]
