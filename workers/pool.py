"""What every pool offers, wherever its workers are."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import Self, TypeVar

Shared = TypeVar("Shared")
Payload = TypeVar("Payload")
Result = TypeVar("Result")

# One task running and one waiting, so that no worker idles while its answer is being read.
TASKS_PER_WORKER = 2

CLOSED = "The pool is closed: open another to run more tasks."


class PoolError(RuntimeError):
    """The workers cannot do their job. The message gives the remedy and holds no credentials."""


class Pool(ABC):
    """Runs pure functions on whichever worker is free."""

    remote = True  # each worker is a process of its own, and compiles for itself

    @property
    @abstractmethod
    def device(self) -> str:
        """What the workers compute on: "cpu" or "gpu"."""

    @abstractmethod
    def capacity(self) -> int:
        """How many tasks are worth having in flight now: at least 1, more as workers join."""

    def workers(self) -> int:
        """How many tasks can run at once now."""
        return max(self.capacity() // TASKS_PER_WORKER, 1)

    def expect(self, tasks: int) -> None:
        """So many tasks could run now, were there workers for them. An autoscaler is told."""
        return None

    @abstractmethod
    def submit(
        self, function: Callable[[Shared, Payload], Result], shared: Shared, payload: Payload
    ) -> Future[Result]:
        """Run `function(shared, payload)`, which is pure and defined at the top of a module.

        It may run more than once, because a task that is lost with its worker starts again.
        `shared` is recognised by identity and reaches a worker once: pass the same object with
        every task that needs it, and never change it. The future can be cancelled until the task
        starts. It receives the task's own exception, or a `PoolError` if the pool failed.
        """

    @abstractmethod
    def close(self) -> None:
        """Cancel the tasks that wait and release the workers, without waiting for those running."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
