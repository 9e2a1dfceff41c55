"""Decides which of the claims hold on one cell of states and disturbances."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

from flint import arb, arb_mat

from .certificate import Certificate
from .intervals import Interval, Range, bounded, compare_with_zero
from .models import Model, evaluate

CLAIMS = ("safe", "unsafe", "box", "decay", "between")


class Judge(ABC):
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
    """The claims hold if they do on every cell of this box."""

    box: list[Interval]
    claims: tuple[str, ...]
    judge: Callable[[Certificate, Sequence[Interval]], Judge]


class AssumedCell(Judge):
    """The part of `safe` that says that safe states meet the assumption."""

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        named, box = self.system.set_nodes["unassumed"], self.system.states.outer
        pairs = enumerate(zip(self.sides, box, strict=False))
        self.scores = [(i in named) * float((b - a) / (d - c)) for i, ((a, b), (c, d)) in pairs]
        return () if self.system.is_in("unassumed", self.sides) is False else tuple(claims)


class Cell(Judge):
    """Each `proves_` method returns True only if its claim holds on the whole cell."""

    def __init__(self, certificate: Certificate, sides: Sequence[Interval]) -> None:
        super().__init__(certificate, sides)
        self.size = len(sides) + len(self.system.inputs.ends)
        self.variables, self.ranges = self.enclosures()
        self.state = self.variables[: self.states]
        self.height, self.blame = certificate.barrier.over(self.state)
        self.excess = self.height.shift(-certificate.level)  # S is where this is <= 0.

    @property
    def arrival(self) -> list[int]:
        return self.certificate.arrival

    def enclosures(self) -> tuple[list[Model], Sequence[Interval]]:
        """Of the states and the disturbances."""
        return [Model.along(*place, self.size) for place in enumerate(self.sides)], self.sides

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        outside = (-self.excess).upper() < 0 or self.system.is_in("assume", self.ranges) is False
        if outside:  # The other claims are about states of S only.
            claims = [claim for claim in claims if claim == "safe"]
        proofs = {
            "safe": self.proves_safe,
            "unsafe": self.proves_unsafe,
            "box": self.proves_box,
            "decay": self.proves_decay,
            "between": self.proves_between,
        }
        return tuple(claim for claim in claims if not proofs[claim]())

    def proves_safe(self) -> bool:
        return self.excess.upper() <= 0 or self._avoids("safe", -self.excess)

    def proves_unsafe(self) -> bool:
        return self._avoids("unsafe", self.excess)

    def proves_between(self) -> bool:
        if self._image is None:
            return False
        return self._avoids("between", self.excess, self._held, self._held_ranges)

    def proves_box(self) -> bool:
        if self._image is None:
            return False
        if self._breaks_assumption:
            return True
        free = self.system.free_faces
        for axis, (node, model, inner) in enumerate(
            zip(self.arrival, self._image, self.system.states.inner, strict=True)
        ):
            above, below = model.shift(-arb(inner.high)), (-model).shift(arb(inner.low))
            if above.ball() <= 0 and below.ball() <= 0:
                continue
            # Intervals are exact where the dynamics are clipped to the box.
            plain = self._step_ranges[node]
            under_top = (1, axis) in free or (
                isinstance(plain, Interval) and plain.high <= inner.high
            )
            over_bottom = (0, axis) in free or (
                isinstance(plain, Interval) and plain.low >= inner.low
            )
            if not (under_top or self._holds_on_s(above)):
                return False
            if not (over_bottom or self._holds_on_s(below)):
                return False
        return True

    def proves_decay(self) -> bool:
        if self._image is None:
            return False
        if self._breaks_assumption:
            return True
        after, blame = self.certificate.barrier.over(self._image)
        self.blame += blame
        level = self.certificate.level
        # At level 0, h <= 0 makes the second inequality follow from the first.
        return self._holds_on_s(after - self.height.scale(self.certificate.retention)) and (
            level.is_zero() or self._holds_on_s(after.shift(-level))
        )

    @cached_property
    def _breaks_assumption(self) -> bool:
        """Whether every step from the cell does, given that it is defined."""
        if not self.system.assumes or self._image is None:
            return False
        image = [bounded(model.ball()) for model in self.system.wrapping(self._image) or ()]
        return bool(image) and self.system.is_in("assume", image) is False

    def _holds_on_s(self, goal: Model) -> bool:
        holds = goal.upper_where(self.excess) <= 0
        if not holds:
            self.unproven.append(goal)
        return holds

    def _avoids(
        self,
        name: str,
        constraint: Model,
        variables: Sequence[Model] = (),
        given: Sequence[Range] = (),
    ) -> bool:
        """Whether the condition of that name is false wherever `constraint <= 0` in the cell."""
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

    @cached_property
    def cost(self) -> list[Model] | None:
        """None unless it is proven to be defined on the whole cell."""
        if not self.certificate.has_inputs:
            return []
        cost = self.certificate.cost
        seen = self.system.measured(self.state, cost.is_periodic)
        return (
            cost.over(seen, () if self.system.errors else self.ranges[: self.states])
            if seen
            else None
        )

    def inputs(self) -> list[Model]:
        return self.certificate.controller.models(self.cost) if self.cost else []

    @cached_property
    def _held_ranges(self) -> list[Range]:
        cost = [model.ball() for model in self.cost or ()]
        return [*self.ranges, *(self.certificate.controller.ranges(cost) if cost else [])]

    @cached_property
    def _step_ranges(self) -> Mapping[int, Range]:
        return self.system.graph.ranges(self.system.step_nodes, self._held_ranges)

    @cached_property
    def _held(self) -> list[Model]:
        """The step's variables. An input's remainder gets an axis, so that its effects cancel."""
        variables = list(self.variables)
        for model in self.inputs():
            linear = arb_mat(model.linear)
            linear[0, len(variables)] = model.constant.rad()
            variables.append(Model(model.constant.mid(), linear, model.quadratic, model.in_ball))
        return variables

    @cached_property
    def _image(self) -> list[Model] | None:
        """The next state, if it is proven to be defined on the whole cell."""
        if self.cost is None:
            return None
        graph, nodes = self.system.graph, self.system.step_nodes
        models = evaluate(graph, nodes, self.arrival, self._held, lambda: self._step_ranges)
        return [models[node] for node in self.arrival] if set(self.arrival) <= set(models) else None
