"""A problem after parsing: boxes, the input polytope, one step of the dynamics, and the sets."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.arithmetic.constants import Coefficient, Constant
from cegis.arithmetic.intervals import DOUBLE, Span, Spans
from cegis.arithmetic.program import Program
from cegis.support.types import ArrayModule, Tensor
from cegis.system.dynamics import Dynamics
from cegis.system.features import Features
from cegis.system.polytope import Polytope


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
    dynamics: Dynamics
    safe: Program
    unsafe: Program  # where `assume` holds too
    periodic: tuple[int, ...] = ()
    assume: Program | None = None
    unassumed: Program | None = None  # holds wherever a safe state may break `assume`
    # Faces of the box that `box` needs no bound for: a step is wrapped there, or never crosses
    # them, or breaks `assume` if it does.
    free_faces: tuple[tuple[int, int], ...] = ()
    errors: tuple[tuple[int, Constant], ...] = ()  # a measured state, and how far off it may be

    def __hash__(self) -> int:
        return hash((self.states.names, self.dynamics.integrator, self.dynamics.operations))

    @cached_property
    def noise(self) -> Box:
        """The disturbances, and then the measurement errors."""
        names = tuple(f"error in {self.states.names[axis]}" for axis, _ in self.errors)
        return self.disturbances + Box(names, tuple((-size, size) for _, size in self.errors))

    @cached_property
    def domain(self) -> Box:
        """What the claims range over: the state, then the noise."""
        return self.states + self.noise

    @cached_property
    def cell_domain(self) -> Box:
        """What a proof cuts into cells. It takes measurement errors as remainders."""
        return self.states + self.disturbances

    @cached_property
    def error_sizes(self) -> np.ndarray:
        """For every state, rounded up."""
        sizes = {axis: max(size.above(), 1e-300) for axis, size in self.errors}
        return np.array([sizes.get(axis, 0.0) for axis in range(len(self.states))])

    def blurred(
        self, algebra: Algebra[Value], x: Sequence[Value], sizes: np.ndarray
    ) -> list[Value]:
        """Bounds on every state within these distances of x."""
        pairs = zip(x, sizes.tolist(), strict=True)
        return [algebra.shift(a, Coefficient(0.0, size)) if size else a for a, size in pairs]

    def with_errors(
        self, algebra: Algebra[Value], x: Sequence[Value], noise: Sequence[Value]
    ) -> list[Value]:
        """Before it is wrapped. `noise` may stop after the disturbances."""
        state = list(x)
        for (axis, _), error in zip(self.errors, noise[len(self.disturbances) :], strict=False):
            state[axis] = algebra.add(state[axis], error)
        return state

    def measured(self, xp: ArrayModule, x: Tensor, noise: Tensor) -> Tensor:
        """What the controller sees, for columns of floats."""
        if not self.errors:
            return x
        return xp.stack(self.wrapped_floats(xp, self.with_errors(Floats(xp), x, noise)))

    def straying(self, xp: ArrayModule, path: Sequence[Sequence[Tensor]]) -> Tensor:
        """Above 0 where the flow along `course`'s path seems to be unsafe or to leave the box."""
        floats = Floats(xp)
        x = xp.stack(
            [xp.stack(rows) for rows in zip(*self.dynamics.tube(floats, path, 4), strict=True)]
        )
        return self._harm(xp, x, x, self.unsafe.run(floats, self.wrapped_floats(xp, x))[0])

    def grazing(self, xp: ArrayModule, path: Sequence[Sequence[Tensor]]) -> Tensor:
        """The same for the boxes that a proof puts around the flow, however small its cell."""
        spans, errors = Spans(xp, DOUBLE), self.dynamics.gathered_errors(len(self.states))
        pieces = self.dynamics.tube(spans, [[Span(a, a) for a in point] for point in path])
        x = [
            Span(xp.stack([a.low for a in rows]) - error, xp.stack([a.high for a in rows]) + error)
            for rows, error in zip(zip(*pieces, strict=True), errors.tolist(), strict=True)
        ]
        margin = self.unsafe.run(spans, self.wrapped(spans, x))[0].low
        return self._harm(xp, xp.stack([a.low for a in x]), xp.stack([a.high for a in x]), margin)

    def _harm(self, xp: ArrayModule, low: Tensor, high: Tensor, margin: Tensor) -> Tensor:
        """Of boxes by state, piece and point, with the margin of `unsafe` on each."""
        (floor, top), half = self.landing[..., None, None], self.states.half[:, None, None]
        outside = (xp.maximum(xp.maximum(high - top, floor - low), -half) / half).max(0)
        return xp.fmax(outside, -margin).max(0)

    @cached_property
    def landing(self) -> np.ndarray:
        """Rows of low and high floats, between which a step that is not yet wrapped must end."""
        ends = self.states.inner.copy()
        for side, axis in self.free_faces:
            ends[side, axis] = np.inf if side else -np.inf
        return ends

    @property
    def has_jumps(self) -> bool:
        return any(program.has_jumps for program in self.dynamics.programs)

    @property
    def needs_local_bounds(self) -> bool:
        """Whether Algorithm 1 is out of the question, whatever the candidate."""
        return self.has_jumps or bool(self.assume or self.errors or self.dynamics.is_continuous)

    def step(
        self, algebra: Algebra[Value], x: Sequence[Value], u: Sequence[Value], w: Sequence[Value]
    ) -> list[Value]:
        """The next state, before it is wrapped."""
        return self.course(algebra, x, u, w)[0]

    def course(
        self, algebra: Algebra[Value], x: Sequence[Value], u: Sequence[Value], w: Sequence[Value]
    ) -> tuple[list[Value], list[list[Value]]]:
        """`step`, and of the true flow the states at the ends of its substeps."""
        return self.dynamics.course(algebra, x, [*u, *w])

    def turns(self, algebra: Algebra[Value], axis: int, value: Value) -> Value:
        """How many whole periods a state lies above its range."""
        low, high = self.states.ends[axis]
        frequency = (high + -low).apply("reciprocal").coefficient()
        return algebra.floor(algebra.scale(algebra.shift(value, (-low).coefficient()), frequency))

    def turned_back(self, algebra: Algebra[Value], axis: int, value: Value, turns: Value) -> Value:
        low, high = self.states.ends[axis]
        return algebra.add(value, algebra.scale(turns, (low + -high).coefficient()))

    def wrapped(
        self, algebra: Algebra[Value], x: Sequence[Value], only: Sequence[int] | None = None
    ) -> list[Value]:
        state = list(x)
        for axis in (axis for axis in self.periodic if only is None or axis in only):
            turns = self.turns(algebra, axis, state[axis])
            state[axis] = self.turned_back(algebra, axis, state[axis], turns)
        return state

    def wrapped_floats(self, xp: ArrayModule, x: Sequence[Tensor]) -> list[Tensor]:
        """Unlike `wrapped`, this keeps both ends, and stays in the box whatever the rounding."""
        state = self.wrapped(Floats(xp), x)
        for axis in self.periodic:
            low, high = self.states.inner[:, axis].tolist()
            inside = (x[axis] >= low) & (x[axis] <= high)
            state[axis] = xp.where(inside, x[axis], xp.minimum(xp.maximum(state[axis], low), high))
        return state

    @cached_property
    def features(self) -> Features | None:
        return Features.of(self.states.ends, self.periodic) if self.periodic else None

    def assumed(self, xp: ArrayModule, x: Sequence[Tensor]) -> Tensor:
        """The margin of `assume` in floats. Where it is undefined, it holds."""
        if self.assume is None:
            return xp.full_like(x[0], -math.inf)
        margin = self.assume.run(Floats(xp), list(x))[0]
        return xp.where(margin <= math.inf, margin, -1.0)

    @cached_property
    def steerable_assumptions(self) -> list[str]:
        """The states in `assume` that the inputs can move, in however many steps."""
        count, needs = len(self.states), self.dynamics.dependencies(len(self.states))
        moved = set(range(count, count + len(self.inputs)))
        for _ in range(count):
            moved |= {axis for axis, variables in enumerate(needs) if variables & moved}
        named = self.assume.variables() if self.assume else set()
        return [self.states.names[axis] for axis in sorted(named & moved)]

    def next_states(self, x: np.ndarray, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        """`step` in NumPy, for rows of states, inputs and disturbances."""
        with np.errstate(all="ignore"):
            return np.stack(self.step(Floats(np), list(x.T), list(u.T), list(w.T)), axis=1)

    def jacobian(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next state and its slopes at (x, u, w), by central differences."""
        widths = 1e-5 * (self.states + self.inputs + self.noise).half[: len(point)]
        points = point + np.vstack([0 * widths, np.diag(widths), -np.diag(widths)])
        image = self.next_states(
            *np.split(points, np.cumsum([len(self.states), len(self.inputs)]), 1)
        )
        ahead, behind = np.split(image[1:], 2)
        with np.errstate(all="ignore"):
            return image[0], (ahead - behind).T / (2 * widths)

    def margin(self, which: str, points: np.ndarray) -> np.ndarray:
        """At most zero where that condition holds, for rows of states; undefined is in."""
        if getattr(self, which) is None:
            return np.full(len(points), -1.0)
        with np.errstate(all="ignore"):
            margin = getattr(self, which).run(_Distances(np), list(points.T))[0]
        return np.where(np.isnan(margin), -1e-30, margin)
