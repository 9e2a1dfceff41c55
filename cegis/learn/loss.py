"""The penalised loss of Mulagaleti and Del Prete, with the terms that make it work in a loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.bounds.arrays import held
from cegis.arithmetic.network import Network
from cegis.learn.hybrid import Base
from cegis.learn.scaling import seen
from cegis.learn.weights import Weights, in_user_units
from cegis.support.types import Tensor
from cegis.system.actuator import Actuator
from cegis.system.between import enclosed_harm
from cegis.system.closed_loop import ClosedLoop
from cegis.system.inputs import Projection
from cegis.system.model import Model

_DISCOUNT = 0.96  # the value function looks about 25 brisk steps ahead
_SOFTNESS = 0.1  # of the count of points in S
_STEERING_BAND = 0.3  # of h around the edge of S, where the controller matters
SAFE_DANGER, WALL_DANGER = -0.5, 1.5  # so that the level 0 lies nearer to the safe set
_FAR, _LOST = 1e3, 2.0  # scaled states: a cap against overflow, and where an undefined step lands


class Objective(NamedTuple):
    """The numbers of the loss. They are arguments, so changing them compiles nothing."""

    # S must hold all of the safe set, while most points of the walls are far from its edge.
    safe_weight: float = 10.0
    unsafe_weight: float = 2.0
    decay_weight: float = 10.0
    # Margins leave room for the states between the samples, and for the proof's bounds.
    safe_margin: float = 0.03
    unsafe_margin: float = 0.1
    alpha: float = 0.04
    margin: float = 0.01
    # A state that cannot be saved may rise to this height instead of decaying.
    escape: float = 0.05
    regulariser: float = 1e-6
    paper_regulariser: float = 0.0  # on the weights in the user's units
    volume_weight: float = 0.0
    # Teaches the controller to lower h near the edge of S, also where decay holds already.
    steering_weight: float = 0.0
    bound_weight: float = 0.0
    # Fits h to the discounted sum of `danger` along the controller's own trajectories.
    value_weight: float = 0.0
    discount: float = _DISCOUNT  # with 0, `danger` is the value itself
    stretch: float = 1.0  # lengthens a short time step while the value is fitted


class Step(NamedTuple):
    image: Tensor
    nears_harm: Tensor  # whether the true flow comes too near to harm on its way; None for a map


class Batch(NamedTuple):
    """Scaled points, one in each column; those of `decay` hold a disturbance too."""

    safe: Tensor
    unsafe: Tensor
    decay: Tensor
    danger: Tensor  # for each decay point
    step: Step | None = None  # from the decay points, if no weight moves it


class Plant(NamedTuple):
    cost: Tensor
    law: Projection | None
    base: Base | None = None
    assumed_band: float = 0.0  # of the margin of `assume`: cells that straddle its edge owe too


@jax.custom_vjp
def _shielded(x: Array) -> Array:
    """One point where the dynamics have no gradient must not spoil the whole batch's."""
    return x


_shielded.defvjp(
    lambda x: (x, None), lambda _, slope: (held(jnp.where(jnp.isfinite(slope), slope, 0.0)),)
)


@jax.custom_vjp
def _unsticking(free: Array, limited: Array) -> Array:
    """`limited`. A saturated input has no gradient, so it gets the one that would bring it back."""
    return limited


_unsticking.defvjp(
    lambda free, limited: (limited, free - limited),
    lambda excess, slope: (jnp.where(slope * excess > 1e-9 * jnp.abs(slope), slope, 0.0), slope),
)


def actuated(actuator: Actuator, seen: list[Array], command: Tensor) -> Array:
    """The inputs. Rounding to a value has no slope, so it passes that of its command."""
    u = jnp.asarray(actuator.inputs(Floats(jnp), seen, command))
    return u + actuator.is_discrete[:, None] * (command - jax.lax.stop_gradient(command))


def scaled_successor(model: Model, plant: Plant, weights: Weights, points: Array) -> Step:
    """The dynamics run in float64, since a state's offset may dwarf its range."""
    count, domain = len(model.states), model.domain
    z = domain.middle[:, None] + domain.half[:, None] * points.astype(float)
    loop, (x, _, e), inputs = ClosedLoop(model, None), model.loop_variables.split(z), z[:0]
    if weights.controller is not None and plant.law is not None:
        states = points[:count]
        if model.errors:
            measured = (
                jnp.stack(list(loop.measured(Floats(jnp), x, e))) - domain.middle[:count, None]
            )
            states = (measured / domain.half[:count, None]).astype(points.dtype)
        free = weights.controller(jnp, seen(jnp, model, states)).astype(float)
        if plant.base:
            free += plant.base.inputs(model, states)
        middle, half = model.inputs.middle[:, None], model.inputs.half[:, None]
        c = -(plant.cost[:, :, None] * (middle + half * free)).sum(1)
        limited = plant.law.solve(jnp, model.inputs, c)
        if model.actuator:
            limited = actuated(model.actuator, list(loop.measured(Floats(jnp), x, e)), limited)
        inputs = middle + half * _shielded(_unsticking(free, (limited - middle) / half))
    end, path = loop.step(Floats(jnp), x, list(z[count:]), u=list(inputs))
    image = jnp.stack(end)
    image = (image - domain.middle[:count, None]) / domain.half[:count, None]
    image = jnp.where(jnp.isfinite(image), image.clip(-_FAR, _FAR), _LOST).astype(points.dtype)
    nears_harm = enclosed_harm(jnp, model, jax.lax.stop_gradient(path)) > 0 if path else None
    return Step(held(image), nears_harm)


