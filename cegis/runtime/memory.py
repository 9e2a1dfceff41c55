"""What a guard remembers: that the next state is in the set, if the plant follows the model.

A memory is a flag, and the middle and the radius of a box that holds every next measurement. A
measurement outside that box shows that the plant has left the model, or was reset.
"""

import jax.numpy as jnp
from jax import Array

from cegis.runtime.step_check import StepCheck
from cegis.system.model import Model

_SLACK = 1e-9  # of the half-widths, for a plant that is simulated with other roundings


def length(model: Model) -> int:
    return 1 + 2 * len(model.states)


def holds(model: Model, memory: Array, x: Array) -> Array:
    middle, radius = jnp.split(memory[1:], 2)
    gaps = list(x - middle)
    for axis in model.periodic:
        period = 2 * float(model.states.half[axis])
        gaps[axis] -= period * jnp.floor(gaps[axis] / period + 0.5)
    return (memory[0] == 1) & (abs(jnp.stack(gaps)) <= radius).all()


def after(check: StepCheck, x: Array, u: Array, is_vouched: Array) -> Array:
    model = check.model
    middle, radius = check.intervals.ball(check.successors(list(x[:, None]), list(u[:, None])))
    radius = radius[:, 0] + model.error_sizes + _SLACK * model.states.half
    return jnp.concatenate([is_vouched[None], middle[:, 0], radius]).astype(x.dtype)
