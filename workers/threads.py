"""A pool of threads in this process. They run in parallel because XLA releases the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from workers.pool import CLOSED, TASKS_PER_WORKER, Payload, Pool, PoolError, Result, Shared


def usable_cpus() -> int:
    """The CPUs that this process may run on, which under Slurm or taskset are not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ThreadPool(Pool):
    remote = False

    def __init__(self, workers: int | None = None) -> None:
        self._workers = workers or usable_cpus()
        self._closed = False
        # These threads are not daemons: Python lets their last task end before it exits.
        # Tearing the interpreter down under a thread that is inside XLA aborts the process.
        self._executor = ThreadPoolExecutor(self._workers, thread_name_prefix="worker")

    @property
    def device(self) -> str:
        import jax

        return "cpu" if jax.default_backend() == "cpu" else "gpu"

    def capacity(self) -> int:
        return TASKS_PER_WORKER * self._workers

    def submit(
        self, function: Callable[[Shared, Payload], Result], shared: Shared, payload: Payload
    ) -> Future[Result]:
        if self._closed:
            raise PoolError(CLOSED)
        return self._executor.submit(function, shared, payload)

    def close(self) -> None:
        self._closed = True
        self._executor.shutdown(wait=False, cancel_futures=True)
