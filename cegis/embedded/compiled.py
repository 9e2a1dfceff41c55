"""The exported C, called from Python. It loads no JAX."""

import ctypes
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np

from cegis.embedded.cache import library_for, stored_bytes
from cegis.embedded.keywords import Worlds
from cegis.errors import InputError, quoted
from cegis.runtime.arrays import as_vectors, is_traced, one_batch
from cegis.runtime.status import FilterStatus
from cegis.runtime.vouching import vouched
from cegis.support.files import PathLike, certificate_at
from cegis.support.types import Document, Tensor
from cegis.system.variables import Box

if TYPE_CHECKING:
    from cegis.certificate import Certificate
    from cegis.runtime.world import Live

_CODES = tuple(map(np.int32, FilterStatus))
_INVALID = int(FilterStatus.INVALID)
_Origin = tuple[bytes, str, str, int | None]  # the certificate, its name, the variant and the cap
_CONTAINS, _BARRIER, _CONTROL = range(3)


class CompiledFilter:
    """A certificate's methods, computed by its C file. They take and give NumPy arrays.

    The first use of a certificate needs a C compiler, and later ones find it in the cache.

    Args:
        certificate: a `Certificate`, or its path.
        float32: run the file that `cegis export --float32` writes.
        tubes: the most tubes that a call may prove. With fewer, its input may be less near.
    """

    def __init__(
        self,
        certificate: "Certificate | PathLike",
        *,
        float32: bool = False,
        tubes: int | None = None,
    ) -> None:
        if tubes is not None and not (isinstance(tubes, int | np.integer) and tubes >= 1):
            raise InputError(f"tubes: it is {quoted(tubes)}. Give a whole number from 1, or None.")
        self._open(certificate, "float32" if float32 else "double", tubes)

    @classmethod
    def _rounding_to(cls, certificate: "Certificate", dtype: np.dtype) -> Self:
        """In doubles, with inputs that are rounded to `dtype` before they are checked."""
        made = cls.__new__(cls)
        made._open(certificate, "double" if dtype == np.float64 else "rounded", None)
        return made

    def _open(self, certificate: "Certificate | PathLike", variant: str, tubes: int | None) -> None:
        data, name = stored_bytes(certificate), "certificate"
        if isinstance(certificate, str | os.PathLike):
            name = str(certificate_at(certificate))
        self.__setstate__((data, name, variant, tubes))

    def __getstate__(self) -> _Origin:
        return self._origin

    def __setstate__(self, origin: _Origin) -> None:
        data, name, variant, tubes = self._origin = origin
        self._library, about = library_for(data, name, variant)
        self._states, self._inputs = (
            Box.of(about[key], np.zeros((2, len(about[key])))) for key in ("states", "inputs")
        )
        self._worlds, self._tubes = Worlds(about), int(min(tubes or math.inf, about["tubes"]))
        self._shapes = (len(self._states),), (len(self._inputs),)
        self._vector: Callable[[], Tensor] = ctypes.c_double * len(self._inputs)
        self._blank = np.zeros(about["memory"], "f4" if variant == "float32" else "f8")

    def contains(
        self, x: Tensor, *, live: "Live | None" = None, obstacles: Tensor = None
    ) -> Tensor:
        """As `Certificate.contains`."""
        x, world = _floats(x), self._worlds.quickly(live, obstacles)
        if x.shape == self._shapes[0] and world is not None:
            found = ctypes.c_double()
            _enough_memory(
                self._library.states(1, _CONTAINS, x.tobytes(), world, 0, ctypes.byref(found))
            )
            if not found.value:
                self._worlds.checked(live, obstacles)  # in case that is why
            return np.bool_(found.value)
        return (self._at(_CONTAINS, x, self._worlds.checked(live, obstacles))[..., 0] > 0)[()]

    def barrier(self, x: Tensor, *, live: "Live | None" = None, obstacles: Tensor = None) -> Tensor:
        """As `Certificate.barrier`."""
        return self._at(_BARRIER, x, self._worlds.checked(live, obstacles))[..., 0][()]

    def control(self, x: Tensor) -> Tensor:
        """As `Certificate.control`."""
        return self._at(_CONTROL, x, np.zeros(0))

    def filter(
        self,
        x: Tensor,
        wanted_input: Tensor,
        *,
        live: "Live | None" = None,
        obstacles: Tensor = None,
    ) -> Tensor:
        """As `Certificate.filter`."""
        return vouched(self._states, x, *self._stepped(x, wanted_input, live, obstacles, None))

    def filter_with_status(
        self,
        x: Tensor,
        wanted_input: Tensor,
        *,
        live: "Live | None" = None,
        obstacles: Tensor = None,
    ) -> tuple[Tensor, Tensor]:
        """As `Certificate.filter_with_status`."""
        return self._stepped(x, wanted_input, live, obstacles, None)

    def guard(self) -> "CompiledGuard":
        """As `Certificate.guard`."""
        return CompiledGuard(self)

    def _at(self, what: int, x: Tensor, world: np.ndarray) -> np.ndarray:
        x = as_vectors(_floats(x), self._states, "state")[1]
        batch = self._worlds.with_batch(x.shape[:-1], world)
        found = np.empty((*batch, len(self._inputs) if what == _CONTROL else 1))
        rows = _rows(batch, x), *_world_rows(batch, world)
        _enough_memory(self._library.states(math.prod(batch), what, *rows, found.ctypes))
        return found

    def _stepped(
        self,
        x: Tensor,
        wanted: Tensor,
        live: "Live | None",
        obstacles: Tensor,
        guard: "CompiledGuard | None",
    ) -> tuple[Tensor, Tensor]:
        x, wanted, world = _floats(x), _floats(wanted), self._worlds.quickly(live, obstacles)
        if (x.shape, wanted.shape) != self._shapes or not wanted.size or world is None:
            return self._batch(x, wanted, self._worlds.checked(live, obstacles), guard)
        u, memory = self._vector(), guard and guard._memory_for(())
        status = self._library.steps(
            1, self._tubes, x.tobytes(), wanted.tobytes(), world, 0, memory, u, None
        )
        if _enough_memory(status) == _INVALID:
            self._worlds.checked(live, obstacles)  # says what is wrong
        return np.frombuffer(u), _CODES[status]

    def _batch(
        self, x: np.ndarray, wanted: np.ndarray, world: np.ndarray, guard: "CompiledGuard | None"
    ) -> tuple[Tensor, Tensor]:
        if not len(self._inputs):
            raise InputError("The system has no inputs, so there is nothing to filter.")
        _, x = as_vectors(x, self._states, "state")
        _, wanted = as_vectors(wanted, self._inputs, "input")
        batch = self._worlds.with_batch(one_batch(x.shape[:-1], wanted.shape[:-1]), world)
        u, status = np.empty((*batch, len(self._inputs))), np.empty(batch, np.int32)
        rows = _rows(batch, x), _rows(batch, wanted), *_world_rows(batch, world)
        results = guard and guard._memory_for(batch), u.ctypes, status.ctypes
        _enough_memory(self._library.steps(status.size, self._tubes, *rows, *results))
        return u, status[()]


