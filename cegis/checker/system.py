"""A problem as a graph: its boxes, its two sets, its input constraints and one step."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from flint import arb, fmpq

from . import faces, linear
from .graph import Condition
from .intervals import Interval, Range, compare_with_zero
from .models import AnyModel
from .scope import Scope

KEYS = {"states", "disturbances", "inputs", "input_constraints", "parameters", "definitions"}
KEYS |= {"dynamics", "safe", "unsafe", "name", "format", "settings", "periodic", "assume"}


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
        self.problem, self.scope = problem, Scope(problem)
        self.graph, boxes = self.scope.graph, self.scope.boxes
        states = list(boxes[0])
        ends = [[(self._constant(a), self._constant(b)) for a, b in box.values()] for box in boxes]
        self.ends = [pair for box in ends for pair in box]
        self.states, self.disturbances, self.inputs = (
            Limits([(self._value(a), self._value(b)) for a, b in box]) for box in ends
        )
        self.periodic = sorted({states.index(name) for name in problem.get("periodic") or ()})
        self.unwrapped = self._step(problem["dynamics"], states)
        self.next_state = [self.wrapped(*place) for place in enumerate(self.unwrapped)]
        self.step_nodes = self.graph.needed_by([*self.next_state, *self.unwrapped])
        self._wrapped_states = [self.wrapped(axis, axis) for axis in range(len(states))]
        self._read_sets(problem)
        self.input_constraints = self._constraints(problem.get("input_constraints") or ())

    def _read_sets(self, problem: Mapping[str, Any]) -> None:
        """Only assumed states count as `unsafe`. No state may be in `unassumed`."""
        box, sets = self.ends[: len(self.states.ends)], {}
        for key, empty in (("safe", "or"), ("unsafe", "or"), ("assume", "and")):
            text = problem.get(key)
            sets[key] = Condition(empty, ()) if text is None else self.scope.parse(text).condition()
            if max(self.graph.variables_in(sets[key].nodes()), default=0) >= len(box):
                raise ValueError("the safe and unsafe sets may depend on the states only")
        self.assumes = problem.get("assume") is not None
        if self.assumes:
            sets["unsafe"] = Condition("and", (sets["unsafe"], sets["assume"]))
            if rest := faces.not_implied(self.graph, sets["assume"], sets["safe"], box):
                broken = Condition("not", (Condition("and", tuple(rest)),))
                sets["unassumed"] = Condition("and", (sets["safe"], broken))
        self.sets = sets
        self.set_nodes = {key: self.graph.needed_by(s.nodes()) for key, s in sets.items()}

    @cached_property
    def free_faces(self) -> set[tuple[int, int]]:
        """The side and the state of each face that a step is wrapped at, or never crosses, or
        crosses only by breaking the assumption."""
        box = self.ends[: len(self.states.ends)]
        free = {(side, axis) for side in (0, 1) for axis in self.periodic}
        free |= faces.unassumed_faces(self.graph, self.sets["assume"], box)
        rest = [(side, axis) for side in (0, 1) for axis in range(len(box))]
        kept = (
            f
            for f in rest
            if f not in free and faces.is_kept(self.graph, self.next_state[f[1]], *f, self.ends)
        )
        return free | set(kept)

    @cached_property
    def angles(self) -> list[tuple[int, arb, arb]]:
        """For each periodic state: its place, the middle of its range, and 2 pi over its period."""
        ends = {i: [end.ball() for end in self.states.ends[i]] for i in self.periodic}
        return [
            (i, (low + high) / 2, 2 * arb.pi() / (high - low)) for i, (low, high) in ends.items()
        ]

    def wrapped(self, axis: int, node: int) -> int:
        if axis not in self.periodic:
            return node
        apply, (low, high) = self.graph.apply, self.ends[axis]
        turns = apply("floor", apply("/", apply("-", node, low), period := apply("-", high, low)))
        return apply("-", node, apply("*", period, turns))

    def wrapping(self, state: Sequence[AnyModel]) -> Sequence[AnyModel] | None:
        nodes = self.graph.needed_by(self._wrapped_states)
        return (
            state[0].of_graph(self.graph, nodes, self._wrapped_states, state)
            if self.periodic
            else state
        )

    def is_in(self, name: str, state: Sequence[Range]) -> bool | None:
        """Whether all (True) or none (False) of these states are in the set of that name."""
        values = self.graph.ranges(self.set_nodes[name], state)
        return self.sets[name].truth(lambda symbol, node: compare_with_zero(symbol, values[node]))

    def step(self, variables: Sequence[Range]) -> list[Range]:
        values = self.graph.ranges(self.step_nodes, variables)
        return [values[node] for node in self.next_state]

    def _constant(self, source: str | float) -> int:
        self._value(node := self.scope.parse(source).expression())
        return node

    def _value(self, node: int) -> Interval:
        if not isinstance(value := self.graph.constants.get(node), Interval):
            raise ValueError("a limit is not a well-defined constant")
        return value

    def _step(self, dynamics: Mapping[str, Any], states: list[str]) -> list[int]:
        """States with a `next` are held while the others flow."""
        if unknown := sorted(set(dynamics) - {"next", "derivative", "dt", "integrator"}):
            raise ValueError(f"the dynamics have the unknown key {unknown[0]!r}")
        rates, updates = (
            self.scope.equations(dynamics.get(key) or {}, states) for key in ("derivative", "next")
        )
        if sorted([*rates, *updates]) != list(range(len(states))):
            raise ValueError("there must be one equation for each state, and no other")
        if rates:
            dt = self.scope.parse(dynamics["dt"]).expression()
            flowed = self._integrated(dynamics.get("integrator") or "rk4", rates, dt)
            updates |= dict(zip(rates, flowed, strict=True))
        return [updates[axis] for axis in range(len(states))]

    def _integrated(self, integrator: str, rates: Mapping[int, int], dt: int) -> list[int]:
        graph = self.graph

        def advance(start: Sequence[int], slopes: Sequence[int], divisor: int) -> list[int]:
            time = graph.apply("/", dt, graph.number(divisor))
            moves = [graph.apply("*", time, slope) for slope in slopes]
            return [graph.apply("+", *pair) for pair in zip(start, moves, strict=True)]

        state, stages = list(rates), [list(rates.values())]
        if integrator == "euler":
            return advance(state, stages[0], 1)
        if integrator != "rk4":
            raise ValueError(f"unknown integrator {integrator!r}")
        for divisor in (2, 2, 1):
            probe = advance(state, stages[-1], divisor)
            stages.append(graph.substitute(stages[0], dict(zip(rates, probe, strict=True))))
        for slopes, divisor in zip(stages, (6, 3, 3, 6), strict=True):
            state = advance(state, slopes, divisor)
        return state

    def _constraints(self, sources: Sequence[str]) -> list[tuple[list[fmpq], Interval]]:
        """Each as `row . input <= bound`, with the row exact."""
        inputs, found = [self.scope.names[name] for name in self.scope.boxes[2]], []
        for source in sources:
            for term in linear.conjuncts(self.scope.parse(source).condition()):
                rows = linear.inequalities(self.graph, term, inputs)
                if linear.is_strict(term):
                    raise ValueError(
                        "an input constraint must not be strict: the minimiser may not exist"
                    )
                offsets = [self._value(offset) for _, offset in rows]
                found += [
                    (row, Interval(-x.high, -x.low))
                    for (row, _), x in zip(rows, offsets, strict=True)
                ]
        if not inputs and any(bound.low < 0 for _, bound in found):
            raise ValueError("there are no inputs, and an input constraint may be false")
        return found
