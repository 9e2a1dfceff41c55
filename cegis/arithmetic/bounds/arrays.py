"""The array module of the bounds: JAX's, or NumPy's where compiling costs more than it saves."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Value = TypeVar("Value")
_on_host = ContextVar("on_host", default=False)
is_on_host = _on_host.get


class _Chosen:
    def __getattr__(self, name: str) -> object:
        return getattr(np if is_on_host() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Chosen()


@contextmanager
def on_host() -> Iterator[None]:
    """Within this, and in this thread, bounds are computed at once by NumPy."""
    token = _on_host.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _on_host.reset(token)


def held(value: Value) -> Value:
    """Without this, XLA recomputes a per-cell scalar for every coefficient that it multiplies."""
    return value if is_on_host() else jax.lax.optimization_barrier(value)
