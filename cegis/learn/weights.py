"""The learner's networks work on states and inputs scaled to [-1, 1], in float32."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

import cegis.candidate.trees  # noqa: F401
from cegis.candidate.candidate import Candidate, Controller
from cegis.candidate.network import Network
from cegis.candidate.qp import law_for
from cegis.problem.model import Model


class Weights(NamedTuple):
    """The barrier's level is 0. The controller gives the scaled minimiser without constraints."""

    barrier: Network
    controller: Network | None


def random_weights(model: Model, rng: np.random.Generator, width: int, activation: str) -> Weights:
    def network(sizes: list[int], last_gain: float) -> Network:
        layers = [
            (rng.normal(size=(after, before)) / np.sqrt(before), 0.3 * rng.normal(size=after))
            for before, after in itertools.pairwise(sizes)
        ]
        layers[-1] = (last_gain * layers[-1][0], 0 * layers[-1][1])
        return Network(activation, tuple(layers))

    states, inputs = len(model.states), len(model.inputs)
    controller = network([states, width, inputs], 0.1) if inputs else None
    return _single(Weights(network([states, width, width, 1], 0.5), controller))


def widened(weights: Weights, rng: np.random.Generator, width: int) -> Weights:
    """The same functions, with new hidden units whose outgoing weights start at zero."""

    def network(old: Network) -> Network:
        layers, before = [], old.layers[0][0].shape[1]
        for index, (weight, bias) in enumerate(old.layers):
            after = len(bias) if index == len(old.layers) - 1 else max(width, len(bias))
            new_weight = rng.normal(size=(after, before)) * (1 / np.sqrt(before) if index else 1.5)
            new_bias = rng.normal(size=after) * (0.3 if index else 1.0)
            new_weight[: len(bias)] = 0
            new_weight[: len(bias), : weight.shape[1]], new_bias[: len(bias)] = weight, bias
            layers.append((new_weight, new_bias))
            before = after
        return Network(old.activation, tuple(layers))

    return _single(
        Weights(network(weights.barrier), weights.controller and network(weights.controller))
    )


def in_user_units(weights: Weights, model: Model, cost: Any, level: Any) -> Weights:
    """The barrier at `level`, and the network of c = -Q (middle + half * output)."""
    scale, shift = np.diag(1 / model.states.half), -model.states.middle / model.states.half
    barrier = weights.barrier.after(scale, shift).before(np.eye(1), level)
    if weights.controller is None:
        return Weights(barrier, None)
    controller = weights.controller.after(scale, shift)
    return Weights(
        barrier, controller.before(-cost * model.inputs.half, -cost @ model.inputs.middle)
    )


def exported(
    weights: Weights, model: Model, cost: np.ndarray, level: float, gain: float = 1.0
) -> Candidate:
    """`gain` multiplies the barrier, which keeps its set and widens its margins."""
    double = jax.tree.map(lambda leaf: np.asarray(leaf, float), weights)
    double = double._replace(barrier=double.barrier.before(np.array([[gain]]), 0.0))
    barrier, network = in_user_units(double, model, cost, level)
    if network is None:
        return Candidate(barrier, None)
    return Candidate(barrier, Controller(network, cost, law_for(model.polytope, cost)))


def imported(candidate: Candidate, model: Model, level: float) -> Weights:
    """The inverse of `exported`, up to rounding and gain."""
    scale, shift = np.diag(model.states.half), model.states.middle
    barrier = candidate.barrier.after(scale, shift).before(np.eye(1), -level)
    # The loss's margins are meant for heights of order one.
    spread = barrier(np, np.random.default_rng(0).uniform(-1, 1, (len(scale), 4096))).std()
    barrier = barrier.before(np.array([[np.clip(spread, 0.2, 1.0) / max(spread, 1e-30)]]), 0.0)
    if candidate.controller is None:
        return _single(Weights(barrier, None))
    matrix = -np.linalg.inv(candidate.controller.cost) / model.inputs.half[:, None]
    network = candidate.controller.network.after(scale, shift)
    return _single(
        Weights(barrier, network.before(matrix, -model.inputs.middle / model.inputs.half))
    )


def _single(weights: Weights) -> Weights:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), weights)
