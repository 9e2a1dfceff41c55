"""A problem after parsing: boxes, the input set, one step of the dynamics, and the sets."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.arithmetic.constants import Coefficient, Constant
from cegis.arithmetic.live import with_values
from cegis.arithmetic.program import Program
from cegis.support.types import ArrayModule, Tensor
from cegis.system.actuator import Actuator
from cegis.system.dynamics import Dynamics, Step
from cegis.system.features import Features
from cegis.system.inputs import InputSet
from cegis.system.obstacles import Obstacles
from cegis.system.variables import NO_VARIABLES, Box, Variables


class _Distances(Floats):
    """Where two conditions fail, their margins add up, so that a search can mend either."""

    def both(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where((a > 0) & (b > 0), a + b, super().both(a, b))


@dataclass(frozen=True)
class Model:
    """Hashable, so that compiled kernels are shared between equal models."""

    states: Box
    inputs: Box
    disturbances: Box
    input_set: InputSet
    dynamics: Dynamics
    safe: Program
    unsafe: Program  # where `assume` holds too
    hazard: Program  # `unsafe` as it is written, whether or not `assume` holds
    periodic: tuple[int, ...] = ()
    goal: Program | None = None
    assume: Program | None = None
    unassumed: Program | None = None  # holds wherever a safe state may break `assume`
    steered: Program | None = None  # the terms of `assume` that the inputs can break
    # Faces of the box that need no bound: a step is wrapped there, or never crosses them.
    free_faces: tuple[tuple[int, int], ...] = ()
    assumed_faces: tuple[tuple[int, int], ...] = ()  # others, beyond which `assume` is false
    errors: tuple[tuple[int, Constant], ...] = ()  # a measured state, and how far off it may be
    actuator: Actuator | None = None  # the limits that `input_set` does not hold
    stuck: Program | None = None  # where those leave no input. It is a part of `unsafe`
    repeating: tuple[int, ...] = ()  # periodic states that a step need not have wrapped
    live: Box = NO_VARIABLES  # until `at` sets them, bounds cover all their values
    obstacles: Obstacles | None = None

    def __hash__(self) -> int:
        return hash((self.states.names, self.dynamics.integrator, self.dynamics.operations))

    @property
    def needs_world(self) -> bool:
        """Whether each call of a filter brings live values or obstacles."""
        return bool(len(self.live) or self.obstacles)

    def at(self, live: Tensor) -> "Model":
        """With these values of the live parameters. What was found for all values is kept."""
        if not len(self.live):
            return self
        _ = self.hazard_scale, self.dynamics.is_continuous and self.dynamics.enclosure
        model, dynamics = copy.copy(self), copy.copy(self.dynamics)
        for holder, names in ((model, ("unsafe", "hazard")), (dynamics, ("rates", "updates"))):
            programs = {name: program for name in names if (program := getattr(holder, name))}
            vars(holder).update({name: with_values(p, live) for name, p in programs.items()})
        vars(model)["dynamics"] = dynamics
        return model

    @cached_property
    def plant_variables(self) -> Variables:
        """Those of the dynamics' programs."""
        return Variables(state=self.states, input=self.inputs, disturbance=self.disturbances)

    @cached_property
    def loop_variables(self) -> Variables:
        """Those of the closed loop, which the claims range over."""
        return Variables(state=self.states, disturbance=self.disturbances, error=self._error_box)

    @cached_property
    def _error_box(self) -> Box:
        names = tuple(f"error in {self.states.names[axis]}" for axis, _ in self.errors)
        return Box(names, tuple((-size, size) for _, size in self.errors))

    @cached_property
    def noise(self) -> Box:
        """The disturbances, and then the measurement errors."""
        return self.disturbances + self._error_box

    @property
    def domain(self) -> Box:
        return self.loop_variables.box

    @cached_property
    def cell_domain(self) -> Box:
        """What a proof cuts into cells. It takes measurement errors as remainders."""
        return self.states + self.disturbances

    @cached_property
    def error_sizes(self) -> np.ndarray:
        """For every state, rounded up."""
        sizes = {axis: max(size.above(), 1e-300) for axis, size in self.errors}
        return np.array([sizes.get(axis, 0.0) for axis in range(len(self.states))])

    @cached_property
    def half_gaps(self) -> np.ndarray:
        """For every input, the most that rounding to its nearest value moves it."""
        levels = self.actuator.levels if self.actuator else {}
        return np.array(
            [levels[i].half_gap if i in levels else 0.0 for i in range(len(self.inputs))]
        )

    def blurred(
        self, algebra: Algebra[Value], x: Sequence[Value], sizes: np.ndarray
    ) -> list[Value]:
        """Bounds on every state within these distances of x."""
        pairs = zip(x, sizes.tolist(), strict=True)
        return [algebra.shift(a, Coefficient(0.0, size)) if size else a for a, size in pairs]

    def with_errors(
        self, algebra: Algebra[Value], x: Sequence[Value], errors: Sequence[Value]
    ) -> list[Value]:
        """The state plus its measurement errors, before it is wrapped."""
        state = list(x)
        for (axis, _), error in zip(self.errors, errors, strict=False):
            state[axis] = algebra.add(state[axis], error)
        return state

    def _ends_but(self, faces: Iterable[tuple[int, int]]) -> np.ndarray:
        ends = self.states.inner.copy()
        for side, axis in (*self.free_faces, *faces):
            ends[side, axis] = np.inf if side else -np.inf
        return ends

    @cached_property
    def landing(self) -> np.ndarray:
        """Rows of low and high floats, between which a step that is not yet wrapped must end."""
        return self._ends_but(self.assumed_faces)

    @cached_property
    def passage(self) -> np.ndarray:
        """The same between two samples, where `assume` excuses nothing."""
        return self._ends_but(())

    @cached_property
    def steered_landing(self) -> np.ndarray:
        """The same for a filter, which must not leave the box by breaking `assume`."""
        moved = self.dynamics.moved_by(self.plant_variables)
        return self._ends_but(face for face in self.assumed_faces if face[1] not in moved)

    @cached_property
    def hazard_scale(self) -> float:
        """A typical margin of `unsafe`, which makes it comparable with shares of the box."""
        margins = np.abs(self.margin("hazard", self.states.sample(np.random.default_rng(0), 256)))
        return float(np.clip(np.quantile(margins.clip(0, 1e30), 0.9), 1e-9, 1e9))

    @property
    def avoided(self) -> Program:
        """What a convex set, widened by the sag of a step, must miss to keep `between` too."""
        return self.hazard if self.dynamics.is_continuous else self.unsafe

    @property
    def has_jumps(self) -> bool:
        return any(part.has_jumps for part in (*self.dynamics.programs, self.actuator) if part)

    @property
    def needs_local_bounds(self) -> bool:
        """Whether Algorithm 1 is out of the question, whatever the candidate."""
        keys = self.assume, self.errors, self.dynamics.is_continuous, self.actuator
        return self.has_jumps or any(keys)

    def step(
        self, algebra: Algebra[Value], x: Sequence[Value], u: Sequence[Value], w: Sequence[Value]
    ) -> list[Value]:
        """The next state, before it is wrapped."""
        return self.motion(algebra, x, u, w).end

    def motion(
        self, algebra: Algebra[Value], x: Sequence[Value], u: Sequence[Value], w: Sequence[Value]
    ) -> Step[Value]:
        return self.dynamics.motion(algebra, x, [*u, *w])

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
        """In floats this keeps both ends, and stays in the box whatever the rounding."""
        state = list(x)
        for axis in (axis for axis in self.periodic if only is None or axis in only):
            turns = self.turns(algebra, axis, x[axis])
            state[axis] = self.turned_back(algebra, axis, x[axis], turns)
            if isinstance(algebra, Floats):
                xp, (low, high) = algebra.xp, self.states.inner[:, axis].tolist()
                near = xp.minimum(xp.maximum(state[axis], low), high)
                state[axis] = xp.where((x[axis] >= low) & (x[axis] <= high), x[axis], near)
        return state

    def wrapped_floats(self, xp: ArrayModule, x: Sequence[Tensor]) -> list[Tensor]:
        return self.wrapped(Floats(xp), x)

    @cached_property
    def features(self) -> Features | None:
        return Features.of(self.states.ends, self.periodic) if self.periodic else None

    def assumed(self, xp: ArrayModule, x: Sequence[Tensor]) -> Tensor:
        """The margin of `assume` in floats. Where it is undefined, it holds."""
        if self.assume is None:
            return xp.full_like(x[0], -math.inf)
        margin = self.assume.run(Floats(xp), list(x))[0]
        return xp.where(margin <= math.inf, margin, -1.0)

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
