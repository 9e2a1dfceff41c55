"""Takes NumPy and JAX arrays alike, without importing JAX for the former."""

import copy
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import numpy as np

from cegis.errors import InputError
from cegis.support.types import ArrayModule, Tensor
from cegis.system.variables import Box

Value = TypeVar("Value")
_BATCHES = 8, 64, 512


def is_jax(value: object) -> bool:
    if isinstance(value, np.ndarray):  # the test below is slow
        return False
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


def is_traced(value: object) -> bool:
    return is_jax(value) and isinstance(value, sys.modules["jax"].core.Tracer)


def in_fixed_batches(function: Callable[..., Tensor], *vectors: np.ndarray) -> np.ndarray:
    """Of arrays whose last axis is a vector. Few shapes reach `function`, as each is compiled."""
    shape = np.broadcast_shapes(*(a.shape[:-1] for a in vectors))
    count = int(np.prod(shape))
    rows = [np.broadcast_to(a, (*shape, a.shape[-1])).reshape(count, a.shape[-1]) for a in vectors]
    size = next((size for size in _BATCHES if count <= size), _BATCHES[-1])
    rows = [np.resize(a, (max(count + -count % size, size), a.shape[1])) for a in rows]
    parts = [
        np.asarray(function(*(a[i : i + size] for a in rows))) for i in range(0, len(rows[0]), size)
    ]
    return np.concatenate(parts)[:count].reshape(*shape, parts[0].shape[-1])


def for_precision(xp: ArrayModule, value: Value) -> Value:
    """`value`, or a copy of it if JAX is about to see its arrays as float32.

    JAX 0.10 remembers an array's precision by its identity, and would keep it in float64 code.
    """
    return value if xp is np or sys.modules["jax"].config.jax_enable_x64 else copy.deepcopy(value)


def full_products(xp: ArrayModule) -> AbstractContextManager[object]:
    """By default, accelerators multiply float32 matrices to three digits only."""
    return nullcontext() if xp is np else sys.modules["jax"].default_matmul_precision("highest")


def as_vectors(value: Tensor, box: Box, noun: str) -> tuple[ArrayModule, Tensor]:
    """The array's module, and the array as floats whose last axis matches `box`."""
    xp = sys.modules["jax.numpy"] if is_jax(value) else np
    array = np.asarray(value, float) if xp is np else value * 1.0
    if len(box) == 1 and array.ndim == 0:
        array = array[None]
    if array.shape[-1:] != (len(box),):
        raise InputError(
            f"Expected the last axis to be the {noun} ({', '.join(box.names)}), of length "
            f"{len(box)}, but the shape is {array.shape}."
        )
    return xp, array


def one_batch(states: tuple[int, ...], inputs: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(states, inputs)
    except ValueError:
        raise InputError(
            f"Expected one input for each state, or one for all, but the batches have the shapes "
            f"{states} and {inputs}."
        ) from None
