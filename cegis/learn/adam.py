"""Minibatch Adam, a fixed number of steps to a compiled call."""

from functools import partial

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from cegis.arithmetic.bounds.compiled import kernel
from cegis.learn.loss import Batch, Objective, Plant, scaled_successor, terms
from cegis.learn.weights import Weights
from cegis.system.model import Model

STEPS = 250  # between two visits of the falsifier
_LONGEST_GRADIENT = 5.0  # one batch with a steep point must not undo a round
_MEMORY = 0.99  # of squared gradients; short, since the failing points keep changing

_ADAM = optax.chain(
    optax.zero_nans(), optax.clip_by_global_norm(_LONGEST_GRADIENT), optax.scale_by_adam(b2=_MEMORY)
)


@kernel(proves=False)
def fresh_optimiser(weights: Weights) -> list[Array]:
    return jax.tree.leaves(_ADAM.init(ravel_pytree(weights)[0]))


@kernel("model", proves=False)
def descend(
    model: Model,
    plant: Plant,
    objective: Objective,
    weights: Weights,
    optimiser: list[Array],
    batches: Batch,
    rates: Array,
) -> tuple[Weights, list[Array], dict[str, Array]]:
    """One step for each rate, cycling through `batches`. Also returns the mean of each term."""
    # One flat vector makes the update a single operation.
    flat, unflatten = ravel_pytree(weights)
    objective = jax.tree.map(lambda x: jnp.asarray(x, flat.dtype), objective)

    if weights.controller is None:
        steps = jax.lax.map(partial(scaled_successor, model, plant, weights), batches.decay)
        batches = batches._replace(step=steps)

    def loss(flat: Array, batch: Batch) -> tuple[Array, dict[str, Array]]:
        parts = terms(model, plant, objective, unflatten(flat), batch)
        return sum(parts.values(), jnp.zeros((), flat.dtype)), parts

    def step(
        carry: tuple[Array, optax.OptState], turn: tuple[Array, Array]
    ) -> tuple[tuple, dict[str, Array]]:
        (flat, state), (index, rate) = carry, turn
        batch = jax.tree.map(lambda points: points[index % len(points)], batches)
        gradient, parts = jax.grad(loss, has_aux=True)(flat, batch)
        update, state = _ADAM.update(gradient, state)
        return (flat - rate.astype(flat.dtype) * update, state), parts

    state = jax.tree.unflatten(jax.tree.structure(_ADAM.init(flat)), optimiser)
    (flat, state), parts = jax.lax.scan(step, (flat, state), (jnp.arange(len(rates)), rates))
    return unflatten(flat), jax.tree.leaves(state), jax.tree.map(jnp.mean, parts)
