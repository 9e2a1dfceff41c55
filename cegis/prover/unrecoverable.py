"""Shows that a problem has no solution: some safe state is lost whatever the inputs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis import checker
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds.compiled import kernel
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.language.problem import Problem
from cegis.prover import witness
from cegis.support.types import Document
from cegis.system.model import Model

HORIZON = 40


@kernel("model", long=True)
def _steps_to_loss(model: Model, points: Array) -> Array:
    """The first step at which all that is reachable is unsafe or out of the box; 0 if none is."""
    count, ranges = len(model.states), Ranges()
    z = iv.rows(iv.exactly(points))
    inputs = [
        Interval(*(jnp.full_like(points[0], end) for end in ends)) for ends in model.inputs.outer.T
    ]
    floor, ceiling = model.states.outer[..., None]

    def step(x: list[Interval], _: None) -> tuple[list[Interval], tuple[Array, Array]]:
        x = model.wrapped(ranges, model.step(ranges, x, inputs, z[count:]))
        low, high = iv.stack(x)
        gone = ((low > ceiling) | (high < floor)).any(0)
        assumed = model.assume.run(ranges, x)[0].high <= 0 if model.assume else jnp.ones_like(gone)
        return x, (gone | (model.unsafe.run(ranges, x)[0].high < 0), assumed)

    lost, assumed = jax.lax.scan(step, z[:count], length=HORIZON)[1]
    lost &= jnp.cumsum(~assumed, 0) == 0
    return jnp.where(lost.any(0), lost.argmax(0) + 1, 0)


def find_unrecoverable_state(problem: Problem, states: np.ndarray) -> tuple[Document, str] | None:
    """A counterexample among the rows of `states`, confirmed in Arb, and its explanation."""
    model = problem.model
    # Rounded towards the others' mean, a state stays safe and is easier to read.
    short = model.states.clip((states + 1e-3 * (states.mean(0) - states)).round(4))
    states = np.where(model.margin("safe", short)[:, None] < 0, short, states)
    corners = model.disturbances.corners()
    points = np.hstack([states, corners[np.arange(len(states)) % len(corners)]])
    steps = np.asarray(_steps_to_loss(model, points.T))
    for index in sorted(np.flatnonzero(steps), key=lambda index: steps[index])[:8]:
        state, disturbance = np.split(points[index], [len(model.states)])
        count = int(steps[index])
        try:
            lost = checker.is_doomed(problem.document, state.tolist(), disturbance.tolist(), count)
        except ValueError:  # what Arb cannot read, it does not confirm
            return None
        if lost:
            example = witness.counterexample(model, "safe", state, disturbance)
            return example, (
                f"No barrier exists. From the safe state {witness.located(model, example)}, "
                f"every input sequence reaches the unsafe set or leaves the box within {count} "
                f"step{'s' * (count > 1)}. Shrink the safe set or widen the input limits."
            )
    return None
