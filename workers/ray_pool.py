"""A pool of Ray actors."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress

import cloudpickle

from .demand import Demand
from .driver_process import DriverProcess
from .messages import Answered, Connected, Event, Failed, Growing, Joined, Lost, Resize
from .pool import CLOSED, TASKS_PER_WORKER, Payload, Pool, PoolError, Result, Shared
from .scheduler import Scheduler, SharedValues, Task

WAIT_VARIABLE = "CEGIS_WORKER_WAIT"
WAIT_SECONDS = 300
IDLE_VARIABLE = "CEGIS_WORKER_IDLE"
IDLE_SECONDS = 30
CONNECT_SECONDS = 30
LOCAL_START_SECONDS = 120
TICK_SECONDS = 0.25


class Unanswered(PoolError):
    """Something listens at the address, and did not let us in."""


class RayPool(Pool):
    """Callers and the driver post to one inbox, and a single thread acts on what arrives."""

    def __init__(
        self,
        address: str,
        workers: int | None,
        versions: Mapping[str, str],
        log: Callable[[str], None],
        gpus: bool = True,
    ) -> None:
        self._log = log
        self._patience = _seconds(WAIT_VARIABLE, WAIT_SECONDS)
        self._demand = Demand(_seconds(IDLE_VARIABLE, IDLE_SECONDS))
        self._expected = self._wanted = self._least = 0
        self._is_local, self._is_growing = address == "local", False
        self._plan: Future[Connected] = Future()
        self._first_device: Future[str] = Future()
        self._error: PoolError | None = None
        self._lock = threading.Lock()
        self._inbox: queue.SimpleQueue[Task | Event | None] = queue.SimpleQueue()
        self._shared = SharedValues()
        self._starved_since: float | None = None
        try:
            self._driver = DriverProcess(address, workers, versions, gpus)
        except OSError as error:
            raise PoolError(f"Cannot start Ray ({error}). Check the temporary folder.") from None
        self._scheduler = Scheduler(self._driver.send)
        self._thread = threading.Thread(target=self._serve, name="pool", daemon=True)
        self._thread.start()
        threading.Thread(target=self._listen, name="pool-listener", daemon=True).start()
        try:
            self._await_start()
        except BaseException:
            self.close()
            raise

    @property
    def device(self) -> str:
        # JAX may be unable to use a GPU that Ray hands out, so only a worker can tell.
        return self._await_first_worker() if self._plan.result().on_gpus else "cpu"

    def capacity(self) -> int:
        started = self._first_device.done()
        workers = self._scheduler.workers if started else self._plan.result().workers
        return TASKS_PER_WORKER * max(1, workers)

    def expect(self, tasks: int) -> None:
        self._expected = max(self._expected, tasks)

    def submit(
        self, function: Callable[[Shared, Payload], Result], shared: Shared, payload: Payload
    ) -> Future[Result]:
        future: Future[Result] = Future()
        call = cloudpickle.dumps((function, payload))
        with self._lock:
            if self._error:
                raise PoolError(str(self._error))
            self._inbox.put(Task(future, call, *self._shared.pickled(shared)))
        return future

    def close(self) -> None:
        self._inbox.put(None)
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _await_start(self) -> None:
        seconds = LOCAL_START_SECONDS if self._is_local else CONNECT_SECONDS
        try:
            if not wait([self._plan], seconds).done and self._is_growing:
                seconds = int(self._patience)
                wait([self._plan], seconds)
            self._plan.result(0)
        except TimeoutError:
            remedy = (
                "Check this machine's load, or leave out --ray."
                if self._is_local
                else "Check that the address is the head node's (usually port 6379), and that "
                "this machine is a node of the cluster."
            )
            if self._is_growing:
                remedy = f"`ray status` shows why no node came, and {WAIT_VARIABLE} waits longer."
            raise Unanswered(f"Ray did not answer within {seconds} s. {remedy}") from None
        # Local workers share our installation. Others may not, which is best known at once.
        if not self._is_local:
            self._await_first_worker()

    def _await_first_worker(self) -> str:
        try:
            return self._first_device.result(max(self._patience, CONNECT_SECONDS))
        except TimeoutError:
            raise PoolError("No Ray worker started. `ray status` shows what they lack.") from None

    def _listen(self) -> None:
        for event in self._driver.events():
            self._inbox.put(event)

    def _serve(self) -> None:
        try:
            while True:
                with suppress(queue.Empty):
                    message = self._inbox.get(timeout=TICK_SECONDS)
                    if message is None:
                        break
                    self._handle(message)
                self._check_starvation()
                self._resize()
        except PoolError as error:
            self._shut_down(error, cancel=False)
        except BaseException as error:
            self._shut_down(PoolError(f"The pool broke: {error!r}."), cancel=False)
            raise
        else:
            self._shut_down(PoolError(CLOSED), cancel=True)

    def _handle(self, message: Task | Event) -> None:
        match message:
            case Task():
                self._scheduler.add(message)
            case Answered(worker, outcome):
                self._scheduler.answered(worker, outcome)
            case Growing():
                self._is_growing = True
                self._log("Waiting for the autoscaler to start a node.")
            case Connected():
                self._plan.set_result(message)
            case Joined(worker, device):
                self._scheduler.joined(worker)
                self._announce(device)
            case Lost(worker):
                self._scheduler.lost(worker)
                self._log(f"Lost a Ray worker; {self._scheduler.workers} left.")
            case Failed(reason):
                raise PoolError(reason)
        self._scheduler.dispatch()

    def _resize(self) -> None:
        """Beyond the size at which the work first outgrew the cluster, workers come and go."""
        if self._is_local or not self._plan.done():
            return
        tasks, self._expected = max(self._expected, self._scheduler.open_tasks), 0
        wanted = self._demand.observe(time.monotonic(), tasks)
        if not self._wanted:
            self._least = max(self._plan.result().workers, self._scheduler.workers)
            if wanted <= self._least:
                return
        wanted = max(wanted, self._least)
        retired = self._scheduler.retire(wanted)
        if retired or wanted != self._wanted:
            self._wanted = wanted
            self._driver.send(Resize(wanted, retired))
        if retired:
            self._log(f"Released idle Ray workers; {self._scheduler.workers} left.")

    def _announce(self, device: str) -> None:
        plan = self._plan.result()
        if not self._first_device.done():
            self._first_device.set_result(device)
            if plan.on_gpus and device == "cpu":
                self._log("JAX cannot use the workers' GPUs and runs on CPUs: is CUDA installed?")
        if self._scheduler.workers >= plan.workers or self._starved_since is not None:
            self._log(f"Ray workers ready: {self._scheduler.workers}.")

    def _check_starvation(self) -> None:
        if not self._scheduler.starved:
            self._starved_since = None
            return
        started = self._first_device.done()
        patience = self._patience if started else max(self._patience, LOCAL_START_SECONDS)
        if self._starved_since is None:
            self._starved_since = time.monotonic()
            if started:
                self._log(f"No Ray worker is left. Waiting up to {patience:g} s for one.")
        elif time.monotonic() - self._starved_since > patience:
            raise PoolError(
                f"The Ray cluster has had no worker for {patience:g} s. Add a node and run "
                f"again, or set {WAIT_VARIABLE} to the seconds to wait."
            )

    def _shut_down(self, error: PoolError, *, cancel: bool) -> None:
        with self._lock:
            self._error = error
            self._shared = SharedValues()
        self._driver.stop()
        while not self._inbox.empty():
            if isinstance(message := self._inbox.get(), Task):
                self._scheduler.add(message)
        self._scheduler.abandon(error, cancel=cancel)
        for pending in (self._plan, self._first_device):
            if not pending.done():
                pending.set_exception(error)


def _seconds(variable: str, default: float) -> float:
    text = os.environ.get(variable) or str(default)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return min(float(text), threading.TIMEOUT_MAX)
    raise PoolError(f"Expected a number of seconds in {variable}, got {text!r}.")
