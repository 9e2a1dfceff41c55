"""Learns a linear gain, and takes the largest set that it keeps within the limits: a polytope.

With M = A + B K, a limit `g . x <= 1` must hold after every number of steps, which gives the planes
`g M^k x <= 1 - (all that the disturbances add in k steps)` of Gilbert and Tan's maximal admissible
set. What the plant adds to its linearisation counts as one more disturbance.

M is replaced by the longer step `I + stride (M - I)`. A convex set that keeps that step keeps the
short one, and has far fewer planes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds.compiled import kernel
from cegis.candidate.candidate import Candidate
from cegis.candidate.planes import Planes
from cegis.learn.progress import Knowledge, Stage, Trained, Unsuited
from cegis.learn.structured import descent
from cegis.learn.structured.learner import StructuredLearner
from cegis.learn.structured.plant import scaled_step, unscaled
from cegis.learn.structured.walls import walls
from cegis.support import limits
from cegis.support.types import ArrayModule, Tensor
from cegis.system.hulls import Polytope
from cegis.system.model import Model

_CALLS, _STEPS, _RATE = 4, 100, 0.05
_HORIZON = 128  # long steps, over which the gain is judged
_STRIDE = 0.5  # of the longest step in which no mode overshoots; later rounds halve it
_FIT = 0.99  # of the way to a wall or an input limit
_CURVED_FIT = 0.93  # between its tangents, a curved wall comes nearer
_SPARE = 1e-4  # of a plane's distance, left as slack in each long step
_RESIDUAL_ROOM, _RESIDUAL_POINTS = 1.15, 512  # for the points between these, and for the proof
_RETREATS = 0.8, 0.6, 0.4, 0.2  # of the safe set, until the residual of a smaller set fits
_PLANES_PER_STATE = 150  # more come from modes that ring, which an ellipsoid suits better
_SOFTNESS = 0.02
_MEAN_WEIGHT = 0.1  # once the worst limit is met, the others decide the volume


class Design(NamedTuple):
    gain: Tensor
    shares: Tensor  # logits: how much of its range each state and input may use, up and down


class Setup(NamedTuple):
    """States and inputs count from the equilibrium."""

    linear: list[Tensor]
    equilibrium: tuple[Tensor, Tensor]
    rows: Tensor  # on (x, u): each upwards, each downwards, and then the other limits
    room: Tensor
    safe: tuple[Tensor, Tensor]  # the middle and the half-widths of its hull
    corners: Tensor  # where the residual is sampled
    stride: float
    doubt: Tensor  # columns: what floats do not see of a step, and the errors of measurement
    errors: Tensor


def _loop(xp: ArrayModule, model: Model | None, setup: Setup, design: Design) -> tuple[Tensor, ...]:
    """The limits as rows g with `g . x <= 1`, the long step, and its disturbances as columns."""
    (a, b, e), (state, held), count = setup.linear, setup.equilibrium, len(setup.linear[0])
    own, eye = len(design.shares), xp.eye(count)
    room = xp.concatenate([setup.room[:own] / (1 + xp.exp(-design.shares)), setup.room[own:]])
    misread = design.gain @ setup.errors
    rows = setup.rows @ xp.vstack([eye, design.gain])
    rows /= xp.maximum(room - xp.abs(setup.rows[:, count:] @ misread).sum(1), 1e-3 * room)[:, None]
    if model is not None:
        signs, w = setup.corners[: own // 2], setup.corners[own // 2 :]
        moves = signs * xp.where(signs > 0, room[: own // 2, None], room[own // 2 : own, None])
        x, u = moves[:count], moves[count:]
        image = scaled_step(xp, model, state[:, None] + x, held[:, None] + u, w)
        residual = xp.abs(image - state[:, None] - a @ x - b @ u - e @ w).max(1)
        e = xp.hstack([e, xp.diag(_RESIDUAL_ROOM * residual)])
    e = xp.hstack([e, setup.doubt, b @ misread])
    return rows, eye + setup.stride * (a + b @ design.gain - eye), setup.stride * e


def _use(xp: ArrayModule, model: Model | None, setup: Setup, design: Design) -> Tensor:
    """For each limit, the most of it that a trajectory from the safe set uses."""
    (rows, step, pushes), (middle, half) = _loop(xp, model, setup, design), setup.safe
    rows = rows[None]
    while len(rows) < _HORIZON:
        rows, step = xp.concatenate([rows, rows @ step]), step @ step
    added, start = xp.abs(rows @ pushes).sum(2), xp.abs(rows) @ half
    # What has not died away by the horizon counts as used.
    return (
        (xp.cumsum(added, 0) - added + rows @ middle + start).max(0)
        + start[-1]
        + _HORIZON * added[-1]
    )


@kernel("model", long=True, proves=False)
def _improved(
    model: Model | None, setup: Setup, start: Design, rates: Array
) -> tuple[Design, Array]:
    """The best design on the way, and its worst use of a limit."""
    scale = jnp.linalg.norm(start.gain, axis=1, keepdims=True) / np.sqrt(start.gain.shape[1])

    def loss(change: Design, best: tuple[Design, Array]) -> tuple[Array, tuple[Design, Array]]:
        design = Design(start.gain + scale * change.gain, start.shares + change.shares)
        use = _use(jnp, model, setup, design)
        logs, found = jnp.log(use + 1e-9), (design, use.max())
        best = jax.tree.map(lambda new, old: jnp.where(found[1] < best[1], new, old), found, best)
        return descent.soft_largest(logs, _SOFTNESS) + _MEAN_WEIGHT * logs.mean(), best

    zero = jax.tree.map(jnp.zeros_like, start)
    return descent.descend(loss, zero, (start, jnp.array(jnp.inf)), rates)[1]


class PolytopeLearner(StructuredLearner):
    def train(
        self, knowledge: Knowledge, stage: Stage, rng: np.random.Generator, holds_safe: bool
    ) -> Trained:
        plant, (state, held) = self.plant, self.plant.equilibrium
        model = None if plant.is_linear else self.model
        setup, design, use = self._start(model, knowledge, stage, rng)
        for share in (1.0,) if holds_safe else _RETREATS:
            setup = setup._replace(safe=(setup.safe[0], share * plant.safe_half))
            for rates in descent.schedule(_RATE, _CALLS, _STEPS) if plant.inputs or model else ():
                self.pause()
                design, use = jax.device_get(_improved(model, setup, design, rates))
            if use < 1:
                break
        normals = self._admissible(*self.require_finite(_loop(np, model, setup, design)))
        states = self.model.states
        offsets = 1 + normals / states.half @ unscaled(states, state) - self.level
        controller = plant.controller(design.gain, state, held, self.cost)
        candidate = Candidate(Planes(normals / states.half, offsets), controller)

        tightest = normals[
            np.argsort(normals @ setup.safe[0] + np.abs(normals) @ setup.safe[1])[-16:]
        ]
        corners = plant.safe_middle + (1 - 1e-5) * plant.safe_half * np.sign(tightest)
        calm = np.zeros((1, len(self.model.noise)))
        findings = self.findings(candidate, np.vstack([corners, plant.safe_points]), calm, use - 1)
        return Trained(knowledge, candidate, {"safe": float(use) - 1}, findings)

    def _start(
        self, model: Model | None, knowledge: Knowledge, stage: Stage, rng: np.random.Generator
    ) -> tuple[Setup, Design, float]:
        """The best of the regulators and the last round's gain."""
        plant, (state, held) = self.plant, self.plant.equilibrium
        (a, b, _), count = plant.linear, plant.states + plant.inputs
        rows, ends = (
            part[2 * plant.states :]
            for part in walls(self.model, state, np.diag(plant.safe_half), rng)
        )
        if not self.model.unsafe.is_piecewise_linear:
            ends = rows @ state + (ends - rows @ state) * _CURVED_FIT ** (1 + stage.failed_proofs)
        faces, caps = (part[2 * plant.inputs :] for part in plant.faces)
        rows = np.vstack(
            [np.eye(count), -np.eye(count), np.pad(rows, ((0, 0), (0, plant.inputs))), faces]
        )
        sags = self.model.dynamics.sags(plant.states, whole=True) / self.model.states.half
        sags = np.append(sags, -plant.gaps)
        room = _FIT * (
            np.concatenate([np.tile(1 - sags, 2), ends, caps]) - rows @ np.append(state, held)
        )
        corners = rng.uniform(-4, 4, (count + len(self.model.noise), _RESIDUAL_POINTS)).clip(-1, 1)
        safe = plant.safe_middle - state, plant.safe_half
        gains = [gain for gain, _ in plant.regulators()]
        if (earlier := self.earlier(knowledge)) and (
            found := plant.feedback(earlier.controller, state)
        ):
            gains.append(found[0])
        choices = []
        doubt, errors = (
            np.diag(sizes)[:, sizes > 0] for sizes in (_RESIDUAL_ROOM * plant.doubt, plant.errors)
        )
        doubt = np.hstack([doubt, (b * plant.gaps)[:, plant.gaps > 0]])
        for gain in gains:
            rates = np.linalg.eigvals(a + b @ gain) - 1
            longest = (-rates.real / np.abs(rates) ** 2).min()
            stride = max(_STRIDE * longest / 2 ** (stage.round + stage.failed_proofs), 1.0)
            setup = Setup(
                plant.linear, (state, held), rows, room, safe, corners, float(stride), doubt, errors
            )
            # A linear plant has no reason to use less than all of its ranges.
            design = Design(gain, np.full(2 * count, 0.0 if model else 10.0))
            choices.append((setup, design, float(_use(np, model, setup, design).max())))
        return min(choices, key=lambda choice: choice[2])

    def _admissible(self, rows: np.ndarray, step: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        """Rows g of the set `g . x <= 1`. A plane that the others imply needs no successors."""
        planes, box = rows, np.outer([-1, 1], np.ones(len(step))) - self.plant.equilibrium[0]
        most = min(limits.PLANES, limits.JSON_VALUES // 2 // (len(step) + 2))
        if self.settings.barrier == "auto":
            most = min(most, _PLANES_PER_STATE * len(step))
        while len(rows):
            self.pause()
            room = 1 - _SPARE - np.abs(rows @ pushes).sum(1)
            if not (room > 0).all() or np.abs(rows).max() > 1e6:
                raise Unsuited("the disturbances and the nonlinear terms leave it no room")
            rows = rows @ step / room[:, None]
            rows = rows[Polytope(planes, np.ones(len(planes)), 0.0, box).support(rows)[0] > 1]
            if len(planes := np.vstack([planes, rows])) > most:
                raise Unsuited(f"its set needs over {most:,} planes")
        return planes