def _landed(model: Model, image: Array) -> tuple[Array, Array]:
    """The network means nothing outside the box, so leaving it is charged by distance."""
    ends = np.where(np.isfinite(model.landing), 1.0, _FAR) * [[-1], [1]]
    inside = jnp.clip(image, *ends[..., None].astype(image.dtype))
    outside = jnp.abs(image - inside).sum(0)
    if model.periodic:
        is_angle = np.isin(range(len(image)), model.periodic)[:, None]
        inside = jnp.where(is_angle, (inside + 1) % 2 - 1, inside)
    return inside, outside


def _owed(model: Model, plant: Plant, states: Array) -> Array | bool:
    if model.assume is None:
        return True
    x = model.states.middle[:, None] + model.states.half[:, None] * states.astype(float)
    return model.assumed(jnp, list(x)) <= plant.assumed_band


def terms(
    model: Model, plant: Plant, objective: Objective, weights: Weights, batch: Batch
) -> dict[str, Array]:
    """The weighted terms, whose sum is the loss."""
    states, relu = batch.decay[: len(model.states)], jax.nn.relu
    image, nears_harm = batch.step or scaled_successor(model, plant, weights, batch.decay)
    image = states + objective.stretch * (image - states)
    inside, outside = _landed(model, image)
    owed = _owed(model, plant, states) & _owed(model, plant, inside)
    groups = [batch.safe, batch.unsafe, states, inside]
    heights = weights.barrier(jnp, seen(jnp, model, jnp.concatenate(groups, axis=1)))[0]
    if plant.base:
        heights += plant.base.heights(jnp, model, jnp.concatenate(groups, axis=1))
    safe, unsafe, now, then = jnp.split(heights, np.cumsum([g.shape[1] for g in groups[:-1]]))
    rise = jnp.where(owed, then + outside - (1 - objective.alpha) * now + objective.margin, -1.0)
    if nears_harm is not None:  # however well such a state lands, it must leave the set
        rise = jnp.where(nears_harm & _owed(model, plant, states) & (rise <= 0), _FAR, rise)
    steered = jax.lax.stop_gradient(weights.barrier)(jnp, seen(jnp, model, inside))[0] + outside
    if plant.base:
        steered += plant.base.heights(jnp, model, inside)
    value = (1 - objective.discount) * batch.danger + objective.discount * jnp.minimum(
        then + outside, WALL_DANGER
    )
    misfit = (now - jax.lax.stop_gradient(value)) ** 2
    # The set is pushed outward only where decay has slack, so that it stays nearly certifiable.
    outsiders = jax.nn.sigmoid(now / _SOFTNESS) * (rise < 0)
    unscaled = in_user_units(weights, model, plant.cost, 0.0)
    return {
        "safe": objective.safe_weight * relu(safe + objective.safe_margin).mean(),
        "unsafe": objective.unsafe_weight * relu(objective.unsafe_margin - unsafe).mean(),
        "decay": objective.decay_weight * relu(jnp.minimum(rise, objective.escape - now)).mean(),
        "steering": objective.steering_weight * (steered * (jnp.abs(now) < _STEERING_BAND)).mean(),
        "value": objective.value_weight * (misfit + steered).mean(),
        "volume": objective.volume_weight * outsiders.mean(),
        "bound": objective.bound_weight * _remainder_bound(weights.barrier),
        "weights": objective.regulariser * _squares(weights)
        + objective.paper_regulariser * _squares(unscaled).astype(heights.dtype),
    }


def _remainder_bound(barrier: Network) -> Array:
    """The prover's Taylor remainder with every slope at 1, per cube of a cell's radius.

    It is the sum over hidden units of their adjoint times the cube of their input's reach.
    """
    forward, reaches = jnp.eye(barrier.layers[0][0].shape[1], dtype=barrier.layers[0][0].dtype), []
    for weight, _ in barrier.layers[:-1]:
        forward = weight @ forward
        reaches.append(jnp.abs(forward).sum(1))
    adjoint, total = barrier.layers[-1][0][0], jnp.zeros((), forward.dtype)
    for (weight, _), reach in zip(barrier.layers[-2::-1], reaches[::-1], strict=True):
        total += jnp.abs(adjoint) @ reach**3
        adjoint = adjoint @ weight
    return jnp.log1p(total)


def _squares(weights: Weights) -> Array:
    return sum((jnp.sum(leaf**2) for leaf in jax.tree.leaves(weights)), jnp.zeros((), jnp.float32))
