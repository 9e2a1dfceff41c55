"""Compilation of kernels, with the XLA settings that suit them."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.arrays import held
from cegis.arithmetic.functions import FUNCTIONS
from cegis.errors import ResourceError
from cegis.support.environment import STRICT_XLA, load_jax, pinned, require_known_xla_flags
from cegis.support.types import ArrayModule, Tensor

Options = Mapping[str, bool | int | str]  # of XLA, by name
Kernel = Callable[..., Tensor]  # takes and gives arrays, or tuples of them

# The library that XLA hands large reductions to drops NaN from a maximum. Products may go there.
_OWN_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# These two are for speed alone.
_KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# The older code generator compiles long scalar programs in half the time, but its tanh is slow.
_FOR_LONG_PROGRAMS = {"xla_cpu_use_fusion_emitters": False}
_NO_LOOP_PASSES = {
    "xla_disable_hlo_passes": "simplify-while-loops,while-loop-invariant-code-motion"
}
_LEAST_BATCH = 16


def computes_correctly(options: Options) -> bool:
    """Holds this device's functions and products, compiled with these options, against NumPy's."""

    def probe(xp: ArrayModule, x: Tensor) -> Tensor:
        keeps_nan = [xp.maximum(0.0 * xp.log(x - 1), x), xp.minimum(x, 0.0 * xp.log(x - 1))]
        values = [
            *(entry.value(xp, x) for entry in FUNCTIONS.values()),
            x**0.3,
            x**-2.7,
            *keeps_nan,
        ]
        # Each shape may go to another library. No term is negative, so nothing cancels.
        square, stacked = x.reshape(16, 16), x.reshape(8, 2, 16)
        products = [square @ square.T, square @ x[:16], square[:, :5] @ x[:80].reshape(5, 16)]
        products.append(xp.einsum("kib,kjb->ijb", stacked, stacked))
        large = (0.0 * xp.log(x - 1) + x[:32, None]).reshape(2, -1)
        values += [large.max(0), xp.maximum(large, 0.0).sum(0)]
        return xp.concatenate([part.ravel() for part in values + products])

    x = np.random.default_rng(0).permutation(np.geomspace(1e-3, 50, 256))
    with pinned(), np.errstate(all="ignore"):
        found = jax.jit(lambda x: probe(jnp, held(x)), compiler_options=dict(options))(x)
        return np.allclose(np.array(found), probe(np, x), rounding.FUNCTION / 2, 0, equal_nan=True)


def _is_accepted(options: Options) -> bool:
    """Raises if it is not. No verdict rests on the learner's kernels, so they need no probe."""
    return jax.jit(lambda x: x).lower(0.0).compile(cast(Tensor, dict(options))) is not None


@functools.cache
def options(long: bool, proves: bool = True) -> Options:
    """XLA drops options between releases, so the quickest set that works is used."""
    require_known_xla_flags(load_jax().default_backend())
    choices = [_KEEP_BARRIERS | _FOR_LONG_PROGRAMS] * long + [_KEEP_BARRIERS]
    choices = [choice | _OWN_REDUCTIONS for choice in [*choices, {}]] * proves + choices
    for choice in [*(choices if jax.default_backend() == "cpu" else []), {}]:
        with suppress(jax.errors.JaxRuntimeError):
            if (computes_correctly if proves else _is_accepted)(STRICT_XLA | choice):
                return STRICT_XLA | choice
    raise ResourceError(
        f"JAX {jax.__version__} does not compute in float64 on this {jax.default_backend()} as "
        "exactly as the proof assumes. Unset XLA_FLAGS, or try JAX_PLATFORMS=cpu."
    )


@functools.cache
def quickly_compiled() -> Options:
    """For a long program on single numbers, whose first call waits for the compiler."""
    choice = STRICT_XLA | _FOR_LONG_PROGRAMS | _NO_LOOP_PASSES
    with suppress(jax.errors.JaxRuntimeError):
        if jax.default_backend() == "cpu" and _is_accepted(choice):
            return choice
    return STRICT_XLA


def kernel(*static: str, long: bool = False, proves: bool = True) -> Callable[[Kernel], Kernel]:
    """Like `jax.jit` with these static arguments, in float64 whatever the caller's settings."""

    def decorate(function: Kernel) -> Kernel:
        @functools.cache
        def compiled() -> Kernel:
            return jax.jit(
                function, static_argnames=static, compiler_options=dict(options(long, proves))
            )

        @functools.wraps(function)
        def call(*arguments: object) -> Tensor:
            with pinned():
                return compiled()(*arguments)

        return call

    return decorate


def batch_size(on_cpu: int) -> int:
    """A CPU is quickest on batches that fit its cache; an accelerator needs far larger ones."""
    return on_cpu if jax.default_backend() == "cpu" else 32 * on_cpu


class OutOfMemory(ResourceError):
    """The device cannot hold what a kernel needs."""


@contextmanager
def memory_reported() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise
        raise OutOfMemory(
            f"The {jax.default_backend().upper()} is out of memory. Stop other programs that use "
            "it, or use fewer workers or a narrower network."
        ) from None


def in_batches(function: Kernel, size: int, *arrays: np.ndarray) -> Tensor:
    """Runs `function` on fixed-size slices of the last axis, so that it is compiled once.

    The slices are halved while the device cannot hold them.
    """
    try:
        with memory_reported():
            return _in_slices(function, size, *arrays)
    except OutOfMemory:
        if size <= _LEAST_BATCH:
            raise
    return in_batches(function, size // 2, *arrays)


def _in_slices(function: Kernel, size: int, *arrays: np.ndarray) -> Tensor:
    count = arrays[0].shape[-1]
    if short := -count % size:
        arrays = tuple(np.concatenate([a, a[..., :1].repeat(short, -1)], -1) for a in arrays)
    parts = [function(*(a[..., i : i + size] for a in arrays)) for i in range(0, count, size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., :count], *parts)
