"""The plant's equations, and the step that they make."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from cegis.arithmetic.algebra import Algebra, Row, Value
from cegis.arithmetic.constants import Coefficient, Constant
from cegis.arithmetic.program import Program
from cegis.errors import InputError
from cegis.system.flow import Enclosure, Flow
from cegis.system.variables import Variables

Part = TypeVar("Part")
# For each Runge-Kutta stage: how far along the previous slope it looks, and its weight in sixths.
_RK4_STAGES = ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0))
_SIXTH = Constant.of(6).apply("reciprocal")
_PIECES = 4  # of a step, at least. Like the substeps, a power of 2
NO_ENCLOSURE = (
    "no enclosure of the true solution was found: somewhere in the box the step is too long or too "
    "stiff, or the derivative is undefined or has no bounded slope. Shorten dt, narrow the ranges "
    "of the fastest states, or use rk4."
)


class Step(NamedTuple, Generic[Value]):
    end: list[Value]  # the next state, before it is wrapped
    path: list[list[Value]]  # of the true flow: the start, and the end of each substep


@dataclass(frozen=True)
class Dynamics:
    """Programs of the states, the inputs and the disturbances."""

    integrator: str  # next, euler, rk4 or exact
    dt: Constant
    rates: Program | None  # of the states that flow, during which the others are held
    updates: Program | None  # of the others, from the state at the start of the step
    flowing: tuple[int, ...]
    exact: bool = False  # the programs hold `Constant`s in place of coefficients
    # For the true flow: the ends of all variables, and how many of the last are disturbances.
    ends: tuple[tuple[float, ...], ...] = ()
    gusts: int = 0

    @property
    def is_continuous(self) -> bool:
        return self.integrator == "exact"

    @cached_property
    def enclosure(self) -> Enclosure:
        assert self.rates is not None
        found = Flow(self.rates, self.flowing, self.dt, np.array(self.ends), self.gusts).enclosure()
        if found is None:
            raise InputError(NO_ENCLOSURE)
        return found

    @property
    def programs(self) -> list[Program]:
        return [program for program in (self.rates, self.updates) if program]

    @property
    def operations(self) -> int:
        """Of one step, roughly."""
        rates, updates = (len(p.steps) if p else 0 for p in (self.rates, self.updates))
        return updates + (rates + 4 * len(self.flowing)) * (1 if self.integrator == "euler" else 4)

    def dependencies(self, states: int) -> list[frozenset[int]]:
        """For each state, the variables in its equation."""
        rates, updates = (p.dependencies() if p else [] for p in (self.rates, self.updates))
        return self.merged(states, rates, updates)

    def moved_by(self, variables: Variables) -> set[int]:
        """The states that the inputs can move, in however many steps."""
        states, moved = variables.places("state"), set(variables.places("input"))
        needs = self.dependencies(len(states))
        for _ in states:
            moved |= {axis for axis in states if needs[axis] & moved}
        return moved & set(states)

    def merged(self, states: int, flowing: Sequence[Part], others: Sequence[Part]) -> list[Part]:
        first, second = iter(flowing), iter(others)
        return [next(first if index in self.flowing else second) for index in range(states)]

    def motion(
        self,
        algebra: Algebra[Value],
        x: Sequence[Value],
        held: Sequence[Value],
        stages: list[Sequence[Value]] | None = None,
    ) -> Step[Value]:
        """`held` has the inputs, then the disturbances. `stages` gets where rates are taken."""
        updated = self.updates.run(algebra, [*x, *held]) if self.updates else []
        if (rates := self.rates) is None:
            return Step(updated, [])
        still = [value for index, value in enumerate(x) if index not in self.flowing]

        def field(moving: Sequence[Value]) -> list[Value]:
            state = self.merged(len(x), moving, still)
            if stages is not None:
                stages.append(state)
            return rates.run(algebra, [*state, *held])

        def widened(moving: Sequence[Value], errors: np.ndarray) -> list[Value]:
            pairs = zip(moving, errors.tolist(), strict=True)
            return [algebra.shift(a, Coefficient(0.0, error)) if error else a for a, error in pairs]

        start = [x[index] for index in self.flowing]
        if not self.is_continuous:
            end = self._integrated(algebra, field, start, self.dt)
            return Step(self.merged(len(x), end, updated), [])
        count, local, drift, *_ = self.enclosure

        def advance(moving: list[Value], parts: int) -> list[Value]:
            return widened(
                self._integrated(algebra, field, moving, self.dt * Constant.of(1 / parts)), local
            )

        path = algebra.substeps(advance, start, count)
        end = self.merged(len(x), widened(path[-1], drift), updated)
        return Step(end, [self.merged(len(x), moving, still) for moving in path])

    def sags(self, states: int, whole: bool = False) -> np.ndarray:
        """For every state, how far the true solution strays from a chord."""
        if not self.is_continuous:
            return np.zeros(states)
        sag = self.enclosure.whole_sag if whole else self.enclosure.sag
        return np.array(self.merged(states, list(sag), [0.0] * states))

    def gathered_errors(self, states: int) -> np.ndarray:
        """For every state, the errors of all substeps together."""
        count, local, *_ = self.enclosure
        return np.array(self.merged(states, list(count * local), [0.0] * states))

    def chords(
        self, algebra: Algebra[Value], path: Sequence[Sequence[Value]], cuts: int = 0
    ) -> list[list[Value]]:
        """Values that between them hold the solution at all times, from a step's `path`.

        Within a substep the solution is within `sag` of the chord between its ends (see `flow.py`).
        Each piece holds a part of one chord, widened by that.
        """
        sags, pieces = self.sags(len(path[0])).tolist(), []
        cuts = cuts or max(_PIECES // (len(path) - 1), 1)
        for start, end in itertools.pairwise(path):
            for index in range(cuts):
                share = Coefficient((index + 0.5) / cuts, 0.5 / cuts)
                pieces.append(list(start))
                for axis in self.flowing:
                    move = algebra.scale(algebra.add(end[axis], algebra.negate(start[axis])), share)
                    pieces[-1][axis] = algebra.shift(
                        algebra.add(start[axis], move), Coefficient(0.0, sags[axis])
                    )
        return pieces

    def _integrated(
        self,
        algebra: Algebra[Value],
        field: Callable[..., list[Value]],
        x: list[Value],
        length: Constant,
    ) -> list[Value]:
        def moved(start: Sequence[Value], slope: Sequence[Value], time: Coefficient) -> list[Value]:
            pairs = zip(start, slope, strict=True)
            return [algebra.add(a, algebra.scale(b, time)) for a, b in pairs]

        def number(time: Constant) -> Coefficient:
            return cast(Coefficient, time) if self.exact else time.coefficient()

        if self.integrator == "euler":
            return moved(x, field(x), number(length))
        dt = length.coefficient()

        def stage(
            carry: tuple[list[Value], list[Value]], row: Row
        ) -> tuple[list[Value], list[Value]]:
            (slope, total), (ahead, weight) = carry, row
            # Multiplying by 0, 1/2 or 1 is exact.
            time = Coefficient(ahead * dt.value, ahead * dt.error)
            slope = field(
                moved(x, slope, number(length * Constant.of(ahead)) if self.exact else time)
            )
            return slope, moved(total, slope, Coefficient(weight))

        zero = [algebra.constant(x[0], Coefficient(0.0))] * len(x)
        _, total = algebra.fold(stage, (zero, zero), _RK4_STAGES)
        return moved(x, total, number(length * _SIXTH))
