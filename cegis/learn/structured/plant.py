"""The plant about an equilibrium, with states, inputs and disturbances scaled to [-1, 1]."""

import itertools
from functools import cached_property, partial

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.candidate.controlled import ControlledPlant
from cegis.candidate.linear import LinearController
from cegis.candidate.simulation import simulate
from cegis.learn.progress import Unsuited
from cegis.learn.structured.input_faces import actuator_faces
from cegis.support.types import ArrayModule, Tensor
from cegis.system import sets
from cegis.system.hulls import safe_hull
from cegis.system.model import Model
from cegis.system.variables import Box

SAFE_POINTS = 1024
_NEWTON_STEPS, _SETTLING_STEPS, _RUNS = 30, 500, 64
_PREFERENCE = 1e-4  # among equilibria, for one near the safe set's middle
_AT_REST = 1e-3  # of what a step can move; any drift that is left acts as a disturbance
_STRAIGHT = 1e-6  # slopes that vary less than this are rounding
_INPUT_PRICES = 4.0 ** np.arange(-3, 5)  # from bold to timid feedback
_RELAY_PRICES = 4.0 ** np.arange(-9, -3)  # only a high gain keeps down the error of rounding


def scaled_step(xp: ArrayModule, model: Model, x: Tensor, u: Tensor, w: Tensor) -> Tensor:
    """For columns of scaled points. The input is not limited."""
    boxes = model.states, model.inputs, model.noise
    parts = (
        list(b.middle[:, None] + b.half[:, None] * v) for b, v in zip(boxes, (x, u, w), strict=True)
    )
    image = xp.stack(model.step(Floats(xp), *parts))
    return (image - model.states.middle[:, None]) / model.states.half[:, None]


def scaled(box: Box, points: np.ndarray) -> np.ndarray:
    return (points - box.middle) / box.half


def unscaled(box: Box, points: np.ndarray) -> np.ndarray:
    return box.middle + box.half * points


def input_prices(model: Model) -> np.ndarray:
    return np.append(_RELAY_PRICES, _INPUT_PRICES) if model.half_gaps.any() else _INPUT_PRICES


def regulators(
    a: np.ndarray, b: np.ndarray, prices: np.ndarray = _INPUT_PRICES
) -> list[tuple[np.ndarray, np.ndarray]]:
    """LQR gains K, each with the P of its cost `x'Px`, which decays under `A + B K`."""
    import scipy.linalg  # a run with networks alone need not wait for it

    inputs, eye, found = b.shape[1], np.eye(len(a)), []
    for price in prices if inputs else [1.0]:
        try:
            gain = b.T
            if inputs:
                r = price * np.eye(inputs)
                p = scipy.linalg.solve_discrete_are(a, b, eye, r)
                gain = -np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a)
            if np.abs(np.linalg.eigvals(a + b @ gain)).max() < 1 - 1e-9:
                p = p if inputs else scipy.linalg.solve_discrete_lyapunov(a.T, eye)
                np.linalg.cholesky(p)
                found.append((gain, p))
        except (np.linalg.LinAlgError, ValueError):
            continue
    if not found:
        raise Unsuited("no linear feedback makes the equilibrium stable")
    return found


