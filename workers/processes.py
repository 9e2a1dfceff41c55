"""A pool of child processes, for tasks that hold the interpreter's lock.

The children are started afresh, and so never run the caller's script as `multiprocessing` would.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from .actor import Worker
from .cpus import usable_cpus
from .messages import Run
from .pool import CLOSED, TASKS_PER_WORKER, Payload, Pool, PoolError, Result, Shared
from .scheduler import ATTEMPTS, Scheduler, SharedValues, Task

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Else glibc hands each large array back to the system, which costs a quarter of the time.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
_SECONDS_TO_STOP = 10.0


class ProcessPool(Pool):
    """A child starts slowly, so tasks run in the caller for their first `patience` seconds.

    With `main`, the name of a module, the tasks are whole jobs. Each child runs that module, which
    calls `serve`. It writes to the caller's standard error and gets time to stop, and a task whose
    child dies is not tried again.
    """

    def __init__(self, workers: int | None = None, patience: float = 0.2, main: str = "") -> None:
        self._workers, self._patience, self._main = workers or usable_cpus(), patience, main
        self._lock, self._closed = threading.RLock(), False
        self._children: dict[
            int, tuple[subprocess.Popen[bytes], queue.SimpleQueue[Run | None]]
        ] = {}
        self._scheduler = Scheduler(
            lambda task: self._children[task.worker][1].put(task), 1 if main else ATTEMPTS
        )
        self._shared = SharedValues()

    @property
    def device(self) -> str:
        return "cpu"

    def capacity(self) -> int:
        return TASKS_PER_WORKER * self._workers if self._children else 1

    def submit(
        self, function: Callable[[Shared, Payload], Result], shared: Shared, payload: Payload
    ) -> Future[Result]:
        if self._closed:
            raise PoolError(CLOSED)
        future: Future[Result] = Future()
        if self._workers == 1 or self._patience > 0:
            started = time.monotonic()
            try:
                future.set_result(function(shared, payload))
            except Exception as error:
                future.set_exception(error)
            self._patience -= time.monotonic() - started
            return future
        with self._lock:
            while len(self._children) < self._workers:
                self._start()
            self._scheduler.add(
                Task(future, pickle.dumps((function, payload)), *self._shared.pickled(shared))
            )
            self._scheduler.dispatch()
        return future

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._scheduler.abandon(PoolError(CLOSED), cancel=True)
        deadline = time.monotonic() + _SECONDS_TO_STOP * bool(self._main)
        for child, _ in self._children.values():
            child.terminate()
        for child, inbox in self._children.values():
            with suppress(subprocess.TimeoutExpired):
                child.wait(max(deadline - time.monotonic(), 0))
            inbox.put(None)
            child.kill()
            child.wait()

    def _start(self) -> None:
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        serving, tuned = (
            f"from {__name__} import serve; serve()",
            KEEP_MEMORY | dict(os.environ) | ONE_THREAD,
        )
        child = subprocess.Popen(
            [sys.executable, "-P", *(("-m", self._main) if self._main else ("-c", serving))],
            env=(dict(os.environ) if self._main else tuned) | {"PYTHONPATH": paths},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if self._main else subprocess.DEVNULL,
        )
        name, inbox = len(self._children), queue.SimpleQueue[Run | None]()
        self._children[name] = child, inbox
        self._scheduler.joined(name)
        threading.Thread(target=self._feed, args=(name, child, inbox), daemon=True).start()

    def _feed(self, name: int, child: Any, inbox: queue.SimpleQueue[Run | None]) -> None:
        with suppress(OSError), child.stdin, child.stdout:
            while task := inbox.get():
                try:
                    pickle.dump(task, child.stdin)
                    child.stdin.flush()
                    outcome = pickle.load(child.stdout)
                except (OSError, EOFError, pickle.UnpicklingError):
                    outcome = None
                with self._lock:
                    if self._closed:
                        return
                    if outcome:
                        self._scheduler.answered(name, outcome)
                        continue
                    self._scheduler.lost(name)
                    self._start()
                    return self._scheduler.dispatch()


def serve(is_interruptible: bool = False) -> None:
    """A child's life. It ends when its parent's pipe does, even in the middle of a task."""
    if not is_interruptible:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, worker, tasks = os.fdopen(os.dup(1), "wb"), Worker(), queue.SimpleQueue[Run]()
    os.dup2(2, 1)  # so that nothing that a task prints is taken for an answer

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)  # if the parent was killed, nothing may stay locked

    threading.Thread(target=listen, daemon=True).start()
    while task := tasks.get():
        pickle.dump(worker.run(task.call, task.key, task.shared, task.release), answers)
        answers.flush()
