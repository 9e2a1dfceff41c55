"""The time and the precision that a computation may use. Neither can make a bound false."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

from flint import ctx

POINT_BITS, REGION_BITS, CELL_BITS = 256, 128, 64

_deadline = ContextVar("deadline", default=inf)
_arb = threading.RLock()


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within this, `check_time` raises TimeoutError once `time.monotonic()` passes the deadline."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def is_late() -> bool:
    return time.monotonic() >= _deadline.get()


def check_time() -> None:
    if is_late():
        raise TimeoutError


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Arb has one precision for the process. Threads take turns, or one would restore another's."""
    while not _arb.acquire(timeout=0.05):
        check_time()
    try:
        with ctx.workprec(bits):
            yield
    finally:
        _arb.release()
