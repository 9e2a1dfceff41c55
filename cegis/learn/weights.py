"""The learner's networks work on states and inputs scaled to [-1, 1], in float32."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

import cegis.candidate.trees  # noqa: F401
from cegis.arithmetic.network import Network
from cegis.candidate.candidate import Candidate
from cegis.candidate.neural import NetworkBarrier, NetworkController
from cegis.learn.scaling import on_scaled_units, on_user_units, seen
from cegis.support.types import Tensor
from cegis.system.model import Model

_BIAS_SPREAD = 0.3  # so that the units bend at different places
_BARRIER_GAIN, _CONTROLLER_GAIN = 0.5, 0.1  # of the last layer: no input starts saturated
_NEW_FIRST_WEIGHT, _NEW_FIRST_BIAS = 1.5, 1.0  # added units are sharper, for the set's details
_HEIGHT_SPREAD = 0.2, 1.0  # that the loss's margins are meant for


class Weights(NamedTuple):
    """The barrier's level is 0. The controller gives the scaled minimiser without constraints."""

    barrier: Network
    controller: Network | None


def random_weights(model: Model, rng: np.random.Generator, width: int, activation: str) -> Weights:
    def network(sizes: list[int], last_gain: float) -> Network:
        layers = [
            (
                rng.normal(size=(after, before)) / np.sqrt(before),
                _BIAS_SPREAD * rng.normal(size=after),
            )
            for before, after in itertools.pairwise(sizes)
        ]
        layers[-1] = (last_gain * layers[-1][0], 0 * layers[-1][1])
        return Network(activation, tuple(layers))

    states, inputs = len(model.features or model.states), len(model.inputs)
    controller = network([states, width, inputs], _CONTROLLER_GAIN) if inputs else None
    return single(Weights(network([states, width, width, 1], _BARRIER_GAIN), controller))


def widened(weights: Weights, rng: np.random.Generator, width: int) -> Weights:
    """The same functions, with new hidden units whose outgoing weights start at zero."""

    def network(old: Network) -> Network:
        layers, before = [], old.layers[0][0].shape[1]
        for index, (weight, bias) in enumerate(old.layers):
            after = len(bias) if index == len(old.layers) - 1 else max(width, len(bias))
            new_weight = rng.normal(size=(after, before)) * (
                1 / np.sqrt(before) if index else _NEW_FIRST_WEIGHT
            )
            new_bias = rng.normal(size=after) * (_BIAS_SPREAD if index else _NEW_FIRST_BIAS)
            new_weight[: len(bias)] = 0
            new_weight[: len(bias), : weight.shape[1]], new_bias[: len(bias)] = weight, bias
            layers.append((new_weight, new_bias))
            before = after
        return Network(old.activation, tuple(layers))

    return single(
        Weights(network(weights.barrier), weights.controller and network(weights.controller))
    )


def in_user_units(weights: Weights, model: Model, cost: Tensor, level: float) -> Weights:
    """The barrier at `level`, and the network of c = -Q (middle + half * output)."""
    barrier = on_user_units(weights.barrier, model).before(np.eye(1), level)
    if weights.controller is None:
        return Weights(barrier, None)
    controller = on_user_units(weights.controller, model)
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
        return Candidate(NetworkBarrier(barrier, model.features), None)
    controller = NetworkController(network, cost, model.input_set.projection(cost), model.features)
    return Candidate(NetworkBarrier(barrier, model.features), controller)


def imported(candidate: Candidate, model: Model, level: float) -> Weights:
    """The inverse of `exported`, up to rounding and gain."""
    assert isinstance(candidate.barrier, NetworkBarrier)
    barrier = on_scaled_units(candidate.barrier.network, model).before(np.eye(1), -level)
    states = np.random.default_rng(0).uniform(-1, 1, (len(model.states), 4096))
    spread = barrier(np, seen(np, model, states)).std()
    barrier = barrier.before(
        np.array([[np.clip(spread, *_HEIGHT_SPREAD) / max(spread, 1e-30)]]), 0.0
    )
    if not isinstance(candidate.controller, NetworkController):
        return single(Weights(barrier, None))
    return single(Weights(barrier, scaled_controller(candidate.controller, model)))


def scaled_controller(controller: NetworkController, model: Model) -> Network:
    matrix = -np.linalg.inv(controller.cost) / model.inputs.half[:, None]
    network = on_scaled_units(controller.network, model)
    return network.before(matrix, -model.inputs.middle / model.inputs.half)


def single(weights: Weights) -> Weights:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), weights)
