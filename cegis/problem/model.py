"""A problem after parsing: boxes, the input polytope, one step of the dynamics, and the sets."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.problem.algebra import Algebra, Floats, Row, Value
from cegis.problem.constants import Coefficient, Constant
from cegis.problem.polytope import Polytope
from cegis.problem.program import Program

# For each Runge-Kutta stage: how far along the previous slope it looks, and its weight in sixths.
_RK4_STAGES = ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0))


class _Distances(Floats):
    """Where two conditions fail, their margins add up, so that a search can mend either."""

    def both(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where((a > 0) & (b > 0), a + b, super().both(a, b))


@dataclass(frozen=True)
class Box:
    names: tuple[str, ...]
    ends: tuple[tuple[Constant, Constant], ...]

    @staticmethod
    def of(names: Sequence[str], ends: np.ndarray) -> "Box":
        """From rows of low and high floats."""
        return Box(
            tuple(names), tuple((Constant.of(a), Constant.of(b)) for a, b in ends.T.tolist())
        )

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Box") -> "Box":
        return Box(self.names + other.names, self.ends + other.ends)

    @cached_property
    def outer(self) -> np.ndarray:
        """Rows of low and high floats that contain the box: what a search must cover."""
        ends = np.array([[a.below(), b.above()] for a, b in self.ends]).reshape(-1, 2).T
        # XLA reads a subnormal number as zero, which would cut a sliver off the box.
        return np.where((ends != 0) & (np.abs(ends) < 1e-300), [[-1e-300], [1e-300]], ends)

    @cached_property
    def inner(self) -> np.ndarray:
        """Rows of low and high floats inside the box: where a successor must land."""
        return np.array([[a.above(), b.below()] for a, b in self.ends]).reshape(-1, 2).T

    @cached_property
    def middle(self) -> np.ndarray:
        return self.outer.mean(0)

    @cached_property
    def half(self) -> np.ndarray:
        return (self.outer[1] - self.outer[0]) / 2

    @property
    def volume(self) -> float:
        return float(np.prod(2 * self.half))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.middle + self.half * rng.uniform(-1, 1, (count, len(self)))

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, *self.inner)

    def pieces(self, cuts: int) -> list[np.ndarray]:
        """The box cut `cuts` times along each axis; each piece has rows like `outer`."""
        spans = [itertools.pairwise(np.linspace(a, b, cuts + 1)) for a, b in self.outer.T]
        return [np.array(piece).reshape(-1, 2).T for piece in itertools.product(*spans)]

    def corners(self) -> np.ndarray:
        """Up to 64 of them, one in each row."""
        return np.array(list(itertools.islice(itertools.product(*self.inner.T), 64)))

    def describe(self, point: Iterable[float], digits: int | None = 10) -> str:
        """With None for `digits`, each number reads back as the same double."""
        texts = (f"{v:.{digits}g}" if digits else repr(float(v)).removesuffix(".0") for v in point)
        return ", ".join(f"{name} = {text}" for name, text in zip(self.names, texts, strict=True))


@dataclass(frozen=True)
class Model:
    """Hashable, so that compiled kernels are shared between equal models."""

    states: Box
    inputs: Box
    disturbances: Box
    polytope: Polytope
    field: Program  # of states, inputs and disturbances
    integrator: str  # next, euler or rk4
    dt: Constant
    safe: Program
    unsafe: Program

    def __hash__(self) -> int:
        return hash((self.states.names, self.integrator, len(self.field.steps)))

    @cached_property
    def domain(self) -> Box:
        """What the claims range over: the state, then the disturbance."""
        return self.states + self.disturbances

    def step(
        self,
        algebra: Algebra[Value],
        x: Sequence[Value],
        u: Sequence[Value],
        w: Sequence[Value],
        stages: list[Sequence[Value]] | None = None,
    ) -> list[Value]:
        """The next state. `stages` collects the states at which the equations are evaluated."""

        def field(state: Sequence[Value]) -> list[Value]:
            if stages is not None:
                stages.append(state)
            return self.field.run(algebra, [*state, *u, *w])

        def moved(start: Sequence[Value], slope: Sequence[Value], time: Coefficient) -> list[Value]:
            return [
                algebra.add(a, algebra.scale(b, time)) for a, b in zip(start, slope, strict=True)
            ]

        if self.integrator == "next":
            return field(x)
        dt = self.dt.coefficient()
        if self.integrator == "euler":
            return moved(x, field(x), dt)

        def stage(
            carry: tuple[list[Value], list[Value]], row: Row
        ) -> tuple[list[Value], list[Value]]:
            (slope, total), (ahead, weight) = carry, row
            # Multiplying by 0, 1/2 or 1 is exact.
            slope = field(moved(x, slope, Coefficient(ahead * dt.value, ahead * dt.error)))
            return slope, moved(total, slope, Coefficient(weight))

        zero = [algebra.constant(x[0], Coefficient(0.0))] * len(x)
        _, total = algebra.fold(stage, (zero, zero), _RK4_STAGES)
        return moved(x, total, (self.dt * Constant.of(6).apply("reciprocal")).coefficient())

    def next_states(self, x: np.ndarray, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        """`step` in NumPy, for rows of states, inputs and disturbances."""
        with np.errstate(all="ignore"):
            return np.stack(self.step(Floats(np), list(x.T), list(u.T), list(w.T)), axis=1)

    def jacobian(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next state and its slopes at (x, u, w), by central differences."""
        widths = 1e-5 * (self.states + self.inputs + self.disturbances).half
        points = point + np.vstack([0 * widths, np.diag(widths), -np.diag(widths)])
        image = self.next_states(
            *np.split(points, np.cumsum([len(self.states), len(self.inputs)]), 1)
        )
        ahead, behind = np.split(image[1:], 2)
        with np.errstate(all="ignore"):
            return image[0], (ahead - behind).T / (2 * widths)

    def margin(self, which: str, points: np.ndarray) -> np.ndarray:
        """At most zero on the `safe` or `unsafe` set, for rows of states; undefined is in."""
        with np.errstate(all="ignore"):
            margin = getattr(self, which).run(_Distances(np), list(points.T))[0]
        return np.where(np.isnan(margin), -1e-30, margin)
