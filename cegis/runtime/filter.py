"""The safety filter as a control loop calls it: shapes, precision and errors."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds.compiled import quickly_compiled
from cegis.errors import InputError
from cegis.runtime import memory as remembered
from cegis.runtime import world as worlds
from cegis.runtime.arrays import (
    as_vectors,
    for_precision,
    full_products,
    in_fixed_batches,
    is_traced,
    one_batch,
)
from cegis.runtime.backup_search import BackupSearch
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.certified_set import CertifiedSet
from cegis.runtime.input_search import InputSearch
from cegis.runtime.resting_search import RestingSearch, memory_length
from cegis.runtime.resting_set import RestingSet
from cegis.runtime.status import FilterStatus
from cegis.runtime.vouching import vouched
from cegis.runtime.world import Live, World
from cegis.support.environment import STRICT_XLA, lenient, pinned_for_a_call, require_no_fast_math
from cegis.support.types import Tensor


def search_for(
    kept: CertifiedSet, output: np.dtype | None = None
) -> tuple[Callable[..., Array], int]:
    """The filter at one state, and the length of its memory. It takes the state, the wanted
    input and the memory; and a `World` if the problem needs one."""
    if isinstance(kept, RestingSet):
        return RestingSearch(kept, output), memory_length(kept.model)
    if isinstance(kept, BackupSet):
        return BackupSearch(kept, output), remembered.length(kept.model)
    return InputSearch(kept, output), 0


class Filter:
    def __init__(self, kept: CertifiedSet, output: np.dtype | None = None) -> None:
        """With `output`, inputs are rounded to that precision before they are checked."""
        if kept.controller is None:
            raise InputError("The system has no inputs, so there is nothing to filter.")
        search, length = search_for(kept, output)
        self._model, self._blank = kept.model, np.zeros(length)

        def many(*vectors: Array) -> Array:
            dtype = jnp.result_type(float)  # the widest that JAX allows here
            own = for_precision(jnp, search)

            def at_one(*vectors: Array) -> Array:
                return own(*vectors[:3], *(World.of(kept.model, part) for part in vectors[3:]))

            one = jnp.vectorize(
                at_one, signature="(n),(m),(r)" + ",(w)" * (len(vectors) > 3) + "->(k)"
            )
            with full_products(jnp), lenient():
                return one(*(vector.astype(dtype) for vector in vectors))

        self._nested = jax.jit(many)  # options are refused within the caller's own jit
        self._compiled = jax.jit(many, compiler_options=STRICT_XLA)
        self._prompt = jax.jit(
            lambda *vectors: _on_the_callers_thread(many(*vectors), len(kept.model.inputs)),
            compiler_options=dict(quickly_compiled()),
        )

    def __call__(
        self,
        x: Tensor,
        wanted: Tensor,
        memory: Tensor = None,
        live: Live | None = None,
        obstacles: Tensor = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The input, the status and the next memory. A memory for another batch is dropped."""
        xp, x = as_vectors(x, self._model.states, "state")
        _, wanted = as_vectors(wanted, self._model.inputs, "input")
        world = worlds.given(self._model, live, obstacles)
        batch = () if x.ndim == wanted.ndim == 1 else one_batch(x.shape[:-1], wanted.shape[:-1])
        batch = worlds.with_batch(batch, world)
        memory = self._blank if memory is None or memory.shape[:-1] != batch else memory
        others = wanted, memory, *([] if world is None else [world])
        is_within_trace = is_traced(wanted) or is_traced(world)
        packed: Tensor
        # The state decides the precision: next to a JAX input, it must not be cut to float32.
        if xp is np and not is_within_trace:
            vectors = x, *(np.asarray(part, float) for part in others)
            with pinned_for_a_call():
                packed = (
                    in_fixed_batches(self._compiled, *vectors)
                    if batch
                    else np.array(self._prompt(*vectors))
                )
        else:
            require_no_fast_math()
            if is_traced(x) or is_within_trace or not batch:
                packed = self._nested(x, *others)
            else:
                packed = jnp.asarray(in_fixed_batches(self._nested, *map(np.asarray, (x, *others))))
        count = len(self._model.inputs)
        return packed[..., :count], packed[..., count].astype("int32")[()], packed[..., count + 1 :]

    def vouched(self, x: Tensor, u: Tensor, status: Tensor) -> Tensor:
        """u, unless a status promises nothing: that raises, or within a trace gives NaN."""
        if is_traced(status):
            return jnp.where((status >= FilterStatus.OUTSIDE)[..., None], jnp.nan, u)
        return vouched(self._model.states, x, u, status)


class Guard:
    """A certificate's filter with a memory, from `Certificate.guard`. Call it once for each step.

    Once it has accepted a state, it says `OUTSIDE` only if the plant has left the model. In a
    batch, each row has a memory of its own.
    """

    def __init__(self, filter: Filter) -> None:
        self._filter, self._memory = filter, None

    def filter(
        self, x: Tensor, wanted_input: Tensor, *, live: Live | None = None, obstacles: Tensor = None
    ) -> Tensor:
        """As `Certificate.filter`."""
        found = self.filter_with_status(x, wanted_input, live=live, obstacles=obstacles)
        return self._filter.vouched(x, *found)

    def filter_with_status(
        self, x: Tensor, wanted_input: Tensor, *, live: Live | None = None, obstacles: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """As `Certificate.filter_with_status`."""
        if any(
            map(
                is_traced,
                (x, wanted_input, obstacles, *(live.values() if isinstance(live, Mapping) else ())),
            )
        ):
            raise InputError(
                "A guard keeps its memory in Python, so it cannot run under jit or vmap. Give it "
                "the whole batch, or use the certificate's own filter there."
            )
        # If the call is refused, a step may pass that the memory knows nothing of.
        memory, self._memory = self._memory, None
        u, status, self._memory = self._filter(x, wanted_input, memory, live, obstacles)
        return u, status

    def forget(self) -> None:
        """After the plant was reset, or was given another input than the one returned."""
        self._memory = None


def _on_the_callers_thread(packed: Array, status: int) -> Array:
    """Changes nothing, as no status is negative.

    XLA hands a computation to another thread, which takes longer than filtering one state does,
    unless it holds a callback.
    """
    if jax.default_backend() != "cpu":
        return packed
    same = jax.ShapeDtypeStruct(packed.shape, packed.dtype)
    return jax.lax.cond(
        packed[status] < 0, lambda: jax.pure_callback(np.asarray, same, packed), lambda: packed
    )
