"""The plant's equations, and the step that they make."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cegis.problem.algebra import Algebra, Row, Value
from cegis.problem.constants import Coefficient, Constant
from cegis.problem.program import Program

# For each Runge-Kutta stage: how far along the previous slope it looks, and its weight in sixths.
_RK4_STAGES = ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0))
_SIXTH = Constant.of(6).apply("reciprocal")


@dataclass(frozen=True)
class Dynamics:
    """Programs of the states, the inputs and the disturbances."""

    integrator: str  # next, euler or rk4
    dt: Constant
    rates: Program | None  # of the states that flow, during which the others are held
    updates: Program | None  # of the others, from the state at the start of the step
    flowing: tuple[int, ...]
    exact: bool = False  # the programs hold `Constant`s in place of coefficients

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

    def merged(self, states: int, flowing: Sequence[Any], others: Sequence[Any]) -> list[Any]:
        first, second = iter(flowing), iter(others)
        return [next(first if index in self.flowing else second) for index in range(states)]

    def step(
        self,
        algebra: Algebra[Value],
        x: Sequence[Value],
        held: Sequence[Value],
        stages: list[Sequence[Value]] | None = None,
    ) -> list[Value]:
        """`held` has the inputs, then the disturbances. `stages` gets where rates are taken."""
        updated = self.updates.run(algebra, [*x, *held]) if self.updates else []
        if (rates := self.rates) is None:
            return updated
        still = [value for index, value in enumerate(x) if index not in self.flowing]

        def field(moving: Sequence[Value]) -> list[Value]:
            state = self.merged(len(x), moving, still)
            if stages is not None:
                stages.append(state)
            return rates.run(algebra, [*state, *held])

        flowed = self._integrated(algebra, field, [x[index] for index in self.flowing])
        return self.merged(len(x), flowed, updated)

    def _integrated(
        self, algebra: Algebra[Value], field: Callable[..., list[Value]], x: list[Value]
    ) -> list[Value]:
        def moved(start: Sequence[Value], slope: Sequence[Value], time: Any) -> list[Value]:
            pairs = zip(start, slope, strict=True)
            return [algebra.add(a, algebra.scale(b, time)) for a, b in pairs]

        def number(time: Constant) -> Any:
            return time if self.exact else time.coefficient()

        if self.integrator == "euler":
            return moved(x, field(x), number(self.dt))
        dt = self.dt.coefficient()

        def stage(
            carry: tuple[list[Value], list[Value]], row: Row
        ) -> tuple[list[Value], list[Value]]:
            (slope, total), (ahead, weight) = carry, row
            # Multiplying by 0, 1/2 or 1 is exact.
            time: Any = Coefficient(ahead * dt.value, ahead * dt.error)
            slope = field(moved(x, slope, self.dt * Constant.of(ahead) if self.exact else time))
            return slope, moved(total, slope, Coefficient(weight))

        zero = [algebra.constant(x[0], Coefficient(0.0))] * len(x)
        _, total = algebra.fold(stage, (zero, zero), _RK4_STAGES)
        return moved(x, total, number(self.dt * _SIXTH))
