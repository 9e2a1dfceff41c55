"""Trains the backup's network by differentiating through trajectories to home."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import cegis.candidate.trees  # noqa: F401
from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.bounds.compiled import kernel
from cegis.arithmetic.network import Network
from cegis.candidate.backup import Backup, Gate
from cegis.candidate.candidate import Candidate
from cegis.candidate.planes import Planes
from cegis.candidate.protocols import Barrier
from cegis.learn.loss import actuated
from cegis.learn.scaling import on_user_units, seen
from cegis.learn.structured import descent
from cegis.support.types import Tensor
from cegis.system.closed_loop import ClosedLoop
from cegis.system.model import Model

ROUNDS = 8
_WIDTH, _BATCH, _CALL = 32, 128, 25  # units in a layer; trajectories in a step; steps in a call
_WORK = 12_000  # steps of Adam in a round, times the horizon
_RATES = 1.5e-2, 1e-3
_REACH = 2.0  # of the network's output, in half-ranges of the inputs
_RECALLED = 0.3  # of a batch: states that failed
_GATE_PLANES = 48
_SHARPNESS, _FAR = 80.0, 1.3  # of the worst step's share; how far a lost state is followed
_DEEP = 0.3  # below the level, where a trajectory stops
_TRAVEL = 2.0  # the weight of a brake's way, in half-widths
_STEEPEST = 10.0  # of one trajectory's loss, in half-widths of the state
_LEAK = 0.5  # of the slope that a saturated input passes back


class _Setup(NamedTuple):
    home: Candidate
    gate: Barrier
    level: float
    start: float
    slope: float
    sight: np.ndarray  # 0 for each thing that the network sees of a free state, and else 1
    is_free: np.ndarray


def gate_for(home: Candidate, states: np.ndarray, highest: float) -> Gate:
    """It opens fully by the time that a twentieth of these states are left behind."""
    heights = home.height(np, states) - highest
    outside = heights[heights > 0]
    return Gate(
        highest,
        1 / max(0.5, float(np.quantile(outside, 0.05)) if len(outside) else 0),
        _planes(home.barrier, states),
    )


def _planes(barrier: Barrier, states: np.ndarray) -> tuple[int, ...] | None:
    """Of many, those that are most often the highest. A tube evaluates the gate at each step."""
    if not isinstance(barrier, Planes) or len(barrier.offsets) <= _GATE_PLANES:
        return None
    highest = (barrier.normals @ states - barrier.offsets[:, None]).argmax(0)
    counts = np.bincount(highest, minlength=len(barrier.offsets))
    return tuple(sorted(np.argsort(-counts, kind="stable")[:_GATE_PLANES].tolist()))


@jax.custom_vjp
def _tamed(x: Array, half: Array) -> Array:
    """x itself. On the way back each trajectory's gradient is cut to a length, as it grows without
    bound where the plant is unstable, and would drown those of the others."""
    return x


def _cut(half: Array, gradient: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(((gradient * half) ** 2).sum(0)) * _BATCH
    return jnp.nan_to_num(gradient * jnp.minimum(1, _STEEPEST / (length + 1e-30))), 0 * half


_tamed.defvjp(lambda x, half: (x, half), _cut)


def _input(model: Model, setup: _Setup, network: Network, y: Array) -> Array:
    """The backup's, with a slope where it saturates, so that training can leave saturation."""
    floats, controller, half = Floats(jnp), setup.home.controller, model.inputs.half[:, None]
    assert controller is not None
    scaled = ((y - model.states.middle[:, None]) / model.states.half[:, None]).astype(np.float32)
    height = floats.largest(setup.gate.pieces(floats, list(y)))
    added = jnp.clip(setup.slope * (height - setup.start), 0, 1) * network(
        jnp, seen(jnp, model, scaled) * setup.sight[:, None]
    )
    c = floats.stack(controller.linear_term(floats, list(y))) - controller.cost @ (
        _REACH * half * added
    )
    u, free = controller.law.solve(jnp, model.inputs, c), -jnp.linalg.inv(controller.cost) @ c
    u = actuated(model.actuator, list(y), u) if model.actuator else u
    leak = _LEAK * half * jnp.tanh((free - u) / half)
    return u + leak - jax.lax.stop_gradient(leak)