class Plant:
    def __init__(self, model: Model) -> None:
        self.model, self.states, self.inputs = model, len(model.states), len(model.inputs)
        self._hull = safe_hull(model)
        low, high = scaled(model.states, self._hull.outer)
        # How far a step may end from where floats say, and how far off each state is seen.
        dynamics, half = model.dynamics, model.states.half
        self.doubt, self.errors = np.zeros(self.states), model.error_sizes / half
        if dynamics.is_continuous:
            count, local, drift, *_ = dynamics.enclosure
            self.doubt[list(dynamics.flowing)] = (count * local + drift) / half[
                list(dynamics.flowing)
            ]
        # How far rounding to its nearest value moves each input. It counts as a disturbance.
        self.gaps = model.half_gaps / model.inputs.half
        self.safe_middle, self.safe_half = (low + high) / 2, (high - low) / 2

    def slopes(self, x: np.ndarray, u: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next state, and [A, B, E]."""
        model = self.model
        box = model.states + model.inputs + model.noise
        image, slopes = model.jacobian(unscaled(box, np.concatenate([x, u, w])))
        return scaled(model.states, image), slopes * box.half / model.states.half[:, None]

    def bends(self, centre: np.ndarray, frame: np.ndarray) -> np.ndarray:
        """How [A, B, E] strays from its mean, at some points of `centre + frame @ ball`."""
        rng, found = np.random.default_rng(0), []
        for _ in range(12):
            z = rng.normal(size=self.states)
            u, w = (rng.uniform(-1, 1, len(b)) for b in (self.model.inputs, self.model.noise))
            found.append(self.slopes(centre + frame @ z / np.linalg.norm(z), u, w)[1])
        return np.nan_to_num(found - np.mean(found, axis=0), nan=1.0, posinf=1.0, neginf=1.0)

    @cached_property
    def is_linear(self) -> bool:
        return bool(
            np.abs(self.bends(np.zeros(self.states), np.eye(self.states))).max() < _STRAIGHT
        )

    @cached_property
    def safe_is_a_box(self) -> bool:
        signs = np.random.default_rng(0).choice([-0.999, 0.999], (256, self.states))
        return bool((self.model.margin("safe", unscaled(self._hull, signs)) <= 0).all())

    @cached_property
    def safe_points(self) -> np.ndarray:
        """Rows that a convex set must hold to hold the safe set: its corners and its edge."""
        rng, margin, box = np.random.default_rng(0), partial(self.model.margin, "safe"), self._hull
        if self.safe_is_a_box:
            signs = rng.choice([-1.0, 1.0], (SAFE_POINTS, self.states))
            if 2**self.states <= SAFE_POINTS:
                every = np.array(list(itertools.product([-1.0, 1.0], repeat=self.states)))
                signs = np.resize(every, signs.shape)
            return self.safe_middle + self.safe_half * signs
        members = sets.sample_set(margin, box, rng, SAFE_POINTS)
        if not len(members):
            raise Unsuited("no safe state was found")
        half = SAFE_POINTS // 2
        members[:half] = sets.into_corners(margin, box, rng, members[:half])
        beyond = box.clip(members[half:] + 4 * box.half * rng.normal(size=(half, self.states)))
        members[half:] = sets.bisect(margin, members[half:], beyond)
        return scaled(self.model.states, members)

    def require_convexity(self) -> None:
        on_edge = (np.abs(self.safe_points) > 1 - 1e-6).any(0)
        for axis in (axis for axis in self.model.periodic if on_edge[axis]):
            raise Unsuited(
                f"the safe set goes round the periodic state {self.model.states.names[axis]} or "
                "across the ends of its range, which no ellipsoid or polytope can"
            )
        if on_edge.any():
            raise Unsuited("the safe set reaches the edge of the box")
        points, rng = unscaled(self.model.states, self.safe_points), np.random.default_rng(0)
        between = points + rng.random((len(points), 1)) * (rng.permutation(points) - points)
        if (self.model.margin("unsafe", between) < 0).any():
            raise Unsuited("unsafe states lie between safe ones, so no convex set will do")

    @cached_property
    def input_faces(self) -> tuple[np.ndarray, np.ndarray]:
        polytope, box = self.model.input_set, self.model.inputs
        rows = np.array(polytope.rows, float).reshape(len(polytope.rows), self.inputs)
        limits = np.array([float(end) for end in polytope.limits]) - rows @ box.middle
        return rows * box.half, limits + np.abs(rows) @ self.model.half_gaps

    @cached_property
    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows on the state and the command, and limits, within which no command is changed but
        by rounding. The faces of the inputs' own box come first."""
        centre, (rows, limits) = np.concatenate(self.equilibrium), self.input_faces
        more, ends = actuator_faces(self.model, centre)
        if (more @ centre >= ends).any():
            raise Unsuited("the actuator cannot hold the equilibrium that was found")
        return np.vstack([np.pad(rows, ((0, 0), (self.states, 0))), more]), np.append(limits, ends)

    @property
    def chatters(self) -> bool:
        return self._averaged is not None

    @cached_property
    def _averaged(self) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """A fixed controller that keeps switching has no equilibrium, and no useful slope. In their
        place: the mean of its last states, and the linear step that best fits its trajectories."""
        model, rng = self.model, np.random.default_rng(0)
        if not isinstance(model, ControlledPlant):
            return None
        if not (model.controller.has_jumps or model.plant.half_gaps.any()):
            return None
        starts = unscaled(model.states, self.safe_points[rng.integers(SAFE_POINTS, size=_RUNS)])
        runs = simulate(model, starts, np.tile(model.noise.middle, (_SETTLING_STEPS, _RUNS, 1)))
        if not (is_kept := ~runs.lost & (runs.steps == _SETTLING_STEPS)).any():
            return None
        states = scaled(model.states, runs.states[:, is_kept])
        centre = states[_SETTLING_STEPS // 2 :].mean((0, 1))
        if states[_SETTLING_STEPS // 2 :].std(0).max() < _AT_REST:
            return None
        before, after = ((s - centre).reshape(-1, self.states) for s in (states[:-1], states[1:]))
        a = np.linalg.lstsq(before, after)[0].T
        e = self.slopes(centre, np.zeros(0), np.zeros(len(model.noise)))[1][:, self.states :]
        return centre, [a, np.zeros((self.states, 0)), e.clip(-1, 1)]

    @cached_property
    def equilibrium(self) -> tuple[np.ndarray, np.ndarray]:
        """A state and an input, by Newton's method from the middle of the safe set."""
        if self._averaged:
            return self._averaged[0], np.zeros(0)
        count, calm = self.states, np.zeros(len(self.model.noise))
        point = wanted = np.concatenate([self.safe_middle, np.zeros(self.inputs)])
        if isinstance(
            self.model, ControlledPlant
        ):  # Newton's method is lost where a policy saturates
            start, held = self._hull.middle[None], self.model.noise.middle
            runs = simulate(self.model, start, np.tile(held, (_SETTLING_STEPS, 1, 1)))
            point = point if runs.lost[0] else scaled(self.model.states, runs.states[-1, 0])
        pull = _PREFERENCE * np.concatenate([np.ones(count), np.full(self.inputs, 0.01)])
        for _ in range(_NEWTON_STEPS):
            x, u = np.split(point, [count])
            image, slopes = self.slopes(x, u, calm)
            rates = slopes[:, : len(point)] - np.eye(count, len(point))
            if not np.isfinite(rates).all():
                raise Unsuited("the dynamics have no slope on the way to an equilibrium")
            speeds = np.abs(rates).sum(1) + 1e-12
            drift = (image - x) / speeds
            system = np.vstack([rates / speeds[:, None], np.diag(pull)])
            move = np.linalg.lstsq(system, np.concatenate([-drift, pull * (wanted - point)]))[0]
            if np.abs(move).max() < 1e-9:
                break
            point = (point + move).clip(-1, 1)
        rows, limits = self.input_faces
        unsafe = self.model.margin("unsafe", unscaled(self.model.states, x)[None])[0] <= 0
        if (
            unsafe
            or np.abs(drift).max() > _AT_REST
            or np.abs(x).max() >= 1
            or (rows @ u >= limits).any()
        ):
            raise Unsuited("no equilibrium was found between the limits and outside the unsafe set")
        return x, u

    @cached_property
    def linear(self) -> list[np.ndarray]:
        """A, B and E at the equilibrium."""
        if self._averaged:
            return self._averaged[1]
        slopes = self.slopes(*self.equilibrium, np.zeros(len(self.model.noise)))[1]
        return np.split(slopes, [self.states, self.states + self.inputs], axis=1)

    def regulators(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return regulators(self.linear[0], self.linear[1], input_prices(self.model))

    def controller(
        self, gain: np.ndarray, state: np.ndarray, held: np.ndarray, cost: np.ndarray
    ) -> LinearController | None:
        """`held + gain (x - state)` in the user's units."""
        if not self.inputs:
            return None
        states, inputs, cost = self.model.states, self.model.inputs, (cost + cost.T) / 2
        gain = inputs.half[:, None] * gain / states.half
        offset = unscaled(inputs, held) - gain @ unscaled(states, state)
        return LinearController(gain, offset, None, cost, self.model.input_set.projection(cost))

    def feedback(
        self, controller: object, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The inverse of `controller`: the gain, and the input at this state."""
        if not self.inputs:
            return np.zeros((0, self.states)), np.zeros(0)
        if not isinstance(controller, LinearController):
            return None
        states, inputs = self.model.states, self.model.inputs
        held = scaled(inputs, controller.gain @ unscaled(states, state) + controller.offset)
        return controller.gain * states.half / inputs.half[:, None], held
