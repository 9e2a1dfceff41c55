"""`live` and `obstacles` for the compiled filter, without reading the problem unless it must."""

import struct
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cegis.errors import InputError
from cegis.runtime.arrays import is_traced
from cegis.support.types import Document, Tensor

if TYPE_CHECKING:
    from cegis.runtime.world import Live
    from cegis.system.model import Model


class Worlds:
    def __init__(self, about: Document) -> None:
        self._problem, self._names = about["problem"], about["live"]
        self._most, self._columns = map(int, about["obstacles"] or (0, 0))
        self._is_needed = bool(self._names or self._most)
        self._head = struct.Struct(f"{len(self._names) + 1}d").pack

    @cached_property
    def _model(self) -> "Model":
        from cegis.language.problem import Problem

        return Problem.from_dict(self._problem).model

    def quickly(self, live: "Live | None", obstacles: Tensor) -> bytes | None:
        """One world's vector up to its last obstacle, if it is plainly of the right form. The
        filter tests its numbers."""
        if not self._is_needed:
            return b"" if live is None and obstacles is None else None
        try:
            values = [live[name] for name in self._names] if live else []
            if not len(values) == len(live or ()) == len(self._names):
                return None
            if not all(isinstance(value, float | int) for value in values):
                return None
            if not self._most:
                return self._head(*values, 0) if obstacles is None else None
            rows = np.asarray(obstacles, float)
            if rows.shape == (0,) or (
                rows.shape[1:] == (self._columns,) and len(rows) <= self._most
            ):
                return self._head(*values, len(rows)) + rows.tobytes()
        except (LookupError, TypeError, ValueError, struct.error):
            pass
        return None

    def checked(self, live: "Live | None", obstacles: Tensor) -> np.ndarray:
        """Whole vectors, as the certificate's own filter reads them. Raises `InputError`."""
        if not self._is_needed and live is None and obstacles is None:
            return np.zeros(0)
        from cegis.runtime.world import given

        if is_traced(found := given(self._model, live, obstacles)):
            raise InputError("A compiled filter cannot run under jit or vmap. Use the certificate.")
        return np.zeros(0) if found is None else np.asarray(found, float)

    def with_batch(self, batch: tuple[int, ...], world: np.ndarray) -> tuple[int, ...]:
        if world.ndim == 1:
            return batch
        from cegis.runtime.world import with_batch

        return with_batch(batch, world)
