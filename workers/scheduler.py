"""Which task goes to which worker, and what becomes of it when the worker dies."""

import itertools
import pickle
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from .messages import Run
from .pool import PoolError

ATTEMPTS = 3
SHARED_KEPT = 8


@dataclass
class Task:
    future: Future[Any]
    call: bytes
    key: int
    shared: bytes
    deaths: int = 0
    last_death: float = float("-inf")


@dataclass
class _Worker:
    name: int
    last_heard: float = field(default_factory=time.monotonic)
    keys: list[int] = field(default_factory=list)  # of its shared values, last used last
    task: Task | None = None


class SharedValues:
    """Pickles each of the latest shared values once, and gives it a key."""

    def __init__(self) -> None:
        self._keys = itertools.count()
        # By id. Each entry holds its object, so that the id is not given to another.
        self._recent: dict[int, tuple[object, int, bytes]] = {}

    def pickled(self, shared: object) -> tuple[int, bytes]:
        entry = self._recent.pop(id(shared), None)
        entry = entry or (shared, next(self._keys), cloudpickle.dumps(shared))
        self._recent[id(shared)] = entry
        if len(self._recent) > SHARED_KEPT:
            del self._recent[next(iter(self._recent))]
        return entry[1:]


class Scheduler:
    """Gives a worker one task at a time, so none waits behind a slow one. For a single thread."""

    def __init__(self, send: Callable[[Run], None], attempts: int = ATTEMPTS) -> None:
        self._send, self._attempts = send, attempts
        self._waiting: deque[Task] = deque()
        self._workers: dict[int, _Worker] = {}
        self._idle: list[_Worker] = []

    @property
    def workers(self) -> int:
        return len(self._workers)

    @property
    def starved(self) -> bool:
        return not self._workers and any(not task.future.done() for task in self._waiting)

    @property
    def open_tasks(self) -> int:
        return len(self._waiting) + len(self._workers) - len(self._idle)

    def retire(self, down_to: int) -> tuple[int, ...]:
        """Forgets the workers that have been idle longest, and names them."""
        surplus = self._idle[: max(len(self._workers) - down_to, 0)]
        del self._idle[: len(surplus)]
        return tuple(self._workers.pop(worker.name).name for worker in surplus)

    def add(self, task: Task) -> None:
        self._waiting.append(task)

    def joined(self, name: int) -> None:
        self._workers[name] = _Worker(name)
        self._idle.append(self._workers[name])

    def answered(self, name: int, outcome: bytes) -> None:
        worker = self._workers[name]
        task, worker.task = worker.task, None
        assert task is not None
        worker.last_heard = time.monotonic()
        self._idle.append(worker)
        self.dispatch()  # first, so that the worker does not wait for the future's callbacks
        try:
            result, error = pickle.loads(outcome)
        except Exception as unreadable:
            result, error = None, unreadable
        if error is None:
            task.future.set_result(result)
        else:
            task.future.set_exception(error)

    def lost(self, name: int) -> None:
        worker = self._workers.pop(name)
        task = worker.task
        assert task is not None
        # A node's idle workers are found dead one by one, as tasks reach them. Only a worker that
        # was alive after this task's previous loss is new evidence against the task.
        if worker.last_heard > task.last_death:
            task.deaths += 1
        task.last_death = time.monotonic()
        if task.deaths < self._attempts:
            self._waiting.appendleft(task)
        else:
            task.future.set_exception(
                PoolError(
                    f"{ATTEMPTS} workers in a row died on the same task, most likely for lack of "
                    "memory. Use fewer workers on each node, or smaller batches."
                )
            )

    def dispatch(self) -> None:
        while self._waiting and self._idle:
            task = self._waiting.popleft()
            if _claim(task.future):
                self._start(task, self._idle.pop())

    def abandon(self, error: PoolError, *, cancel: bool) -> None:
        """End every task with the error, or if `cancel` is set cancel those not yet started."""
        running = [worker.task for worker in self._workers.values() if worker.task]
        for task in [*running, *self._waiting]:
            if cancel:
                task.future.cancel()
            if _claim(task.future):
                task.future.set_exception(error)
        self._waiting.clear()
        self._workers.clear()

    def _start(self, task: Task, worker: _Worker) -> None:
        shared = None if task.key in worker.keys else task.shared
        keys = [key for key in worker.keys if key != task.key] + [task.key]
        worker.keys, worker.task = keys[-SHARED_KEPT:], task
        self._send(Run(worker.name, task.call, task.key, shared, tuple(keys[:-SHARED_KEPT])))


def _claim(future: Future[Any]) -> bool:
    """False if it was cancelled. The future of a task that is tried again is running already."""
    return future.running() or future.set_running_or_notify_cancel()
