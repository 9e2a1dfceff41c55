"""Child processes that each work through jobs, one at a time, from a common queue.

Whole runs cannot share a process: their Python holds the interpreter's lock, and Arb's precision
and Matplotlib's settings are global.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from io import BufferedReader
from typing import IO, Any, TypeVar, cast

from cegis.report.tracking import one_copier
from cegis.session import process
from cegis.support import terminal
from cegis.support.environment import for_our_child
from cegis.support.pools import one_pool

Job = TypeVar("Job")
Value = TypeVar("Value")

_SECONDS_TO_STOP = 10.0


def spread(work: Callable[[Job], Value], jobs: Sequence[Job], lanes: int) -> list[Value | None]:
    """In the order of the jobs, with None for one whose process died. An interrupt is passed on."""
    idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
    children, lock = list[subprocess.Popen[bytes]](), threading.Lock()
    is_over = False

    def run(job: Job) -> Value | None:
        with lock:
            if is_over:
                return None
            if idle.empty():
                children.append(_start())
                idle.put(children[-1])
            child = idle.get()
        try:
            pickle.dump((work, job), orders := cast(IO[bytes], child.stdin))
            orders.flush()
            value = pickle.load(cast(IO[bytes], child.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        idle.put(child)
        return value

    threads = ThreadPoolExecutor(lanes)
    try:
        futures = [threads.submit(run, job) for job in jobs]
        while wait(futures, timeout=0.25).not_done:  # on Windows, only a timed wait sees Ctrl-C
            pass
        return [future.result() for future in futures]
    finally:
        with lock:
            is_over = True
        _stop(children)
        threads.shutdown()


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=for_our_child(),
    )


def _stop(children: Sequence[subprocess.Popen[bytes]]) -> None:
    """A run that is told to stop marks its MLflow run, and says how to continue."""
    deadline = time.monotonic() + _SECONDS_TO_STOP
    for child in children:
        child.terminate()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(deadline - time.monotonic(), 0))
        child.kill()


def _interrupt_once(*_: object) -> None:
    """Ctrl-C comes twice: from the terminal, and from the parent."""
    for number in process.stopping_signals():
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def _listen(orders: queue.SimpleQueue[Any], pipe: BufferedReader) -> None:
    try:
        while pipe.peek(1):
            orders.put(pickle.load(pipe))
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)  # if the parent was killed, no folder may stay locked


def _serve() -> None:
    process.prepare()
    for number in process.stopping_signals():
        signal.signal(number, _interrupt_once)
    answers, orders = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)  # so that nothing that a job prints is taken for an answer
    threading.Thread(target=_listen, args=(orders, sys.stdin.buffer), daemon=True).start()
    with one_pool(), one_copier():
        while True:
            work, job = orders.get()
            pickle.dump(work(job), answers)
            answers.flush()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, BrokenPipeError):
        _serve()
    terminal.leave(130)