def _loss(model: Model, horizon: int, setup: _Setup, network: Network, batch: tuple) -> Array:
    """It levels off, so that states which nothing can save do not pull on the rest."""
    (starts, corners, turns), floats, loop = batch, Floats(jnp), ClosedLoop(model, None)
    middle, half = model.states.middle[:, None], model.states.half[:, None]
    low, high = model.steered_landing[..., None].clip(middle - 9 * half, middle + 9 * half)

    def step(carry: tuple[Array, Array], count: Array) -> tuple[tuple, tuple[Array, Array]]:
        x, away = _tamed(carry[0], half), carry[1]
        noise = model.noise.middle[:, None] + model.noise.half[:, None] * jnp.where(
            count < turns, corners, -corners
        )
        _, w, e = model.loop_variables.split([*x, *noise])
        u = _input(model, setup, network, jnp.stack(list(loop.measured(floats, list(x), e))))
        after = jnp.stack(model.wrapped(floats, loop.step(floats, list(x), w, u=list(u)).end))
        after = jnp.where(
            away <= -_DEEP, x, jnp.clip(after, middle - _FAR * half, middle + _FAR * half)
        )
        outside = (jnp.maximum(after - high, low - after) / half).max(0)
        danger = jnp.maximum(
            outside, -model.hazard.run(floats, list(after))[0] / model.hazard_scale
        )
        away = setup.home.height(jnp, after) - setup.level
        return (after, away), (danger, away)

    (ends, _), (danger, away) = jax.lax.scan(step, (starts, jnp.ones(_BATCH)), jnp.arange(horizon))
    # A brake knows nothing of walls or obstacles, so it should stop soon in any direction.
    is_open = setup.is_free & ~np.isin(np.arange(len(half)), model.periodic)
    travel = jnp.sqrt((is_open[:, None] * ((ends - starts) / half) ** 2).sum(0) + 1e-6)
    worst = jax.nn.logsumexp(2 * _SHARPNESS * danger, 0) / 2
    late = jnp.log1p(jnp.log1p(jax.nn.relu(away[-horizon // 3 :] + _DEEP))).mean(0)
    return (jnp.log1p(jax.nn.softplus(worst)) + 0.3 * late + _TRAVEL * travel).mean()


@kernel("model", "horizon", proves=False)
def _descended(
    model: Model,
    horizon: int,
    setup: _Setup,
    network: Network,
    moments: Tensor,
    batches: tuple,
    rates: Array,
) -> tuple[Network, Tensor, Array]:
    def step(carry: tuple, turn: tuple) -> tuple[tuple, Array]:
        (network, moments), (batch, rate) = carry, turn
        loss, gradient = jax.value_and_grad(lambda net: _loss(model, horizon, setup, net, batch))(
            network
        )
        update, moments = descent.ADAM.update(gradient, moments)
        return (
            jax.tree.map(lambda a, b: a - rate.astype(a.dtype) * b, network, update),
            moments,
        ), loss

    (network, moments), losses = jax.lax.scan(step, (network, moments), (batches, rates))
    return network, moments, losses.mean()


@dataclass(frozen=True, eq=False)
class BackupLearner:
    """A round is a pure function of its arguments. Its network sees states scaled to [-1, 1]."""

    model: Model
    home: Candidate
    level: float
    gate: Gate
    horizon: int
    free: tuple[int, ...] = ()  # states that it must ignore

    @cached_property
    def _setup(self) -> _Setup:
        features, axes = self.model.features, np.arange(len(self.model.states))
        return _Setup(
            self.home,
            self.gate.barrier(self.home.barrier),
            self.level,
            self.gate.start,
            self.gate.slope,
            np.isin(features.sources if features else axes, self.free, invert=True).astype(
                np.float32
            ),
            np.isin(axes, self.free),
        )

    def fresh(self, rng: np.random.Generator) -> Network:
        """It gives 0, so that training starts from home's own controller."""
        sizes = [
            len(self.model.features or self.model.states),
            _WIDTH,
            _WIDTH,
            len(self.model.inputs),
        ]
        weights = [rng.normal(size=(b, a)) / np.sqrt(a) for a, b in itertools.pairwise(sizes)]
        weights[-1] *= 0
        return Network("tanh", tuple((w, np.zeros(len(w))) for w in weights))

    def round(
        self,
        network: Network,
        number: int,
        pools: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
        pause: Callable[[], None],
    ) -> tuple[Network, float]:
        """`pools` has columns of allowed states, and of those that failed. Also gives the loss."""
        calls = int(np.clip(_WORK // self.horizon, 75, 250)) // _CALL
        shares = (number + np.linspace(0, 1, calls * _CALL)).clip(0, ROUNDS) / ROUNDS
        rates = _RATES[1] + (_RATES[0] - _RATES[1]) * (1 + np.cos(np.pi * shares)) / 2
        rates[:_CALL] *= np.linspace(0.1, 1, _CALL)  # Adam's first steps are all of full length
        network = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), network)
        moments = jax.tree.map(np.asarray, descent.ADAM.init(network))
        for part in rates.reshape(calls, _CALL):
            pause()
            network, moments, loss = jax.device_get(
                _descended(
                    self.model,
                    self.horizon,
                    self._setup,
                    network,
                    moments,
                    self._batches(pools, rng),
                    part,
                )
            )
        return network, float(loss)

    def _batches(self, pools: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> tuple:
        """Starts; and for the noise a corner of its box, and the step at which each side turns."""
        recalled = int(_RECALLED * _BATCH) * bool(pools[1].size)
        parts = [
            pool.T[rng.integers(max(pool.shape[1], 1), size=(_CALL, count))]
            for pool, count in zip(pools, (_BATCH - recalled, recalled), strict=True)
        ]
        shape = _CALL, len(self.model.noise), _BATCH
        turns = self.horizon * 2 * rng.random(shape) ** 2
        return np.concatenate(parts, 1).swapaxes(1, 2), rng.choice([-1.0, 1.0], shape), turns

    def added_to(self, backup: Backup, network: Network) -> Backup:
        assert self.home.controller is not None
        network, sight = (
            jax.tree.map(lambda leaf: np.asarray(leaf, float), network),
            self._setup.sight,
        )
        network = on_user_units(network.after(np.diag(sight), 0 * sight), self.model)
        network = network.before(-_REACH * self.home.controller.cost * self.model.inputs.half, 0.0)
        return backup.with_network(self.model, self.home, self.gate, network)
