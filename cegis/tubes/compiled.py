"""One tube as a loop that JAX compiles, and that the export writes as C."""

import jax
import jax.numpy as jnp
from jax import Array

from cegis.arithmetic.intervals import Interval
from cegis.arithmetic.loops import bounded_loop
from cegis.support.types import Tensor
from cegis.tubes.tube import NEVER, STRIDE, Tubes, Zonotope


def arrival(
    tubes: Tubes, box: Interval, wanted: Array, room: Tensor = 0.0, first: Array | None = None
) -> Array:
    """The steps after which the tube from a box of one column is home. NEVER if that is not
    proven, and at once unless it is `wanted`.

    With `first`, that input is applied in the first step. All after that step keeps `room`.
    """

    def step(carry: tuple[Zonotope, Array, Array], _: None) -> tuple[tuple, None]:
        z, going, count = carry
        given = None if first is None else ((count == 0)[None], first[:, None])
        z, allowed = tubes.advance(z, room, given, count + 1)
        return (z, going & allowed[0], count + 1), None

    def stride(state: tuple) -> tuple:
        z, going, count = jax.lax.scan(step, state[:3], length=STRIDE)[0]
        is_near = going & tubes.seems_home(z)[0]
        return (
            z,
            going,
            count,
            jax.lax.cond(is_near, lambda: tubes.is_home(z, room)[0], lambda: is_near),
        )

    def is_open(state: tuple) -> Array:
        _, going, count, is_home = state
        return going & ~is_home & (count < STRIDE * tubes.recovery.strides)

    allowed = wanted & (tubes.excess(box, tubes.model.steered_landing, 0.0)[0] < 0)
    start = tubes.start(box), allowed, jnp.int32(0), jnp.zeros((), bool)
    _, _, count, is_home = bounded_loop(tubes.recovery.strides, is_open, stride, start)
    return jnp.where(is_home, count, NEVER)
