"""The safety filter as a control loop calls it: shapes, precision and errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds.compiled import quickly_compiled
from cegis.errors import InputError
from cegis.runtime.arrays import (
    as_vectors,
    for_precision,
    full_products,
    in_fixed_batches,
    is_traced,
    require_one_batch,
)
from cegis.runtime.certified_set import CertifiedSet
from cegis.runtime.input_search import InputSearch
from cegis.runtime.status import FilterError, FilterStatus
from cegis.support.environment import STRICT_XLA, lenient, pinned_for_a_call, require_no_fast_math
from cegis.support.types import Tensor


class Filter:
    def __init__(self, kept: CertifiedSet, output: np.dtype | None = None) -> None:
        """With `output`, inputs are rounded to that precision before they are checked."""
        if kept.candidate.controller is None:
            raise InputError("The system has no inputs, so there is nothing to filter.")
        self._model, search = kept.model, InputSearch(kept, output)

        def many(x: Array, wanted: Array) -> Array:
            dtype = jnp.result_type(float)  # the widest that JAX allows here
            one = jnp.vectorize(for_precision(jnp, search), signature="(n),(m)->(k)")
            with full_products(jnp), lenient():
                return one(x.astype(dtype), wanted.astype(dtype))

        self._nested = jax.jit(many)  # options are refused within the caller's own jit
        self._compiled = jax.jit(many, compiler_options=STRICT_XLA)
        self._prompt = jax.jit(
            lambda x, wanted: _on_the_callers_thread(many(x, wanted)),
            compiler_options=dict(quickly_compiled()),
        )

    def __call__(self, x: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        packed = self._packed(x, wanted)
        return packed[..., :-1], packed[..., -1].astype("int32")[()]

    def checked(self, x: Tensor, wanted: Tensor) -> Tensor:
        packed = self._packed(x, wanted)
        u, status = packed[..., :-1], packed[..., -1]
        if is_traced(packed):
            return jnp.where((status >= FilterStatus.OUTSIDE)[..., None], jnp.nan, u)
        # As a plain float, since NumPy takes microseconds to compare with an enum.
        worst = float(status.max(initial=0) if status.ndim else status)
        if worst < FilterStatus.OUTSIDE:
            return u
        box = self._model.states
        states = np.broadcast_to(x, (*status.shape, len(box))).reshape(status.size, -1)
        where = box.describe(states[int(np.argmax(status))])
        if worst == FilterStatus.BROKEN:
            raise FilterError(f"The certificate is false at {where}. Run `cegis check` on it.")
        raise FilterError(
            f"The state {where} is outside the certified set, or cannot be proven inside it, "
            "so nothing is promised. "
            "`filter_with_status` returns the controller's input for it all the same."
        )

    def _packed(self, x: Tensor, wanted: Tensor) -> Tensor:
        xp, x = as_vectors(x, self._model.states, "state")
        _, wanted = as_vectors(wanted, self._model.inputs, "input")
        if x.ndim > 1 and wanted.ndim > 1:
            require_one_batch(x.shape[:-1], wanted.shape[:-1])
        if is_traced(x) or is_traced(wanted) or (xp is not np and x.ndim == wanted.ndim == 1):
            require_no_fast_math()
            return self._nested(x, wanted)
        # The state decides the precision: next to a JAX input, it must not be cut to float32.
        if xp is not np:
            require_no_fast_math()
            return jnp.asarray(in_fixed_batches(self._nested, np.asarray(x), np.asarray(wanted)))
        wanted = np.asarray(wanted, float)
        with pinned_for_a_call():
            if x.ndim == wanted.ndim == 1:
                return np.array(self._prompt(x, wanted))
            return in_fixed_batches(self._compiled, x, wanted)


def _on_the_callers_thread(packed: Array) -> Array:
    """Changes nothing, as no status is negative.

    XLA hands a computation to another thread, which takes longer than filtering one state does,
    unless it holds a callback.
    """
    if jax.default_backend() != "cpu":
        return packed
    same = jax.ShapeDtypeStruct(packed.shape, packed.dtype)
    return jax.lax.cond(
        packed[-1] < 0, lambda: jax.pure_callback(np.asarray, same, packed), lambda: packed
    )
