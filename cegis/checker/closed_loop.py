"""One step of the closed loop on a cell, and the questions that a claim may ask about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Generic, TypeVar

from flint import arb

from .cases import unsplit
from .certificate import Certificate
from .intervals import Interval
from .taylor import M, Shares

Truth = TypeVar("Truth")  # a bool, or one for each cell of a batch. False means "not shown".


class ClosedLoop(ABC, Generic[M, Truth]):
    """S is the part of the cell where `excess = h - level` is at most 0 and `assume` holds."""

    def __init__(
        self, certificate: Certificate, variables: list[M], ranges: Sequence[Interval] = ()
    ) -> None:
        """`variables` enclose the states and then the disturbances, as `ranges` do if given."""
        self.certificate, self.system = certificate, certificate.system
        self.variables, self.ranges = variables, ranges
        self.states, self.arrival = len(self.system.states.ends), certificate.arrival
        self.height, self.shares = certificate.barrier.over(self.state)
        self.excess = self.height.shift(-certificate.level)

    @property
    def state(self) -> list[M]:
        return self.variables[: self.states]

    @cached_property
    def cost(self) -> list[M] | None:
        """The controller's c at the measured state. None if it may be undefined."""
        if not self.certificate.has_inputs:
            return []
        ranges = () if self.system.errors else self.ranges[: self.states]
        return self.certificate.cost.over(self.seen, ranges) if self.seen else None

    @cached_property
    def seen(self) -> Sequence[M] | None:
        return self.system.measured(self.state, self.certificate.cost.is_periodic)

    def actuated(self, command: list[M]) -> list[M]:
        """Where the actuator's map may be undefined, no remainder is finite."""
        if not (self.system.actuator and self.seen):
            return command
        unknown = [command[0].like(arb(0, arb.pos_inf()))] * len(command)
        return self.system.actuator.models(self.seen, command) or unknown

    def from_feedback(self, command: list[M]) -> list[M]:
        """For a command that `feedback.py` has shown not to saturate: it is only rounded."""
        actuator = self.system.actuator
        if not (actuator and self.system.values and self.seen):
            return command
        with unsplit():  # One value on all of a large cell would lose the feedback.
            found = actuator.with_feedback(self.seen, command) or self.actuated(command)
        return [
            u if gap else v for u, v, gap in zip(found, command, actuator.half_gaps, strict=True)
        ]

    @cached_property
    def held(self) -> list[M]:
        """(x, w, u), on which the system's step is evaluated.

        An input within r of its quadratic q is exactly `q + r t` for some t in [-1, 1]. With that
        t as an axis, the input's effects on the next state can cancel.
        """
        inputs = enumerate(self.inputs(), len(self.variables))
        return [*self.variables, *(model.with_remainder_on(axis) for axis, model in inputs)]

    def height_at(self, image: Sequence[M]) -> M:
        after, shares = self.certificate.barrier.over(image)
        self.note_remainder(shares)
        return after

    @abstractmethod
    def inputs(self) -> list[M]:
        """The projection of `cost` onto the input set, as the actuator passes it on."""

    @abstractmethod
    def avoids(self, name: str, constraint: M) -> Truth:
        """The condition of that name is false at every state with `constraint <= 0`."""

    @abstractmethod
    def is_at_most_zero_or(self, goal: M, otherwise: Callable[[], Truth]) -> Truth:
        """`goal <= 0` on the whole cell, or else the other answer."""

    @abstractmethod
    def step_avoids(self, name: str) -> Truth:
        """On S the step is defined, and the condition of that name on (x, w, u) is false."""

    @abstractmethod
    def step_meets(self, goals: Callable[[list[M]], Iterable[M]]) -> Truth:
        """On S the step is defined, and it ends where `assume` is false or every goal is <= 0."""

    @abstractmethod
    def is_plainly_inside(self, beyond: M, side: int, axis: int) -> bool:
        """A cheap proof that on the whole cell `beyond`, a step's way past that face, is <= 0."""

    @abstractmethod
    def note_remainder(self, shares: Shares) -> None:
        """For the choice of the side to halve."""