class CompiledGuard:
    """A compiled filter with a memory for each row of a batch. Call it once for each step."""

    def __init__(self, filter: CompiledFilter) -> None:
        self._filter = filter
        self.forget()

    def filter(
        self,
        x: Tensor,
        wanted_input: Tensor,
        *,
        live: "Live | None" = None,
        obstacles: Tensor = None,
    ) -> Tensor:
        """As `Certificate.filter`."""
        found = self.filter_with_status(x, wanted_input, live=live, obstacles=obstacles)
        return vouched(self._filter._states, x, *found)

    def filter_with_status(
        self,
        x: Tensor,
        wanted_input: Tensor,
        *,
        live: "Live | None" = None,
        obstacles: Tensor = None,
    ) -> tuple[Tensor, Tensor]:
        """As `Certificate.filter_with_status`."""
        try:
            return self._filter._stepped(x, wanted_input, live, obstacles, self)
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


def _rows(batch: tuple[int, ...], vectors: np.ndarray) -> bytes:
    shape = *batch, vectors.shape[-1]
    return (vectors if vectors.shape == shape else np.broadcast_to(vectors, shape)).tobytes()


def _world_rows(batch: tuple[int, ...], world: np.ndarray) -> tuple[bytes, int]:
    """And their stride, which is 0 if there is one for all."""
    return (world.tobytes(), 0) if world.ndim == 1 else (_rows(batch, world), world.shape[-1])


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
