"""The step of `integrator: exact` as nodes of the graph, and the condition that breaks `between`.

The step is some Runge-Kutta substeps, each widened by the error bounds of `flow.py`. In these
nodes a disturbance's variable stands for its mean over the step.
"""

from collections.abc import Iterable, Mapping, Sequence

from flint import arb, fmpq

from . import faces
from .flow import Flow
from .graph import Condition, all_of, any_of
from .intervals import enclose
from .periods import repeats
from .system import System

PIECES = 8  # of the step, at least, in which `between` is shown
MOST_SEAMS = 2  # in one condition, that are split into cases; each gives four


class ExactStep:
    def __init__(self, system: System, rates: Mapping[int, int], substeps: int) -> None:
        self.system, self.graph, self.rates = system, system.graph, rates
        graph, states, dt = system.graph, len(system.states.ends), system.value(system.dt)
        self.flow = Flow(graph, rates, range(states, states + len(system.disturbances.ends)))
        if dt.low <= 0 or graph.variables_in(system.updates.values()) & set(self.flow.varying):
            raise ValueError("dt is not positive, or `next` has a disturbance that varies")
        box = system.states.outer + system.disturbances.outer + system.inputs.outer
        count, (local, drift, bend, wander) = self.flow.everywhere(box, dt.ball(), substeps)
        self.substeps = count

        # A curve is within `length^2 / 8` times its acceleration of its chord (the remainder of
        # linear interpolation), so a substep's chord has 1 / count^2 of the whole step's `bend`.
        sags = [a / count**2 + b for a, b in zip(bend, wander, strict=True)]
        start, length = list(rates), graph.apply("/", system.dt, graph.number(count))
        self.tube: list[list[int]] = []  # at each time of the step, one of these holds the state
        for _ in range(count):
            end = self._widened(system.integrated("rk4", rates, start, length), local)
            for piece in self._chord(start, end, max(PIECES // count, 1)):
                flowed = dict(zip(rates, self._widened(piece, sags), strict=True))
                self.tube.append([flowed.get(axis, axis) for axis in range(states)])
            start = end
        self.end = self._widened(start, drift)
        self.sags = [fmpq(0)] * states  # how far the solution is from the whole step's chord
        for axis, *terms in zip(rates, bend, wander, drift, strict=True):
            self.sags[axis] = enclose(sum(terms, arb(0))).high
        self.moving = [axis for axis, rate in rates.items() if graph.rational(rate) != 0]
        # Beyond the seam of such a state, the derivative as written is not that of the wrapped
        # state. The plant would have two readings, so no solution may go there: the seam is closed.
        self.closed_seams = [
            axis
            for axis in system.periodic
            if axis in self.moving
            and not repeats(graph, list(rates.values()), axis, self._period(axis))
        ]

    def _period(self, axis: int) -> int:
        return self.graph.apply("-", *reversed(self.system.ends[axis]))

    def _widened(self, nodes: Sequence[int], errors: Iterable[arb]) -> list[int]:
        """A state whose rate is 0 is where it was, whatever the bounds say."""
        graph, sizes = self.graph, (enclose(error).high for error in errors)
        return [
            node if graph.rational(rate) == 0 else graph.apply("+", node, graph.anything(-x, x))
            for node, x, rate in zip(nodes, sizes, self.rates.values(), strict=True)
        ]

    def _chord(self, start: list[int], end: list[int], pieces: int) -> Iterable[list[int]]:
        apply = self.graph.apply
        for piece in range(pieces):
            share = self.graph.anything(fmpq(piece, pieces), fmpq(piece + 1, pieces))
            yield [
                a if a == b else apply("+", a, apply("*", share, apply("-", b, a)))
                for a, b in zip(start, end, strict=True)
            ]

    def violation(self, unsafe: Condition, assume: Condition) -> Condition:
        """A condition on (x, w, u) that holds wherever `between` fails.

        The solution is unsafe or outside the box at some time, and the step's end meets `assume`.
        Whether `assume` holds on the way plays no part. Nothing excuses crossing a closed seam.
        """
        system, graph = self.system, self.graph
        excused = faces.unassumed_faces(graph, assume, system.ends[: len(system.states.ends)])
        harms = [self._at_wrapped(unsafe, state) for state in self.tube]
        harms += [
            self._leaves_and_returns(axis, side)
            if (side, axis) in excused
            else self._leaves(axis, side)
            for axis in self.moving
            if axis not in system.periodic
            for side in (0, 1)
        ]
        ends_assumed = assume.substituted(graph, dict(enumerate(system.next_state)))
        return any_of(all_of(any_of(*harms), ends_assumed), self.crossing())

    def crossing(self) -> Condition:
        """Holds wherever the solution crosses a closed seam."""
        return any_of(*(self._leaves(axis, side) for axis in self.closed_seams for side in (0, 1)))

    def _leaves(self, axis: int, side: int) -> Condition:
        face = self.system.ends[axis][side]
        return any_of(*(self._beyond(state[axis], face, side) for state in self.tube))

    def _beyond(self, node: int, end: int, side: int) -> Condition:
        """`node > end` for side 1, and `node < end` for side 0."""
        return Condition("<", (self.graph.apply("-", *((end, node) if side else (node, end))),))

    def _leaves_and_returns(self, axis: int, side: int) -> Condition:
        """For a face beyond which `assume` is false, so that a step that counts ends inside it.

        A state's change is the integral of its rate. So one that starts inside, is beyond the
        face and ends inside has, while beyond it, both a positive and a negative rate.
        """
        graph, face, falls, rises = self.graph, self.system.ends[axis][side], [], []
        for state in self.tube:
            values = [*state, *(graph.anything(*ends) for ends in self.system.disturbances.outer)]
            (rate,) = graph.substitute([self.rates[axis]], dict(enumerate(values)))
            beyond = self._beyond(state[axis], face, side)
            falls.append(all_of(beyond, self._beyond(rate, graph.number(0), 0)))
            rises.append(all_of(beyond, self._beyond(rate, graph.number(0), 1)))
        return all_of(any_of(*falls), any_of(*rises))

    def _at_wrapped(self, condition: Condition, state: list[int]) -> Condition:
        """Holds wherever the condition does at the wrapped state.

        No enclosure of a wrapped angle is tight at the seam, so a state is left unwrapped if the
        condition repeats with it, and otherwise the condition is split by the number of turns.
        """
        if condition.operation == "or":
            return any_of(*(self._at_wrapped(part, state) for part in condition.parts))
        system, graph = self.system, self.graph
        axes = [
            axis
            for axis in system.periodic
            if not repeats(graph, condition.nodes(), axis, self._period(axis))
        ]
        split = [axis for axis in axes if axis in self.moving][:MOST_SEAMS]
        wrapped = {axis: system.wrapped(axis, state[axis]) for axis in axes if axis not in split}
        cases = [(all_of(), dict(enumerate(state)) | wrapped)]
        for axis in split:
            cases = [
                (all_of(premise, turn), values | {axis: node})
                for premise, values in cases
                for turn, node in self._turns(axis, state[axis])
            ]
        return any_of(*(all_of(when, condition.substituted(graph, x)) for when, x in cases))

    def _turns(self, axis: int, angle: int) -> list[tuple[Condition, int]]:
        """Cases that cover every angle, each with the wrapped angle in that case."""
        apply, period, (low, high) = self.graph.apply, self._period(axis), self.system.ends[axis]
        up, down = apply("+", angle, period), apply("-", angle, period)
        cases = [
            (all_of(*(Condition("<=", (apply("-", *p),)) for p in ((low, x), (x, high)))), x)
            for x in (up, angle, down)
        ]
        further = any_of(self._beyond(up, low, 0), Condition("<=", (apply("-", high, down),)))
        return [*cases, (further, self.system.wrapped(axis, angle))]
