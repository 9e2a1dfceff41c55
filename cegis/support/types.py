"""Names for the kinds of value that pass through every layer."""

from typing import Any, Protocol, TypeAlias

Document: TypeAlias = dict[str, Any]  # parsed JSON
# NumPy's or JAX's, whichever the `xp` beside it is. The two share no static type.
Tensor: TypeAlias = Any


class ArrayModule(Protocol):
    """`numpy`, `jax.numpy`, or the writer of C that imitates them."""

    def __getattr__(self, name: str) -> Any: ...
