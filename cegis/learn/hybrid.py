"""Networks that are trained on top of a structured candidate, which stays as it is."""

from typing import NamedTuple

import jax
import numpy as np

import cegis.candidate.trees  # noqa: F401
from cegis.arithmetic.network import Network
from cegis.candidate.candidate import Candidate
from cegis.candidate.combined import Sum
from cegis.candidate.linear import LinearController
from cegis.candidate.neural import NetworkBarrier, NetworkController
from cegis.candidate.protocols import Barrier
from cegis.learn.scaling import on_scaled_units, on_user_units
from cegis.learn.weights import Weights, scaled_controller, single
from cegis.support.types import ArrayModule, Tensor
from cegis.system.model import Model


class Base(NamedTuple):
    """A fixed barrier and linear feedback, in the user's units, that the networks are added to."""

    barrier: Barrier
    gain: Tensor
    offset: Tensor
    level: float

    def heights(self, xp: ArrayModule, model: Model, points: Tensor) -> Tensor:
        states = _unscaled(model, points)
        return (Candidate(self.barrier, None).height(xp, states) - self.level).astype(points.dtype)

    def inputs(self, model: Model, points: Tensor) -> Tensor:
        wanted = self.gain @ _unscaled(model, points) + (self.offset - model.inputs.middle)[:, None]
        return wanted / model.inputs.half[:, None]


def _unscaled(model: Model, points: Tensor) -> Tensor:
    return model.states.middle[:, None] + model.states.half[:, None] * points.astype(float)


def base_of(candidate: Candidate, model: Model, level: float) -> Base:
    barrier, controller = candidate.barrier, candidate.controller
    if _added_network(barrier):
        assert isinstance(barrier, Sum)
        barrier = barrier.parts[0]
    if isinstance(controller, LinearController):
        return Base(barrier, controller.gain, controller.offset, level)
    return Base(
        barrier, np.zeros((len(model.inputs), len(model.states))), model.inputs.middle, level
    )


def _added_network(barrier: Barrier) -> Network | None:
    if isinstance(barrier, Sum) and len(barrier.parts) == 2:
        return barrier.parts[1].network if isinstance(barrier.parts[1], NetworkBarrier) else None
    return None


def weights_on_base(candidate: Candidate, model: Model, fresh: Weights) -> Weights:
    """Those that make `candidate` again when added to its base. Where it has none, they give 0."""
    controller = candidate.controller
    barrier, inputs = (net and net.before(0 * np.eye(len(net.layers[-1][1])), 0.0) for net in fresh)
    if network := _added_network(candidate.barrier):
        barrier = on_scaled_units(network, model)
    if isinstance(controller, NetworkController):
        inputs = scaled_controller(controller, model)
    elif isinstance(controller, LinearController) and controller.network:
        inputs = on_scaled_units(controller.network, model).before(
            np.diag(1 / model.inputs.half), 0.0
        )
    assert barrier is not None
    return single(Weights(barrier, inputs))


def exported_on_base(weights: Weights, base: Base, model: Model, cost: np.ndarray) -> Candidate:
    barrier, inputs = jax.tree.map(lambda leaf: np.asarray(leaf, float), weights)
    total = Sum((base.barrier, NetworkBarrier(on_user_units(barrier, model), model.features)))
    if inputs is None:
        return Candidate(total, None)
    inputs = on_user_units(inputs, model).before(np.diag(model.inputs.half), 0.0)
    cost = (cost + cost.T) / 2
    law = model.input_set.projection(cost)
    return Candidate(
        total, LinearController(base.gain, base.offset, inputs, cost, law, model.features)
    )
