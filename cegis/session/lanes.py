"""Whole runs, side by side in a pool of child processes.

They cannot share a process: their Python holds the interpreter's lock, and Matplotlib's settings
are global.
"""

import operator
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from contextlib import suppress
from typing import TypeVar

from cegis.report.tracking import one_copier
from cegis.session import process
from cegis.support import terminal
from cegis.support.pools import ProcessPool, one_pool, serve

Job = TypeVar("Job")
Value = TypeVar("Value")


def spread(work: Callable[[Job], Value], jobs: Sequence[Job], lanes: int) -> list[Value | None]:
    """In the order of the jobs, with None for one whose process died. An interrupt is passed on."""
    with ProcessPool(lanes, patience=0, main=__name__) as pool:
        futures = [pool.submit(operator.call, work, job) for job in jobs]
        while wait(futures, timeout=0.25).not_done:  # on Windows, only a timed wait sees Ctrl-C
            pass
        return [None if future.exception() else future.result() for future in futures]


def _interrupt_once(*_: object) -> None:
    """Ctrl-C comes twice: from the terminal, and from the parent."""
    for number in process.stopping_signals():
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


if __name__ == "__main__":
    process.prepare()
    for stopping in process.stopping_signals():
        signal.signal(stopping, _interrupt_once)
    with suppress(KeyboardInterrupt, BrokenPipeError), one_pool(), one_copier():
        serve(is_interruptible=True)
    terminal.leave(130)
