"""A certificate's functions in C. They are translated from the code that Python runs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.c.source import Source
from cegis.arithmetic.c.translate import c_function
from cegis.runtime import world as worlds
from cegis.runtime.arrays import for_precision
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.certified_set import CertifiedSet
from cegis.runtime.filter import search_for
from cegis.runtime.world import World
from cegis.support.environment import pinned
from cegis.support.types import Document


def memory_length(kept: CertifiedSet) -> int:
    """C has no empty arrays."""
    return max(search_for(kept)[1], 1)


def in_world(kept: CertifiedSet, method: str) -> Callable[[Array, Array], Array]:
    """`barrier` or `contains`, of one state and the world's vector."""

    def found(x: Array, world: Array) -> Array:
        given = [world[:, None]] * kept.model.needs_world
        return getattr(for_precision(jnp, kept), method)(jnp, x[:, None], *given)[0]

    return found


def budgeted(kept: CertifiedSet, output: np.dtype | None = None) -> Callable[..., Document]:
    """The filter, of a state, the wanted input, a memory, the world's vector and a budget."""
    (search, length), count = search_for(kept, output), len(kept.model.inputs)

    def step(x: Array, wanted: Array, memory: Array, world: Array, tubes: Array) -> Document:
        given = World.of(kept.model, world) if kept.model.needs_world else None
        more = (given, tubes) if isinstance(kept, BackupSet) else ()
        packed = for_precision(jnp, search)(x, wanted, memory[:length], *more)
        status = packed[count].astype(int)
        return {"memory": packed[count + 1 :], "status": status, "u": packed[:count]}

    return step


def translated(kept: CertifiedSet, real: np.dtype, output: np.dtype | None = None) -> Source:
    """`P_run_barrier`, `P_run_contains` and, with inputs, `P_run_control` and `P_run_step`.

    With `output`, inputs are rounded to that precision before they are checked.
    """
    code, model = Source(real), kept.model
    state, world = (
        {"x": (len(model.states),)},
        {"world": (worlds.length(model) * model.needs_world,)},
    )
    barrier, contains = in_world(kept, "barrier"), in_world(kept, "contains")
    with pinned(), jax.enable_x64(real == np.float64), np.errstate(all="ignore"):
        c_function(code, "P_run_barrier", lambda *given: {"h": barrier(*given)}, state | world)
        c_function(code, "P_run_contains", lambda *given: {"in": contains(*given)}, state | world)
        if len(model.inputs):
            control = for_precision(jnp, kept).control
            c_function(code, "P_run_control", lambda x: {"u": control(jnp, x[:, None])}, state)
            more = {"wanted": (len(model.inputs),), "memory": (memory_length(kept),)}
            c_function(
                code,
                "P_run_step",
                budgeted(kept, output),
                {**state, **more, **world, "tubes": None},
            )
    return code
