"""Follows every trajectory of the backup from a box of states, until all of them are in home.

A tube holds the state in a zonotope, `centre + generators t` with t in a cube. `zonotopes.py`
computes one tube in Arb, and `batch/zonotopes.py` many in doubles.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Generic, NamedTuple

from flint import arb

from .barriers import Barrier
from .budget import check_time
from .certificate import Certificate
from .closed_loop import Truth
from .extensions import extension
from .intervals import Interval
from .periods import repeats
from .system import System
from .taylor import M

Bounds = Sequence[Interval | None]


class Outcome(NamedTuple):
    doubt: str  # What may go wrong. If this is empty, every trajectory comes home.
    steps: int
    scores: Sequence[float]  # how much halving each side may help; they only steer


class Layout(NamedTuple):
    outputs: list[int]  # the next state, unwrapped, and then what `between` compares
    repeating: dict[str, set[int]]  # for `step` and `unsafe`: the angles that need no wrapping
    sides: dict[int, list[int]]  # for the other angles of `unsafe`: one of two nodes is it, wrapped


@lru_cache(maxsize=4)
def layout(system: System) -> Layout:
    """A step repeats with an angle if a turn more before it gives just a turn more after it.

    An angle that is wrapped half a period early has no jump at the seam. It is then the wrapped
    angle, or a period less than that.
    """
    graph, between = system.graph, system.sets.get("between")
    compared = list(dict.fromkeys(between.nodes())) if between else []
    repeating: dict[str, set[int]] = {"step": set(), "unsafe": set(), "unsafe at any time": set()}
    sides = {}
    for axis in system.periodic:
        period = graph.apply("-", *reversed(system.ends[axis]))
        moves = [graph.apply("-", x, i) if i == axis else x for i, x in enumerate(system.unwrapped)]
        for name, nodes in (("step", moves + compared), ("unsafe", system.sets["unsafe"].nodes())):
            if repeats(graph, nodes, axis, period):
                repeating[name].add(axis)
        if axis not in repeating["unsafe"]:
            half = graph.apply("/", period, graph.number(2))
            early = system.wrapped(axis, graph.apply("+", axis, half))
            sides[axis] = [graph.apply(sign, early, half) for sign in "-+"]
    return Layout([*system.unwrapped, *compared], repeating, sides)


class Tube(ABC, Generic[M, Truth]):
    """Its models speak of the trajectories that are still owed something: those in the box that
    meet `assume`. Angles are carried unwrapped, so the true state is the wrapped one."""

    def __init__(self, certificate: Certificate) -> None:
        assert certificate.backup
        self.certificate, self.backup = certificate, certificate.backup
        self.system, self.steps = certificate.system, 0
        self.layout = layout(self.system)

    def follow(self) -> None:
        """Ends with an outcome for each box, which speaks of its states within the limits."""
        system = self.system
        spare = len(system.errors) + len(system.inputs.ends) + len(system.disturbances.ends)
        while True:
            check_time()
            free, first_spare = self.models(spare)
            if self.steps:
                self.require(self.are_at_most_zero(self._overshoots(free)), "may leave the box")
            limits = [
                None if i in system.periodic else x for i, x in enumerate(system.states.outer)
            ]
            free = self.within(free, limits)
            if (state := system.wrapping(free) if self.steps else free) is None:
                break
            state = self.within(state, system.states.outer)
            self.require(self.is_clear("unsafe", state, free), "may be unsafe")
            if rest := self.backup.rest:
                self.arrive(extension("resting:has_arrived")(self, rest, state, free))
            else:
                barrier = self.certificate.barrier
                self.arrive(self.is_home(free if barrier.is_periodic else state, barrier))
            if not self.is_open() or self.steps == self.backup.horizon:
                return self.give_up("is not shown to be in home")
            if (image := self._step(state, free, first_spare)) is None:
                break
            self.absorb(image)
            if not self.is_open():
                break
            self.steps += 1
        return self.give_up("may be undefined")

    def _overshoots(self, free: Sequence[M]) -> Iterable[M]:
        faces = zip(map(self.hull, free), self.system.states.inner, strict=True)
        for axis, (x, (low, high)) in enumerate(faces):
            if (1, axis) not in self.system.free_faces:
                yield x.shift(-arb(high))
            if (0, axis) not in self.system.free_faces:
                yield (-x).shift(arb(low))

    def is_clear(self, name: str, state: list[M], free: list[M]) -> Truth:
        """Of that unsafe set. A tube that lies across a seam is tested on each side of it."""
        state = self._for(name, state, free)
        graph, clear = self.system.graph, self.avoids(name, state)
        for axis, nodes in self.layout.sides.items() if self.steps else ():
            if angles := free[0].of_graph(graph, graph.needed_by(nodes), nodes, free):
                first, second = (
                    self.avoids(name, [*state[:axis], x, *state[axis + 1 :]])
                    for x in self.within(angles, [self.system.states.outer[axis]] * 2)
                )
                clear = clear | (first & second)  # type: ignore[operator]
        return clear

    def _for(self, name: str, state: Sequence[M], free: Sequence[M]) -> list[M]:
        """A wrapped angle is loose at the seam, so it is used only where it must be."""
        return [(free if i in self.layout.repeating[name] else state)[i] for i in range(len(free))]

    def _step(self, state: Sequence[M], free: Sequence[M], axis: int) -> list[M] | None:
        """Each error, input and disturbance of this step gets a fresh axis, from `axis` on."""
        system, count = self.system, len(state)
        axes = iter(range(axis, axis + len(system.errors) + len(system.ends)))
        if (
            inputs := self._inputs(state, free, dict(zip(system.errors, axes, strict=False)))
        ) is None:
            return None
        inputs = [u.with_remainder_on(next(axes)) for u in inputs]
        noise = [
            state[0].like(w.ball()).with_remainder_on(next(axes)) for w in system.disturbances.outer
        ]
        limits = [
            None if i in self.layout.repeating["step"] else x
            for i, x in enumerate(system.states.outer)
        ]
        found = self.through_step(
            [*self._for("step", state, free), *noise, *inputs],
            [*limits, *system.disturbances.outer, *system.inputs.outer],
        )
        if found is not None and system.exact:
            compared = dict(zip(self.layout.outputs[count:], found[count:], strict=True))
            self.require(self.is_false("between", compared), "may break `between` in the next step")
        return found and found[:count]

    def _inputs(
        self, state: Sequence[M], free: Sequence[M], axes: dict[int, int]
    ) -> list[M] | None:
        system = self.system
        if not self.certificate.has_inputs:
            return []
        unwrapped = list(free)
        for i, axis in axes.items():
            unwrapped[i] += free[i].like(arb(0, system.errors[i].ball())).with_remainder_on(axis)
        wrapped = system.wrapping(unwrapped) if axes.keys() & set(system.periodic) else unwrapped
        if wrapped is None:
            return None
        seen = [(wrapped if i in axes else state)[i] for i in range(len(state))]
        if (cost := self.backup.over(seen, unwrapped)) is None:
            return None
        exact = self.project(cost)
        if exact and system.actuator:
            exact = system.actuator.with_feedback(seen, exact)
        if exact is None:
            return None
        return [u.shift(arb(0, r)) for u, r in zip(exact, self.backup.rounding, strict=True)]

    @abstractmethod
    def models(self, spare: int) -> tuple[list[M], int]:
        """The zonotope, with that many unused axes; and the first of them."""

    @abstractmethod
    def absorb(self, image: Sequence[M]) -> None:
        """The next zonotope holds these models, and has a bounded number of generators."""

    @abstractmethod
    def within(self, models: Sequence[M], limits: Bounds) -> list[M]:
        """The same quantities, which are known to be within these limits."""

    @abstractmethod
    def hull(self, model: M) -> M:
        """The same quantity without the zonotope's axes, which is cheaper to compute with."""

    @abstractmethod
    def project(self, cost: Sequence[M]) -> list[M] | None:
        """The minimiser over the input set."""

    @abstractmethod
    def through_step(self, variables: Sequence[M], limits: Bounds) -> list[M] | None:
        """The layout's outputs, for variables that are known to be within these limits.

        They are bounded on a box that holds the variables, which has far fewer axes than the
        zonotope: there `output = value + slopes s`, give or take a remainder, with
        `s = (variables - middles) / radii`. Putting in the variables' models restores the
        zonotope's axes.
        """

    @abstractmethod
    def avoids(self, name: str, state: Sequence[M]) -> Truth:
        """The condition of that name is false at all these states."""

    @abstractmethod
    def is_false(self, name: str, compared: dict[int, M]) -> Truth:
        """The same, from models of the nodes that it compares with 0."""

    @abstractmethod
    def are_at_most_zero(self, models: Iterable[M]) -> Truth: ...

    @abstractmethod
    def is_home(self, state: Sequence[M], barrier: Barrier) -> Truth:
        """h <= level at all these states."""

    @abstractmethod
    def is_any(self, holds: Truth) -> bool:
        """For one of the open tubes. It only saves work."""

    @abstractmethod
    def require(self, holds: Truth, doubt: str) -> None:
        """An open tube of which this is not shown ends, with that doubt."""

    @abstractmethod
    def arrive(self, holds: Truth) -> None:
        """An open tube of which this is shown ends, with no doubt."""

    @abstractmethod
    def give_up(self, doubt: str) -> None:
        """Every open tube ends, with that doubt."""

    @abstractmethod
    def is_open(self) -> bool: ...
