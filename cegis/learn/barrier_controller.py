"""Trains a controller for a barrier that stays as it is: a gain first, and then networks."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import cegis.candidate.trees  # noqa: F401
from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.bounds.compiled import kernel
from cegis.arithmetic.network import Network
from cegis.candidate.candidate import Candidate
from cegis.candidate.linear import LinearController
from cegis.candidate.neural import NetworkController
from cegis.learn import scaling
from cegis.learn.best_inputs import Keeping
from cegis.system.closed_loop import ClosedLoop, Controller

# The hidden layers of each attempt, and its rounds.
_ATTEMPTS = (((), 2), ((24,), 5), ((32, 32), 8), ((64, 64), 12))
_STEPS, _BATCH = 1000, 256
_SHARE, _ENOUGH = 0.5, 0.05  # of the best input's margin is asked for, up to this much
_SETTLED = 0.2  # of what is asked for. With less, the proof would be long
_NEAR = 0.01  # of an input's range: from there on, the pull towards the best input fades
_ADAM = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


@kernel("keeping", proves=False)
def _descend(keeping: Keeping, network: Network, batches: Array, rates: Array) -> Network:
    """A batch's rows are the state, its best input, and the excess to stay under."""
    model, floats = keeping.model, Floats(jnp)
    states, inputs = model.states, model.inputs

    def loss(network: Network, batch: Array) -> Array:
        points = keeping.with_noises(jnp, batch[: len(states)])
        best, goal = jnp.split(jnp.tile(batch[len(states) :], len(keeping.noises)), [len(inputs)])
        x, _, errors = model.loop_variables.split(points)
        seen = floats.stack(ClosedLoop(model, None).measured(floats, x, errors))
        scaled = (seen - states.middle[:, None]) / states.half[:, None]
        asked = network(jnp, scaling.seen(jnp, model, scaled))
        wanted = inputs.middle[:, None] + inputs.half[:, None] * asked
        u = keeping.allowed(jnp, seen, jax.lax.stop_gradient(wanted))
        is_short = keeping.excess(jnp, points, u) > goal[0]
        # The projection is flat at a limit and between values, so no gradient passes through it.
        # Wherever the input falls short, what is asked for is drawn towards the best input.
        away = (u - best) / inputs.half[:, None]
        pull = is_short * away / (jnp.linalg.norm(away, axis=0) + _NEAR)
        return (pull * asked).sum(0).mean() + 1e-6 * (asked**2).mean()

    def step(
        carry: tuple[Network, optax.OptState], turn: tuple[Array, Array]
    ) -> tuple[tuple[Network, optax.OptState], None]:
        (network, state), (batch, rate) = carry, turn
        update, state = _ADAM.update(jax.grad(loss)(network, batch), state)
        return (jax.tree.map(lambda a, b: a - rate * b, network, update), state), None

    return jax.lax.scan(step, (network, _ADAM.init(network)), (batches, rates))[0][0]


def _rows(keeping: Keeping, x: np.ndarray) -> np.ndarray:
    least, best = keeping.best(x)
    return np.vstack([x, best, np.maximum(np.where(least < 0, _SHARE * least, least), -_ENOUGH)])


def _controller(keeping: Keeping, scaled: Network) -> Controller:
    model, (cost, law) = keeping.model, (keeping.cost, keeping.law)
    network = scaling.on_user_units(jax.tree.map(np.asarray, scaled), model)
    network = network.before(np.diag(model.inputs.half), model.inputs.middle)
    if len(network.layers) == 1 and not model.periodic:
        return LinearController(*network.layers[0], None, cost, law)
    return NetworkController(network.before(-cost, 0.0), cost, law, model.features)


def candidates(
    keeping: Keeping, states: np.ndarray, rng: np.random.Generator, pause: Callable[[], None]
) -> Iterator[tuple[Candidate, float, np.ndarray]]:
    """After each round: the candidate, the worst excess that was found, and where.

    It ends after one that leaves a fair share of the possible margin everywhere.
    """
    model, plain = keeping.model, _rows(keeping, states)
    hard = plain[:, np.argsort(-plain[-1], kind="stable")[:_BATCH]]
    for hidden, rounds in _ATTEMPTS:
        sizes = [len(model.features or model.states), *hidden, len(model.inputs)]
        layers = [
            (rng.normal(size=(after, before)) / np.sqrt(before), 0.3 * rng.normal(size=after))
            for before, after in itertools.pairwise(sizes)
        ]
        network = Network("tanh", (*layers[:-1], (0.1 * layers[-1][0], 0 * layers[-1][1])))
        for turn in range(rounds):
            pause()
            parts = [
                rows.T[rng.integers(rows.shape[1], size=(_STEPS, count))]
                for rows, count in ((plain, _BATCH - _BATCH // 4), (hard, _BATCH // 4))
            ]
            rates = np.geomspace(1, 0.02, _STEPS) * (0.02 if hidden else 0.2) * 0.7**turn
            network = _descend(keeping, network, np.hstack(parts).swapaxes(1, 2), rates)
            candidate = Candidate(keeping.barrier, _controller(keeping, network))
            starts = np.hstack([keeping.states(rng), hard[: len(model.states)]])
            worst, excess = keeping.climbed(partial(keeping.under, candidate), starts, rng)
            yield candidate, float(excess[0]), worst[:, 0]
            rows = _rows(keeping, worst)
            if (excess < _SETTLED * np.minimum(rows[-1], 0)).all():
                return
            hard = np.hstack([hard, rows])
