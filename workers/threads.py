"""A pool of threads in this process. They run in parallel because XLA releases the GIL."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from .cpus import usable_cpus
from .pool import CLOSED, TASKS_PER_WORKER, Payload, Pool, PoolError, Result, Shared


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
