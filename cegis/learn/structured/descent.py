"""Adam on a few named arrays, and the smooth maxima that its losses are made of."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

Parameters = TypeVar("Parameters")
Carry = TypeVar("Carry")

# A short memory, as the constraint that binds keeps changing.
ADAM = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.95))


def descend(
    loss: Callable[[Parameters, Carry], tuple[Array, Carry]],
    start: Parameters,
    carry: Carry,
    rates: Array,
) -> tuple[Parameters, Carry]:
    """One step for each rate. Besides its value, the loss returns the next `carry`."""
    flat, unflatten = ravel_pytree(start)

    def step(state: tuple, rate: Array) -> tuple[tuple, None]:
        flat, moments, carry = state
        gradient, carry = jax.grad(lambda x: loss(unflatten(x), carry), has_aux=True)(flat)
        update, moments = ADAM.update(gradient, moments)
        return (flat - rate * update, moments, carry), None

    flat, _, carry = jax.lax.scan(step, (flat, ADAM.init(flat), carry), rates)[0]
    return unflatten(flat), carry


def schedule(first: float, calls: int, steps: int) -> np.ndarray:
    """Rates that fall a hundredfold, since the binding constraints are met only as finely."""
    return np.geomspace(first, first / 100, calls * steps).reshape(calls, steps)


def soft_largest(values: Array, softness: float | Array) -> Array:
    """The largest value, with the gradient of a mean over those within `softness` of it."""
    fixed = jax.lax.stop_gradient(values)
    return fixed.max() + (jax.nn.softmax(fixed / softness) * (values - fixed)).sum()


def log_barrier(room: Array, edge: float) -> Array:
    """-log(room), continued by its parabola below `edge`, so that a start may be infeasible."""
    short = jnp.maximum(1 - room / edge, 0.0)
    return -jnp.log(jnp.maximum(room, edge)) + short + 0.5 * short**2
