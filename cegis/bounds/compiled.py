"""Compilation of kernels, with the XLA settings that suit them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Each changes speed only. XLA drops and adds options between releases, so each is tried first.
_WANTED = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # else `held` is dropped before fusion
}

# The older code generator compiles long scalar programs in half the time, but its tanh is slow.
_FOR_LONG_PROGRAMS = {"xla_cpu_use_fusion_emitters": False}

# Without this, XLA recomputes a per-cell scalar for every coefficient that it multiplies.
held = jax.lax.optimization_barrier


@functools.cache
def options(long: bool) -> dict[str, Any]:
    known: dict[str, Any] = {}
    if jax.default_backend() != "cpu":
        return known
    for name, value in (_WANTED | (_FOR_LONG_PROGRAMS if long else {})).items():
        try:
            jax.jit(lambda x: -held(-x)).lower(1).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def kernel(*static: str, long: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit` with these static arguments, in float64 whatever the caller's setting."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            # The bounds rely on NaN surviving min and max, whatever XLA_FLAGS says.
            strict = {"xla_cpu_enable_fast_math": False, "xla_cpu_enable_fast_min_max": False}
            return jax.jit(
                function, static_argnames=static, compiler_options=options(long) | strict
            )

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            with jax.enable_x64(True):
                return compiled()(*arguments)

        return call

    return decorate


def batch_size(on_cpu: int) -> int:
    """A CPU is quickest on batches that fit its cache; an accelerator needs far larger ones."""
    return on_cpu if jax.default_backend() == "cpu" else 32 * on_cpu


def in_batches(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Runs `function` on fixed-size slices of the last axis, so that it is compiled once."""
    count = arrays[0].shape[-1]
    if short := -count % size:
        arrays = tuple(np.concatenate([a, a[..., :1].repeat(short, -1)], -1) for a in arrays)
    parts = [function(*(a[..., i : i + size] for a in arrays)) for i in range(0, count, size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., :count], *parts)
