"""A certificate's functions in C. They are translated from the code that Python runs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.c.source import Source
from cegis.arithmetic.c.translate import c_function
from cegis.runtime.arrays import for_precision
from cegis.runtime.certified_set import CertifiedSet
from cegis.runtime.filter import search_for
from cegis.support.environment import pinned
from cegis.support.types import Document


def memory_length(kept: CertifiedSet) -> int:
    """C has no empty arrays."""
    return max(search_for(kept)[1], 1)


def translated(kept: CertifiedSet, real: np.dtype, output: np.dtype | None = None) -> Source:
    """`P_run_barrier`, `P_run_contains` and, with inputs, `P_run_control` and `P_run_step`.

    With `output`, inputs are rounded to that precision before they are checked.
    """
    with pinned(), jax.enable_x64(real == np.float64), np.errstate(all="ignore"):
        code, kept = Source(real), for_precision(jnp, kept)
        state, count = {"x": (len(kept.model.states),)}, len(kept.model.inputs)
        c_function(code, "P_run_barrier", lambda x: {"h": kept.barrier(jnp, x[:, None])}, state)
        c_function(code, "P_run_contains", lambda x: {"in": kept.contains(jnp, x[:, None])}, state)
        if not count:
            return code
        search, length = search_for(kept, output)

        def step(x: Array, wanted: Array, memory: Array) -> Document:
            packed = search(x, wanted, memory[:length])
            status = packed[count].astype(int)
            return {"memory": packed[count + 1 :], "status": status, "u": packed[:count]}

        c_function(code, "P_run_control", lambda x: {"u": kept.control(jnp, x[:, None])}, state)
        more = {"wanted": (count,), "memory": (memory_length(kept),)}
        c_function(code, "P_run_step", step, state | more)
    return code
