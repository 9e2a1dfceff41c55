"""L-BFGS-B on one large batch, warm-started from Adam. The only module that uses jaxopt."""

import warnings

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cegis.arithmetic.bounds.compiled import kernel
from cegis.learn.loss import Batch, Objective, Plant, terms
from cegis.learn.weights import Weights
from cegis.system.model import Model

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # jaxopt says on import that it is no longer maintained
    from jaxopt import LBFGSB

# Keeps units from saturating, which would make the proof costly.
_LARGEST_WEIGHT = 30.0


@kernel("model", "iterations", proves=False)
def polished(
    model: Model,
    iterations: int,
    plant: Plant,
    objective: Objective,
    weights: Weights,
    batches: Batch,
) -> Weights:
    """The better of the given weights and those that the solver reaches."""
    start, unflatten = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(float), weights))
    batch = jax.tree.map(lambda part: jnp.concatenate(part, axis=-1).astype(float), batches)

    def loss(flat: Array) -> Array:
        return sum(terms(model, plant, objective, unflatten(flat), batch).values(), jnp.zeros(()))

    limit = jnp.maximum(jnp.abs(start), _LARGEST_WEIGHT)
    solver = LBFGSB(loss, maxiter=iterations, tol=1e-9)
    reached = solver.run(start, bounds=(-limit, limit)).params
    best = jnp.where(loss(reached) < loss(start), reached, start)
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), unflatten(best))
