"""Tests one cell, a box of states and disturbances, in Arb."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

from .cases import every_case
from .certificate import Certificate
from .claims import CLAIMS, statement
from .closed_loop import ClosedLoop
from .intervals import Interval, Range, bounded, compare_with_zero
from .models import Model, evaluate
from .taylor import Shares


class CellTest(ABC):
    """One cell of a region. Only `open_claims` bears on a verdict; the rest steers the search."""

    scores: list[float] | None = None  # how much halving each side may help
    hopeless = False  # no halving will

    def __init__(self, certificate: Certificate, sides: Sequence[Interval]) -> None:
        self.certificate, self.system, self.sides = certificate, certificate.system, sides
        self.states = len(self.system.states.ends)
        self.unproven: list[Model] = []

    @abstractmethod
    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        """Those that are not proven on the whole cell."""

    def locate(self, point: Sequence[float]) -> Sequence[float]:
        """A point of the cell as a state and a disturbance."""
        return point[: self.states + len(self.system.disturbances.ends)]


class Region(NamedTuple):
    """The claims hold if `test` proves them on cells that fill this box. Then `implied` do too."""

    box: list[Interval]
    claims: tuple[str, ...]
    test: Callable[[Certificate, Sequence[Interval]], CellTest]
    implied: tuple[str, ...] = ()
    batch_test: Callable | None = None  # the same for many cells, as in `batch/cells.py`


class Cell(CellTest, ClosedLoop[Model, bool]):
    """The answers of `ClosedLoop`, from Taylor models and from intervals with exact ends."""

    def __init__(self, certificate: Certificate, sides: Sequence[Interval]) -> None:
        CellTest.__init__(self, certificate, sides)
        self.size = len(sides) + len(self.system.inputs.ends)
        ClosedLoop.__init__(self, certificate, *self.enclosures())

    def enclosures(self) -> tuple[list[Model], Sequence[Interval]]:
        """Of the states and the disturbances."""
        return [Model.along(*place, self.size) for place in enumerate(self.sides)], self.sides

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        outside = (-self.excess).upper() < 0 or self.system.is_in("assume", self.ranges) is False
        if outside:  # The cell holds no state of S.
            claims = [claim for claim in claims if CLAIMS[claim].about == "box"]
        of_steps = [claim for claim in claims if CLAIMS[claim].about == "step"]
        rest = {claim for claim in claims if claim not in of_steps and not self.proves(claim)}
        before = dict(vars(self))
        for case in every_case() if of_steps else ():
            vars(self).clear()  # all that the last case has cached
            vars(self).update(before)
            with case.followed():
                _ = self.held
            if failed := {claim for claim in of_steps if not self.proves(claim)}:
                rest |= {*of_steps} if case.used else failed  # Other cases are left untried.
                break
        return tuple(claim for claim in claims if claim in rest)

    def proves(self, claim: str) -> bool:
        return statement(claim)(self)

    def inputs(self) -> list[Model]:
        return self.actuated(self.certificate.controller.models(self.cost)) if self.cost else []

    def is_at_most_zero_or(self, goal: Model, otherwise: Callable[[], bool]) -> bool:
        return goal.upper() <= 0 or otherwise()

    def avoids(
        self,
        name: str,
        constraint: Model,
        variables: Sequence[Model] = (),
        given: Sequence[Range] = (),
    ) -> bool:
        graph, nodes = self.system.graph, self.system.set_nodes[name]
        ranges, compared = graph.ranges(nodes, given or self.ranges), self.system.sets[name].nodes()
        models = cache(
            lambda: evaluate(graph, nodes, compared, variables or self.state, lambda: ranges)
        )

        def compare(symbol: str, node: int) -> bool | None:
            answer = compare_with_zero(symbol, ranges[node])
            if answer is None and node in models():
                if models()[node].upper_where(constraint) < 0:
                    return True
                if (-models()[node]).upper_where(constraint) < 0:
                    return False
                self.unproven.append(models()[node])
            return answer

        return self.system.sets[name].truth(compare) is False

    def step_avoids(self, name: str) -> bool:
        is_defined = self.image is not None
        return is_defined and self.avoids(name, self.excess, self.held, self._held_ranges)

    def step_meets(self, goals: Callable[[list[Model]], Iterable[Model]]) -> bool:
        if self.image is None:
            return False
        return self._ends_unassumed or all(map(self._holds_on_s, goals(self.image)))

    def is_plainly_inside(self, beyond: Model, side: int, axis: int) -> bool:
        if beyond.ball() <= 0:
            return True
        # Intervals are exact where the dynamics are clipped to the box.
        x, face = self._step_ranges[self.arrival[axis]], self.system.states.inner[axis][side]
        return isinstance(x, Interval) and (x.high <= face if side else x.low >= face)

    def note_remainder(self, shares: Shares) -> None:
        self.shares += shares

    def _holds_on_s(self, goal: Model) -> bool:
        holds = goal.upper_where(self.excess) <= 0
        if not holds:
            self.unproven.append(goal)
        return holds

    @cached_property
    def image(self) -> list[Model] | None:
        """The next state, if it is proven to be defined on the whole cell."""
        if self.cost is None:
            return None
        if self.system.actuator and not all(x.ball().is_finite() for x in self.held):
            return None
        graph, nodes = self.system.graph, self.system.step_nodes
        models = evaluate(graph, nodes, self.arrival, self.held, lambda: self._step_ranges)
        return [models[node] for node in self.arrival] if set(self.arrival) <= set(models) else None

    @cached_property
    def _ends_unassumed(self) -> bool:
        if not self.system.assumes or self.image is None:
            return False
        image = [bounded(model.ball()) for model in self.system.wrapping(self.image) or ()]
        return bool(image) and self.system.is_in("assume", image) is False

    @cached_property
    def _held_ranges(self) -> list[Range]:
        cost = [model.ball() for model in self.cost or ()]
        inputs: Sequence[Range] = self.certificate.controller.ranges(cost) if cost else []
        if cost and self.system.actuator:
            inputs = self.system.actuator.around(self.ranges[: self.states], inputs)
        return [*self.ranges, *inputs]

    @cached_property
    def _step_ranges(self) -> Mapping[int, Range]:
        return self.system.graph.ranges(self.system.step_nodes, self._held_ranges)
