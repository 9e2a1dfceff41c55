"""A problem as a graph: its boxes, its two sets, its input constraints and one step."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from flint import arb, fmpq

from . import faces, intervals, linear
from .flow import Flow
from .graph import Condition
from .intervals import Interval, Range, compare_with_zero, enclose
from .models import AnyModel
from .scope import Scope

KEYS = {"states", "disturbances", "inputs", "input_constraints", "parameters", "definitions"}
KEYS |= {"dynamics", "safe", "unsafe", "name", "format", "settings", "periodic", "assume"}
KEYS |= {"measurement_error"}
PIECES = 8  # of the step, at least, in which `between` is shown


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

    def __init__(self, problem: Mapping[str, Any], substeps: int = 0) -> None:
        """Any number of `substeps` gives true bounds on an exact flow. With 0 it is chosen."""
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
        self.flow: Flow | None = None
        self.substeps = substeps
        self.sags = [fmpq(0)] * len(states)  # of the true solution, from the chord of a step
        self.tube: list[list[int]] = []  # between them, these hold it at all times
        errors = self.scope.equations(problem.get("measurement_error") or {}, states)
        self.errors = {
            i: self._value(node) for i, node in errors.items() if self.graph.rational(node) != 0
        }
        if any(size.low < 0 for size in self.errors.values()):
            raise ValueError("a measurement error is negative")
        self.unwrapped = self._step(problem["dynamics"], states)
        self.next_state = [self.wrapped(*place) for place in enumerate(self.unwrapped)]
        self.step_nodes = self.graph.needed_by([*self.next_state, *self.unwrapped])
        self._wrapped_states = [self.wrapped(axis, axis) for axis in range(len(states))]
        self._read_sets(problem)
        sizes = [(Interval(-x.high, -x.low), x) for x in self.errors.values()]
        self.noise = Limits(self.disturbances.ends + sizes)  # and then the measurement errors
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
        if self.flow:
            sets["between"] = Condition("or", tuple(self._harm(sets, piece) for piece in self.tube))
        self.sets = sets
        self.set_nodes = {key: self.graph.needed_by(s.nodes()) for key, s in sets.items()}

    def _harm(self, sets: Mapping[str, Condition], state: Sequence[int]) -> Condition:
        """That this state is unsafe, or beyond a face where the promise does not simply end."""
        graph, box = self.graph, self.ends[: len(state)]
        free = faces.unassumed_faces(graph, sets["assume"], box)
        beyond = [
            Condition("<", (graph.apply("-", *((ends[1], node) if side else (node, ends[0]))),))
            for axis, (node, ends) in enumerate(zip(state, box, strict=True))
            for side in (0, 1)
            if node != axis and axis not in self.periodic and (side, axis) not in free
        ]
        wrapped = {axis: self.wrapped(axis, node) for axis, node in enumerate(state)}
        return Condition("or", (sets["unsafe"].substituted(graph, wrapped), *beyond))

    @cached_property
    def free_faces(self) -> set[tuple[int, int]]:
        """The side and the state of each face that a step is wrapped at, or never crosses, or
        crosses only by breaking the assumption."""
        box = self.ends[: len(self.states.ends)]
        free = {(side, axis) for side in (0, 1) for axis in self.periodic}
        free |= faces.unassumed_faces(self.graph, self.sets["assume"], box)
        rest = [(side, axis) for side in (0, 1) for axis in range(len(box))]
        rest = [
            face
            for face in rest
            if not self.flow or face[1] in self.updates or self.unwrapped[face[1]] == face[1]
        ]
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

    def measured(self, state: Sequence[AnyModel], repeats: bool) -> Sequence[AnyModel] | None:
        """With any error. A controller that `repeats` with the angles needs no wrapping."""
        seen = [
            x.shift(arb(0, self.errors[i].ball())) if i in self.errors else x
            for i, x in enumerate(state)
        ]
        if repeats or not self.errors.keys() & set(self.periodic):
            return seen
        wrapped = self.wrapping(seen)
        return wrapped and [(wrapped if i in self.errors else seen)[i] for i in range(len(seen))]

    def measured_exactly(
        self, state: Sequence[Interval], errors: Sequence[Interval]
    ) -> list[Range]:
        seen: list[Range] = list(state)
        for axis, error in zip(self.errors, errors, strict=False):
            seen[axis] = intervals.apply("+", state[axis], error)
        wrapped = self.wrapped_exactly(seen)
        return [(wrapped if axis in self.errors else seen)[axis] for axis in range(len(seen))]

    def wrapped_exactly(self, state: Sequence[Range]) -> list[Range]:
        values = self.graph.ranges(self.graph.needed_by(self._wrapped_states), state)
        return [values[node] for node in self._wrapped_states]

    def with_sags(self, box: Sequence[Interval]) -> list[Interval]:
        return [Interval(x.low - sag, x.high + sag) for x, sag in zip(box, self.sags, strict=True)]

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
        self.updates, integrator = dict(updates), dynamics.get("integrator") or "rk4"
        if rates:
            self.dt = self.scope.parse(dynamics["dt"]).expression()
            if integrator == "exact":
                flowed = self._flowed(rates)
            else:
                flowed = self._integrated(integrator, rates, list(rates), self.dt)
            updates |= dict(zip(rates, flowed, strict=True))
        return [updates[axis] for axis in range(len(states))]

    def _flowed(self, rates: Mapping[int, int]) -> list[int]:
        """Runge-Kutta substeps with their errors. The disturbance stands for its mean."""
        graph, states, dt = self.graph, len(self.states.ends), self._value(self.dt)
        self.flow = Flow(graph, rates, range(states, states + len(self.disturbances.ends)))
        if dt.low <= 0 or graph.variables_in(self.updates.values()) & set(self.flow.gusts):
            raise ValueError("dt is not positive, or `next` has a disturbance that varies")
        box = self.states.outer + self.disturbances.outer + self.inputs.outer
        count, (local, drift, bend, wander) = self.flow.everywhere(box, dt.ball(), self.substeps)
        self.substeps = count

        def widened(nodes: Sequence[int], errors: Iterable[arb]) -> list[int]:
            sizes = (enclose(error).high for error in errors)
            # A state whose rate is 0 is where it was, whatever the bounds say.
            rooms = [
                graph.anything(-x, x) if graph.rational(r) != 0 else graph.number(0)
                for x, r in zip(sizes, rates.values(), strict=True)
            ]
            return [graph.apply("+", *pair) for pair in zip(nodes, rooms, strict=True)]

        start, parts = list(rates), max(PIECES // count, 1)
        sags = [a / count**2 + b for a, b in zip(bend, wander, strict=True)]
        for _ in range(count):
            end = widened(
                self._integrated(
                    "rk4", rates, start, graph.apply("/", self.dt, graph.number(count))
                ),
                local,
            )
            for part in range(parts):
                share = graph.anything(fmpq(part, parts), fmpq(part + 1, parts))
                moves = (
                    graph.number(0) if a == b else graph.apply("*", share, graph.apply("-", b, a))
                    for a, b in zip(start, end, strict=True)
                )
                piece = widened(
                    [graph.apply("+", *pair) for pair in zip(start, moves, strict=True)], sags
                )
                self.tube.append(
                    [dict(zip(rates, piece, strict=True)).get(i, i) for i in range(states)]
                )
            start = end
        for axis, *parts_of_sag in zip(rates, bend, wander, drift, strict=True):
            self.sags[axis] = enclose(sum(parts_of_sag, arb(0))).high
        return widened(start, drift)

    def _integrated(
        self, integrator: str, rates: Mapping[int, int], state: list[int], dt: int
    ) -> list[int]:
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
        if integrator != "rk4":
            raise ValueError(f"unknown integrator {integrator!r}")
        for divisor in (2, 2, 1):
            stages.append(slopes_at(advance(state, stages[-1], divisor)))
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
