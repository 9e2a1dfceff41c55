"""A problem as a graph: its boxes, its two sets, its input constraints and one step."""

import random
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol

from flint import arb, fmpq

from .document import Document, Json, require_known
from .extensions import extension
from .graph import Condition, all_of, any_of
from .intervals import Interval, Range, compare_with_zero
from .scope import Scope
from .taylor import M

if TYPE_CHECKING:
    from .flow import Flow

CORNERS = 6  # that are tried before exact algebra is spent on a face


class ExactStep(Protocol):
    """What `exact.py` adds to a system whose integrator is `exact`."""

    flow: "Flow"
    substeps: int
    end: list[int]
    sags: list[fmpq]
    closed_seams: list[int]

    def violation(self, unsafe: Condition, assume: Condition) -> Condition: ...

    def crossing(self) -> Condition: ...


class InputMap(Protocol):
    """What `actuator.py` adds to a system whose inputs have other limits than a polytope."""

    half_gaps: list[fmpq]
    stuck: list[Condition]
    named: set[int]  # the variables of its limits
    is_in_unsafe: bool  # whether some of them are written there

    def ranges(self, seen: Sequence[Range], command: Sequence[Range]) -> list[Range]: ...

    def around(self, state: Sequence[Range], command: Sequence[Range]) -> list[Range]: ...

    def models(self, seen: Sequence[M], command: Sequence[M]) -> list[M] | None: ...

    def with_feedback(self, seen: Sequence[M], command: Sequence[M]) -> list[M] | None: ...

    def spares(
        self, highest: Callable, states: Sequence[Interval], commands: Sequence[Interval]
    ) -> bool: ...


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

    def __init__(self, problem: Document, substeps: int = 0) -> None:
        """Any number of `substeps` gives true bounds on an exact flow. With 0 it is chosen."""
        require_known(problem, "problem", "certificate.problem")
        self.problem, self.scope = problem, Scope(problem)
        self.graph, boxes = self.scope.graph, self.scope.boxes
        states = list(boxes[0])
        self.values: dict[int, list[int]] = {}  # for each discrete input, rising
        ends = [[self._range(*entry) for entry in box.items()] for box in boxes]
        self.ends = [pair for box in ends for pair in box]
        self.states, self.disturbances, self.inputs = (
            Limits([(self.value(a), self.value(b)) for a, b in box]) for box in ends
        )
        self.periodic = sorted({states.index(name) for name in problem.get("periodic") or ()})
        self.exact: ExactStep | None = None
        errors = self.scope.equations(problem.get("measurement_error") or {}, states)
        self.errors = {
            i: self.value(node) for i, node in errors.items() if self.graph.rational(node) != 0
        }
        self.error_nodes = errors
        if any(size.low < 0 for size in self.errors.values()):
            raise ValueError("a measurement error is negative")
        self.unwrapped = self._step(problem["dynamics"], states, substeps)
        self.next_state = [self.wrapped(*place) for place in enumerate(self.unwrapped)]
        self.step_nodes = self.graph.needed_by([*self.next_state, *self.unwrapped])
        self.wrapped_states = [self.wrapped(axis, axis) for axis in range(len(states))]
        self.actuator: InputMap | None = None
        self.plain_constraints = list(problem.get("input_constraints") or ())
        self._read_sets(problem)
        sizes = [(Interval(-x.high, -x.low), x) for x in self.errors.values()]
        self.noise = Limits(self.disturbances.ends + sizes)  # and then the measurement errors
        self.input_constraints: list[tuple[list[fmpq], Interval]] = []  # row . input <= bound
        if sources := self.plain_constraints:
            self.input_constraints = extension("linear:input_constraints")(self.scope, sources)

    def _range(self, name: str, given: Json) -> tuple[int, int]:
        if not isinstance(given, Mapping):
            low, high = map(self._constant, given)
            return low, high
        if not isinstance(given["values"], list):
            raise ValueError("`values` must be a list")
        values = sorted(map(self._constant, given["values"]), key=self.value)
        steps = list(pairwise(map(self.value, values)))
        if not (steps and all(a.high < b.low for a, b in steps)):
            raise ValueError("an input needs two values or more, which all differ")
        self.values[self.scope.parse(name).expression()] = values
        return values[0], values[-1]

    def _is_polytope(self) -> bool:
        try:
            if self.plain_constraints:
                extension("linear:input_constraints")(self.scope, self.plain_constraints)
        except ValueError:
            return False
        return True

    def _read_sets(self, problem: Document) -> None:
        """At a sample, only an assumed state counts as `unsafe`. Between samples, any does."""
        box, sets = self.ends[: len(self.states.ends)], {}
        defaults = {"safe": any_of(), "unsafe": any_of(), "assume": all_of(), "goal": all_of()}
        for key, absent in defaults.items():
            text = problem.get(key)
            sets[key] = absent if text is None else self.scope.parse(text).condition()
            if key == "unsafe" and self.inputs.ends:
                named = self.graph.variables_in(sets[key].nodes())
                if self.values or max(named, default=0) >= len(box) or not self._is_polytope():
                    sets[key] = extension("actuator:read_limits")(self, sets[key])
            if max(self.graph.variables_in(sets[key].nodes()), default=0) >= len(box):
                raise ValueError(f"the {key} set may depend on the states only")
        if problem.get("goal") is not None:
            sets["off goal"] = all_of(Condition("not", (sets["goal"],)), sets["assume"])
        if self.exact:
            sets["unsafe at any time"] = sets["unsafe"]
            sets["crossing"] = self.exact.crossing()
            sets["between"] = self.exact.violation(sets["unsafe"], sets["assume"])
        self.assumes = problem.get("assume") is not None
        if self.assumes:
            sets["unsafe"] = all_of(sets["unsafe"], sets["assume"])
            if rest := extension("faces:not_implied")(
                self.graph, sets["assume"], sets["safe"], box
            ):
                sets["unassumed"] = all_of(sets["safe"], Condition("not", (all_of(*rest),)))
        self.sets = sets
        self.set_nodes = {key: self.graph.needed_by(s.nodes()) for key, s in sets.items()}

    @cached_property
    def free_faces(self) -> set[tuple[int, int]]:
        """The side and the state of each face that a step is wrapped at, or never crosses, or
        crosses only by breaking the assumption. `box` needs no bound there."""
        box = self.ends[: len(self.states.ends)]
        free = {(side, axis) for side in (0, 1) for axis in self.periodic}
        if self.assumes:
            free |= extension("faces:unassumed_faces")(self.graph, self.sets["assume"], box)
        for axis, node in enumerate(self.next_state):
            # The step of an exact flow has error terms, of which algebra can show nothing.
            if not self.exact or axis in self.updates or node == axis:
                free |= {
                    (side, axis)
                    for side in (0, 1)
                    if (side, axis) not in free
                    and not self._is_crossed(side, axis)
                    and extension("faces:is_kept")(self.graph, node, side, axis, self.ends)
                }
        return free

    def _is_crossed(self, side: int, axis: int) -> bool:
        """From one of a few corners. These samples can only deny that a face is free."""
        rng, node, face = random.Random(0), self.next_state[axis], self.states.outer[axis][side]
        for _ in range(CORNERS):
            ends = (e[side if i == axis else rng.randrange(2)] for i, e in enumerate(self.ends))
            x = self.graph.ranges(self.graph.needed_by([node]), list(map(self.value, ends)))[node]
            if isinstance(x, Interval) and (x.low > face if side else x.high < face):
                return True
        return False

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

    def wrapping(self, state: Sequence[M]) -> Sequence[M] | None:
        nodes = self.graph.needed_by(self.wrapped_states)
        return (
            state[0].of_graph(self.graph, nodes, self.wrapped_states, state)
            if self.periodic
            else state
        )

    def measured(self, state: Sequence[M], repeats: bool) -> Sequence[M] | None:
        """With any error. A controller that `repeats` with the angles needs no wrapping."""
        seen = [
            x.shift(arb(0, self.errors[i].ball())) if i in self.errors else x
            for i, x in enumerate(state)
        ]
        if repeats or not self.errors.keys() & set(self.periodic):
            return seen
        wrapped = self.wrapping(seen)
        return wrapped and [(wrapped if i in self.errors else seen)[i] for i in range(len(seen))]

    def is_in(self, name: str, state: Sequence[Range]) -> bool | None:
        """Whether all (True) or none (False) of these states are in the set of that name."""
        values = self.graph.ranges(self.set_nodes[name], state)
        return self.sets[name].truth(lambda symbol, node: compare_with_zero(symbol, values[node]))

    def step(self, variables: Sequence[Range]) -> list[Range]:
        values = self.graph.ranges(self.step_nodes, variables)
        return [values[node] for node in self.next_state]

    def _constant(self, source: str | float) -> int:
        self.value(node := self.scope.parse(source).expression())
        return node

    def value(self, node: int) -> Interval:
        if not isinstance(value := self.graph.constants.get(node), Interval):
            raise ValueError("a limit is not a well-defined constant")
        return value

    def _step(self, dynamics: Document, states: list[str], substeps: int) -> list[int]:
        """States with a `next` are held while the others flow."""
        rates, updates = (
            self.scope.equations(dynamics.get(key) or {}, states) for key in ("derivative", "next")
        )
        if sorted([*rates, *updates]) != list(range(len(states))):
            raise ValueError("there must be one equation for each state, and no other")
        self.rates = rates
        self.updates, integrator = dict(updates), dynamics.get("integrator") or "rk4"
        if rates:
            self.dt = self.scope.parse(dynamics["dt"]).expression()
            if integrator == "exact":
                exact: ExactStep = extension("exact:ExactStep")(self, rates, substeps)
                self.exact, flowed = exact, exact.end
            else:
                flowed = self.integrated(integrator, rates, list(rates), self.dt)
            updates |= dict(zip(rates, flowed, strict=True))
        return [updates[axis] for axis in range(len(states))]

    def integrated(
        self, integrator: str, rates: Mapping[int, int], state: list[int], dt: int
    ) -> list[int]:
        """One step of Euler's method, or of the classical Runge-Kutta method."""
        graph = self.graph

        def advance(start: Sequence[int], slopes: Sequence[int], divisor: int) -> list[int]:
            time = graph.apply("/", dt, graph.number(divisor))
            moves = [graph.apply("*", time, slope) for slope in slopes]
            return [graph.apply("+", *pair) for pair in zip(start, moves, strict=True)]

        def slopes_at(point: Sequence[int]) -> list[int]:
            return graph.substitute(list(rates.values()), dict(zip(rates, point, strict=True)))

        stages = [slopes_at(state)]
        if integrator == "euler":
            return advance(state, stages[0], 1)
        for divisor in (2, 2, 1):
            stages.append(slopes_at(advance(state, stages[-1], divisor)))
        for slopes, divisor in zip(stages, (6, 3, 3, 6), strict=True):
            state = advance(state, slopes, divisor)
        return state
