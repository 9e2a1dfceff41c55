"""The nearest input that seems safe, where some inputs are discrete. In plain floats.

The combinations of values are tried from the nearest on. The first that seems safe is kept, and
the continuous inputs are then searched as ever. Inputs are scaled to [-1, 1].
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.loops import bounded_loop
from cegis.runtime.actuator import Actuator
from cegis.runtime.excess import Stepped
from cegis.runtime.nearest import CUTS, nearest

_TRIED = 16  # combinations, before a search along the way to the controller's own input
_LISTED = 1024  # with more combinations, there is only that search


def has_values(actuator: Actuator) -> bool:
    return bool(actuator.model.actuator and actuator.model.actuator.levels)


def nearest_choice(
    actuator: Actuator, excess: Stepped, wanted: Array, start: Array, own: Array, cuts: int = CUTS
) -> Array:
    """`start` is the allowed input nearest to `wanted`, and `own` is the controller's."""
    box, given = actuator.model.inputs, actuator.model.actuator
    assert given is not None
    is_discrete, is_mixed = given.is_discrete, not given.is_discrete.all()

    def allowed(scaled: Array) -> Array:
        return actuator.scaled(actuator.allowed(actuator.unscaled(scaled)))

    rounded = excess._replace(at=jax.jit(lambda scaled: excess.at(allowed(scaled))))
    lists = [[float(v) for v in values] or [0.0] for values in given.values]
    count, anchor, is_found = math.prod(map(len, lists)), own, jnp.zeros((), bool)
    if count <= _LISTED:
        table = ((np.array(list(itertools.product(*lists))) - box.middle) / box.half) * is_discrete
        distances = ((table - wanted * is_discrete) ** 2).sum(1).astype(own.dtype)
        # Each with the wanted continuous inputs, and then with the controller's.
        others = [start, own][: 1 + is_mixed]
        rows = jnp.concatenate([jnp.where(is_discrete, table, u) for u in others]).astype(own.dtype)
        scores = jnp.concatenate([distances] * len(others))
        anchor, is_found = _first(rounded.at, allowed, rows, scores, own, _TRIED * len(others))
    if count <= _TRIED and not is_mixed:
        return anchor
    target = jnp.where(is_discrete & is_found, anchor, start)
    at_target = rounded.at(target)
    wanted = jnp.where(is_discrete, target, wanted)
    faces = actuator.scaled_faces
    found = nearest(rounded, allowed, faces, wanted, target, at_target, anchor, cuts)
    return jnp.where(at_target <= 0, target, found)


def _first(
    excess: Callable[[Array], Array],
    allowed: Callable[[Array], Array],
    rows: Array,
    scores: Array,
    own: Array,
    most: int,
) -> tuple[Array, Array]:
    """The row with the least score that is allowed and seems safe, or else `own`."""
    places = jnp.arange(len(rows))

    def turn(state: tuple) -> tuple:
        count, left, _, _ = state
        is_next = places == left.argmin()
        row = jnp.where(is_next[:, None], rows, 0).sum(0)
        is_own = (abs(row - own) < 1e-6).all()  # which is safe, whatever it seems
        is_good = (abs(allowed(row) - row) < 1e-6).all() & (excess(row) <= 0)
        kept = jnp.where(is_good & ~is_own, row, own)
        return count + 1, jnp.where(is_next, jnp.inf, left), kept, is_good | is_own

    start = jnp.int32(0), scores, own, jnp.zeros((), bool)
    return bounded_loop(most, lambda s: ~s[3] & (s[0] < min(most, len(rows))), turn, start)[2:]
