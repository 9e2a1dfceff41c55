"""Learns an ellipsoid and a linear gain: from LQR, and then on the true dynamics.

The ellipsoid is `centre + frame @ z` for |z| <= 1, and the input there is `held + push @ z`. It is
always scaled to just fit between the walls and the input limits. The loss trades its volume against
the margin of `decay`, which decides the cost of the proof, and the room around the safe set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds.compiled import kernel
from cegis.candidate.candidate import Candidate
from cegis.candidate.quadratic import Quadratic
from cegis.learn.progress import Knowledge, Stage, Trained
from cegis.learn.structured import descent
from cegis.learn.structured.learner import StructuredLearner
from cegis.learn.structured.plant import scaled, scaled_step, unscaled
from cegis.learn.structured.walls import MOST_WALLS, walls
from cegis.support.types import Tensor
from cegis.system.model import Model

_CALLS, _STEPS, _RATE = 8, 120, 0.04  # the walls and the adversaries are renewed between calls
_ADVERSARIES = 192
_FIT = 0.98  # of the way to the nearest wall or input limit
_RETREAT = 0.85
_CENTRE_PACE = 0.3  # of the shape's: a centre that strays from the equilibrium drifts at once
# The volume's weight is 1, for the log of the mean radius.
_MARGIN_WEIGHT, _LINEAR_MARGIN_WEIGHT, _SAFE_WEIGHT = 0.15, 0.03, 0.03
_PER_COSTLY_PROOF = 3.0  # of the margin's weight
_GROWTH_GAIN = 10.0  # of the volume's weight, for each unit of the stage's
_LEAST_MARGIN, _LEAST_ROOM = 0.02, 0.02
_SOFT_WALLS, _SOFT_SAFE, _SOFT_DECAY = 0.01, 0.01, 0.03
_SPLIT_STATES = 6  # beyond this, the proof cannot afford to visit the corners of the safe set


class Shape(NamedTuple):
    centre: Tensor
    frame: Tensor
    held: Tensor
    push: Tensor


class Surroundings(NamedTuple):
    walls: tuple[Tensor, Tensor]
    input_faces: tuple[Tensor, Tensor]  # on the state and the command
    safe_points: Tensor
    safe_box: tuple[Tensor, Tensor]  # its middle and half-widths, if its bound is to be used
    retention: float  # 1 - alpha_bar
    pace: float  # the decay of a step under LQR, in which margins are measured
    margin_weight: float
    safe_weight: float
    fit: float = _FIT
    errors: Tensor = None  # of the measured states, if there are any


class Adversaries(NamedTuple):
    """Points that climb the violation of `decay`, while the shape descends it."""

    z: Tensor
    w: Tensor
    rise: Tensor


def fitted(xp: Tensor, shape: Shape, around: Surroundings) -> Shape:
    both = xp.concatenate([shape.centre, shape.held]), xp.vstack([shape.frame, shape.push])
    sides = (around.walls, shape.centre, shape.frame), (around.input_faces, *both)
    if around.errors is not None:  # a misread state must not saturate the input either
        rows, limits = around.input_faces
        gain = shape.push @ xp.linalg.inv(shape.frame)
        misread = xp.abs(rows[:, len(shape.centre) :] @ gain) @ around.errors
        sides = sides[0], ((rows, limits - misread), *both)
    ratios = xp.concatenate(
        [
            0.5 * xp.log(((rows @ reach) ** 2).sum(1) + 1e-30)
            - xp.log(xp.maximum(limits - rows @ middle, 1e-6))
            for (rows, limits), middle, reach in sides
        ]
    )
    scale = around.fit * xp.exp(
        -(ratios.max() if xp is np else descent.soft_largest(ratios, _SOFT_WALLS))
    )
    return shape._replace(frame=scale * shape.frame, push=scale * shape.push)


def _moved(start: Shape, change: Shape) -> Shape:
    """Changes are relative to the start, so one rate suits every direction."""
    return Shape(
        start.centre + _CENTRE_PACE * start.frame @ change.centre,
        start.frame + start.frame @ change.frame,
        start.held + _CENTRE_PACE * (start.push @ change.centre + change.held),
        start.push + start.push @ change.frame + change.push,
    )


def _safe_heights(xp: Tensor, shape: Shape, inverse: Tensor, around: Surroundings) -> Tensor:
    """|z|^2 at the safe points, and the bound on it that the proof will find on a box."""
    middle, half = around.safe_box
    columns = inverse @ xp.column_stack([(middle - shape.centre) * (half > 0).all(), xp.diag(half)])
    heights = (((around.safe_points - shape.centre) @ inverse.T) ** 2).sum(1)
    return xp.append(heights, xp.abs(columns.T @ columns).sum())


def _rounding(model: Model) -> np.ndarray:
    """The adversaries have the scaled noise, and then the rounding of each discrete input. This
    takes them to the scaled error of each input."""
    gaps = np.diag(model.half_gaps / model.inputs.half)[:, model.half_gaps > 0]
    return np.pad(gaps, ((0, 0), (len(model.noise), 0)))


def _sensing(model: Model) -> np.ndarray:
    """From the adversaries to the scaled error of each state."""
    matrix = np.zeros((len(model.states), _rounding(model).shape[1]))
    for column, (axis, _) in enumerate(model.errors, len(model.disturbances)):
        matrix[axis, column] = model.error_sizes[axis] / model.states.half[axis]
    return matrix


@kernel("model", long=True, proves=False)
def _improved(
    model: Model, start: Shape, around: Surroundings, foes: Adversaries, rates: Array
) -> tuple[Shape, Adversaries]:
    strides = np.geomspace(0.01, 0.5, _ADVERSARIES)

    def loss(change: Shape, foes: Adversaries) -> tuple[Array, Adversaries]:
        shape = fitted(jnp, _moved(start, change), around)
        inverse, fixed = jnp.linalg.inv(shape.frame), jax.lax.stop_gradient
        x, u = (
            shape.centre[:, None] + shape.frame @ foes.z,
            shape.held[:, None] + shape.push @ foes.z,
        )
        misreading = shape.push @ inverse @ _sensing(model) + _rounding(model)
        u += misreading @ foes.w
        # One pass back through the dynamics serves both the adversaries and the shape.
        image, back = jax.vjp(
            lambda x, u, w: scaled_step(jnp, model, x, u, w[: len(model.noise)]),
            *fixed((x, u)),
            foes.w,
        )
        lost = ~jnp.isfinite(image).all(0)
        y = inverse @ (jnp.where(lost, 2.0, image) - shape.centre[:, None])
        on_x, on_u, on_w = (
            jnp.where(jnp.isfinite(g), g, 0.0) for g in back(fixed(2 * inverse.T @ y))
        )
        on_w += fixed(misreading).T @ on_u
        through = (on_x * (x - fixed(x))).sum(0) + (on_u * (u - fixed(u))).sum(0)
        depth = 1 - (foes.z**2).sum(0)
        rise = ((y**2).sum(0) + through - 1 + around.retention * depth) / around.pace

        uphill = fixed(shape.frame.T @ on_x + shape.push.T @ on_u) - 2 * around.retention * foes.z
        uphill -= foes.z * jnp.maximum((uphill * foes.z).sum(0), 0) * (depth < 1e-6)
        z = foes.z + strides * uphill / (jnp.linalg.norm(uphill, axis=0) + 1e-30)
        z /= jnp.maximum(jnp.linalg.norm(z, axis=0), 1)
        foes = Adversaries(z, jnp.clip(foes.w + strides * jnp.sign(on_w), -1, 1), fixed(rise))

        margin = -descent.soft_largest(rise, _SOFT_DECAY)
        room = -descent.soft_largest(
            jnp.log(_safe_heights(jnp, shape, inverse, around) + 1e-9), _SOFT_SAFE
        )
        log_radius = (fixed(inverse).T * shape.frame).sum() / len(inverse)  # in its gradient
        return (
            around.margin_weight * descent.log_barrier(margin, _LEAST_MARGIN)
            + around.safe_weight * descent.log_barrier(room, _LEAST_ROOM)
            - log_radius
        ), foes

    change, foes = descent.descend(loss, jax.tree.map(jnp.zeros_like, start), foes, rates)
    return _moved(start, change), foes


class EllipsoidLearner(StructuredLearner):
    def train(
        self, knowledge: Knowledge, stage: Stage, rng: np.random.Generator, holds_safe: bool
    ) -> Trained:
        plant = self.plant
        shape, pace = self._from_lqr(rng)
        given = self._from_candidate(self.earlier(knowledge))
        shape, rate = (given, _RATE / 2) if given else (shape, _RATE)
        weight = _LINEAR_MARGIN_WEIGHT if plant.is_linear else _MARGIN_WEIGHT
        weight *= _PER_COSTLY_PROOF**stage.costly_proofs / (1 + _GROWTH_GAIN * stage.volume_weight)
        weights = pace, weight, _SAFE_WEIGHT * holds_safe
        # Adversaries slip off a switching surface, so there a failure calls for a smaller set.
        fit = _FIT * _RETREAT ** ((1 + stage.round) * plant.chatters)
        foes = self._adversaries(shape, knowledge, rng)
        for rates in [*descent.schedule(rate, _CALLS, _STEPS), np.zeros(_STEPS)]:
            self.pause()
            around = self._surroundings(shape, knowledge, rng, *weights)._replace(fit=fit)
            fresh, stay = (
                self._adversaries(shape, Knowledge(), rng),
                foes.rise >= np.median(foes.rise),
            )
            foes = Adversaries(*(np.where(stay, a, b) for a, b in zip(foes, fresh, strict=True)))
            shape, foes = jax.device_get(_improved(self.model, shape, around, foes, rates))
            shape = self.require_finite(fitted(np, shape, around))
        heights = _safe_heights(np, shape, np.linalg.inv(shape.frame), around)
        candidate, margin = self._candidate(shape), -float(foes.rise.max())
        x = np.vstack(
            [
                shape.centre + (1 - 1e-9) * foes.z.T @ shape.frame.T,
                around.safe_points[heights[:-1].argsort()[-16:]],
            ]
        )
        findings = self.findings(
            candidate, x, foes.w[: len(self.model.noise)].T, max(heights.max() - 1, -margin)
        )
        return Trained(
            knowledge, candidate, {"decay": -margin, "safe": heights.max() - 1}, findings
        )

    def _from_lqr(self, rng: np.random.Generator) -> tuple[Shape, float]:
        """The regulator whose ellipsoid holds the safe set best, and its pace."""
        (x, u), (a, b, _) = self.plant.equilibrium, self.plant.linear
        choices: list[tuple[float, Shape, float]] = []
        for gain, p in self.plant.regulators():
            frame = np.linalg.cholesky(np.linalg.inv(p))
            shape = Shape(x, frame, u, gain @ frame)
            if not choices:
                around = self._surroundings(shape, Knowledge(), rng, 1.0, 1.0, 1.0)
            shape = fitted(np, shape, around)
            misfit = _safe_heights(np, shape, np.linalg.inv(shape.frame), around).max()
            choices.append((misfit, shape, 1 - np.abs(np.linalg.eigvals(a + b @ gain)).max() ** 2))
        return min(choices, key=lambda choice: choice[0])[1:]

    def _from_candidate(self, candidate: Candidate | None) -> Shape | None:
        if candidate is None or not isinstance(barrier := candidate.barrier, Quadratic):
            return None
        states, square = self.model.states, barrier.offset + self.level
        centre, matrix = scaled(states, barrier.centre), barrier.matrix * states.half
        feedback = self.plant.feedback(candidate.controller, centre)
        usable = square > 0 and np.abs(centre).max() < 1 and np.linalg.cond(matrix) < 1e6
        if not (usable and feedback and len(matrix) >= len(centre)):
            return None
        frame = np.linalg.cholesky(square * np.linalg.inv(matrix.T @ matrix))
        return Shape(centre, frame, feedback[1], feedback[0] @ frame)

    def _surroundings(
        self, shape: Shape, knowledge: Knowledge, rng: np.random.Generator, *weights: float
    ) -> Surroundings:
        plant, count = self.plant, self.plant.states
        rows, limits = walls(self.model, shape.centre, shape.frame, rng)
        spare = 2 * count + MOST_WALLS - len(rows)  # one shape, so one compilation
        padded = np.pad(rows, ((0, spare), (0, 0))), np.pad(limits, (0, spare), constant_values=1)
        points, missed = plant.safe_points.copy(), self.recalled(knowledge, "safe")[:, :count]
        points[len(points) - len(missed) :] = missed
        box = plant.safe_middle, plant.safe_half * (plant.safe_is_a_box and count > _SPLIT_STATES)
        return Surroundings(
            padded, plant.faces, points, box, 1 - self.settings.alpha_bar, *weights
        )._replace(errors=plant.errors if plant.errors.any() and plant.inputs else None)

    def _adversaries(
        self, shape: Shape, knowledge: Knowledge, rng: np.random.Generator
    ) -> Adversaries:
        count, past = self.plant.states, self.recalled(knowledge, "decay")
        z = rng.normal(size=(count, _ADVERSARIES))
        z /= np.linalg.norm(z, axis=0)
        w = rng.choice([-1.0, 1.0], (_rounding(self.model).shape[1], _ADVERSARIES))
        z[:, : len(past)] = np.linalg.solve(shape.frame, (past[:, :count] - shape.centre).T)
        w[: len(self.model.noise), : len(past)] = past[:, count:].T
        return Adversaries(z / np.maximum(np.linalg.norm(z, axis=0), 1), w, np.zeros(_ADVERSARIES))

    def _candidate(self, shape: Shape) -> Candidate:
        """The most nonlinear states come first, so that they depend on few axes of the proof."""
        states, inverse = self.model.states, np.linalg.inv(shape.frame)
        bends = inverse @ self.plant.bends(shape.centre, shape.frame)[..., : len(states)]
        scores = np.linalg.norm(bends, axis=(0, 1)) * np.linalg.norm(shape.frame, axis=1)
        order = np.argsort(-scores, kind="stable")
        triangle = np.linalg.cholesky((shape.frame @ shape.frame.T)[np.ix_(order, order)])
        matrix = np.linalg.inv(triangle)[:, np.argsort(order)] / states.half
        barrier = Quadratic(unscaled(states, shape.centre), matrix, 1 - self.level)
        gain = shape.push @ inverse
        return Candidate(barrier, self.plant.controller(gain, shape.centre, shape.held, self.cost))
