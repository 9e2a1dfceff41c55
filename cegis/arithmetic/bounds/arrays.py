"""The array functions of the bounds: JAX's on JAX arrays, and NumPy's on all others.

So one piece of code serves a compiled kernel, and a proof of so few cells that compiling would
cost more than it saves. Importing this module does not load JAX.
"""

import sys
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cegis.support.types import ArrayModule, Tensor

Value = TypeVar("Value")
_PLAIN = (np.ndarray, np.generic, float, int, str)


def holds_jax(value: object) -> bool:
    """Whether this is a JAX array, or a list, tuple or dict that holds one."""
    if isinstance(value, _PLAIN):
        return False
    if isinstance(value, list | tuple | dict):
        return any(map(holds_jax, value.values() if isinstance(value, dict) else value))
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


class _ByArgument:
    nan, inf = np.nan, np.inf

    def __getattr__(self, name: str) -> Callable[..., Tensor]:
        plain = getattr(np, name)

        def call(*arguments: object, **options: object) -> Tensor:
            chosen = getattr(sys.modules["jax.numpy"], name) if holds_jax(arguments) else plain
            return chosen(*arguments, **options)

        setattr(self, name, call)
        return call


xp: ArrayModule = _ByArgument()


def held(value: Value) -> Value:
    """Without this, XLA recomputes a per-cell scalar for every coefficient that it multiplies."""
    return sys.modules["jax"].lax.optimization_barrier(value) if holds_jax(value) else value
