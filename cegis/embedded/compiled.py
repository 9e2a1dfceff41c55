"""The exported C, called from Python. It loads no JAX."""

import ctypes
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np

from cegis.embedded.cache import library_for, stored_bytes
from cegis.errors import InputError
from cegis.runtime.arrays import as_vectors, is_traced, one_batch
from cegis.runtime.status import FilterError, FilterStatus
from cegis.support.files import PathLike, certificate_at
from cegis.support.types import Document, Tensor
from cegis.system.variables import Box

if TYPE_CHECKING:
    from cegis.certificate import Certificate

_CODES = tuple(map(np.int32, FilterStatus))
_OUTSIDE = int(FilterStatus.OUTSIDE)
_CONTAINS, _BARRIER, _CONTROL = range(3)


class CompiledFilter:
    """A certificate's methods, computed by its C file. They take and give NumPy arrays.

    The first use of a certificate needs a C compiler, and later ones find it in the cache.

    Args:
        certificate: a `Certificate`, or its path.
        float32: run the file that `cegis export --float32` writes.
    """

    def __init__(self, certificate: "Certificate | PathLike", *, float32: bool = False) -> None:
        self._open(certificate, "float32" if float32 else "double")

    @classmethod
    def _rounding_to(cls, certificate: "Certificate", dtype: np.dtype) -> Self:
        """In doubles, with inputs that are rounded to `dtype` before they are checked."""
        made = cls.__new__(cls)
        made._open(certificate, "double" if dtype == np.float64 else "rounded")
        return made

    def _open(self, certificate: "Certificate | PathLike", variant: str) -> None:
        data, name = stored_bytes(certificate), "certificate"
        if isinstance(certificate, str | os.PathLike):
            name = str(certificate_at(certificate))
        self.__setstate__({"data": data, "name": name, "variant": variant})

    def __getstate__(self) -> Document:
        return self._source

    def __setstate__(self, source: Document) -> None:
        self._source, (self._library, about) = source, library_for(**source)
        self._states, self._inputs = (
            Box.of(about[key], np.zeros((2, len(about[key])))) for key in ("states", "inputs")
        )
        self._shapes = (len(self._states),), (len(self._inputs),)
        self._vector: Callable[[], Tensor] = ctypes.c_double * len(self._inputs)
        self._blank = np.zeros(about["memory"], "f4" if source["variant"] == "float32" else "f8")

    def contains(self, x: Tensor) -> Tensor:
        """As `Certificate.contains`."""
        return (self._at(_CONTAINS, x)[..., 0] > 0)[()]

    def barrier(self, x: Tensor) -> Tensor:
        """As `Certificate.barrier`."""
        return self._at(_BARRIER, x)[..., 0][()]

    def control(self, x: Tensor) -> Tensor:
        """As `Certificate.control`."""
        return self._at(_CONTROL, x)

    def filter(self, x: Tensor, wanted_input: Tensor) -> Tensor:
        """As `Certificate.filter`."""
        return self._vouched(x, *self._stepped(x, wanted_input, None))

    def filter_with_status(self, x: Tensor, wanted_input: Tensor) -> tuple[Tensor, Tensor]:
        """As `Certificate.filter_with_status`."""
        return self._stepped(x, wanted_input, None)

    def guard(self) -> "CompiledGuard":
        """As `Certificate.guard`."""
        return CompiledGuard(self)

    def _at(self, what: int, x: Tensor) -> np.ndarray:
        x = as_vectors(_floats(x), self._states, "state")[1]
        found = np.empty((*x.shape[:-1], len(self._inputs) if what == _CONTROL else 1))
        _enough_memory(
            self._library.states(math.prod(x.shape[:-1]), what, x.tobytes(), found.ctypes)
        )
        return found

    def _stepped(
        self, x: Tensor, wanted: Tensor, guard: "CompiledGuard | None"
    ) -> tuple[Tensor, Tensor]:
        x, wanted = _floats(x), _floats(wanted)
        if (x.shape, wanted.shape) != self._shapes or not wanted.size:
            return self._batch(x, wanted, guard)
        u, memory = self._vector(), guard and guard._memory_for(())
        status = self._library.steps(1, x.tobytes(), wanted.tobytes(), memory, u, None)
        return np.frombuffer(u), _CODES[_enough_memory(status)]

    def _batch(
        self, x: np.ndarray, wanted: np.ndarray, guard: "CompiledGuard | None"
    ) -> tuple[Tensor, Tensor]:
        if not len(self._inputs):
            raise InputError("The system has no inputs, so there is nothing to filter.")
        x, wanted = (
            as_vectors(x, self._states, "state")[1],
            as_vectors(wanted, self._inputs, "input")[1],
        )
        batch = one_batch(x.shape[:-1], wanted.shape[:-1])
        rows = (np.broadcast_to(a, (*batch, a.shape[-1])).tobytes() for a in (x, wanted))
        u, status = np.empty((*batch, len(self._inputs))), np.empty(batch, np.int32)
        memory = guard and guard._memory_for(batch)
        _enough_memory(self._library.steps(status.size, *rows, memory, u.ctypes, status.ctypes))
        return u, status[()]

    def _vouched(self, x: Tensor, u: Tensor, status: Tensor) -> Tensor:
        if (worst := int(status.max(initial=0) if status.ndim else status)) < _OUTSIDE:
            return u
        states = np.broadcast_to(x, (*status.shape, len(self._states))).reshape(status.size, -1)
        where = self._states.describe(states[int(np.argmax(status))])
        if worst == FilterStatus.BROKEN:
            raise FilterError(f"The certificate is false at {where}. Run `cegis check` on it.")
        raise FilterError(
            f"The state {where} is outside the certified set, or cannot be proven inside it, so "
            "nothing is promised. `filter_with_status` returns the controller's input all the same."
        )


class CompiledGuard:
    """A compiled filter with a memory for each row of a batch. Call it once for each step."""

    def __init__(self, filter: CompiledFilter) -> None:
        self._filter = filter
        self.forget()

    def filter(self, x: Tensor, wanted_input: Tensor) -> Tensor:
        """As `Certificate.filter`."""
        return self._filter._vouched(x, *self.filter_with_status(x, wanted_input))

    def filter_with_status(self, x: Tensor, wanted_input: Tensor) -> tuple[Tensor, Tensor]:
        """As `Certificate.filter_with_status`."""
        try:
            return self._filter._stepped(x, wanted_input, self)
        except InputError:  # a step may now pass that the memory knows nothing of
            self.forget()
            raise

    def forget(self) -> None:
        """After the plant was reset, or was given another input than the one returned."""
        self._batch: tuple[int, ...] | None = None
        self._pointer: ctypes.c_void_p | None = None
        self._memory = np.zeros(0)

    def _memory_for(self, batch: tuple[int, ...]) -> object:
        """A memory for another batch is dropped."""
        if batch != self._batch:
            self._batch, self._pointer = batch, None
            self._memory = np.tile(self._filter._blank, (*batch, 1))
        if self._pointer is None:
            self._pointer = ctypes.c_void_p(self._memory.ctypes.data)
        return self._pointer

    def __getstate__(self) -> Document:
        """A copy has a memory of its own, at another address."""
        return vars(self) | {"_memory": self._memory.copy(), "_pointer": None}


def _floats(value: Tensor) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        if is_traced(value):
            raise InputError(
                "A compiled filter cannot run under jit or vmap. Give it the whole batch, or use "
                "the certificate's own filter there."
            ) from None
        raise InputError(f"Expected an array of numbers ({str(error)[:200]}).") from None


def _enough_memory(code: int) -> int:
    if code < 0:
        raise MemoryError
    return code
