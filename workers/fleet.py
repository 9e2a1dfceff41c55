"""Keep one Ray actor on each GPU or CPU of a cluster, and pass tasks to them."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import ActorUnschedulableError, RayError

from . import actor
from .cluster import grows
from .messages import Answered, Connected, Event, Growing, Joined, Lost, Order, Request, Resize, Run
from .pool import PoolError

POLL_SECONDS = 0.5
# Long enough for the actors of a killed run to give their resources back.
BUSY_SECONDS = 8
START_ATTEMPTS = 3
GROWTH = 4  # at most, of the cluster's size at a time

CPU_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "CUDA_VISIBLE_DEVICES": "",
    "PJRT_NPROC": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}
# The coordinator may be training on the same GPU.
GPU_ENVIRONMENT = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


class Fleet:
    def __init__(self, request: Request, report: Callable[[Event], None]) -> None:
        self._request = request
        self._report = report
        if not ray.cluster_resources().keys() & {"CPU", "GPU"} and not self._grows("CPU"):
            raise PoolError("The Ray cluster has no CPU or GPU for workers. Add a worker node.")
        self._on_gpus = request.gpus and ray.cluster_resources().get("GPU", 0) >= 1
        self._resource = "GPU" if self._on_gpus else "CPU"
        self._demand: int | None = None  # once the open work has outgrown the cluster
        self._posts: set[asyncio.Task[None]] = set()
        self._unfilled: set[asyncio.Task[Any] | None] = set()
        self._node = ray.get_runtime_context().get_node_id()
        self._names = itertools.count()
        self._inboxes: dict[int, asyncio.Queue[Run | None]] = {}
        ray.cloudpickle.register_pickle_by_value(actor)
        environment = GPU_ENVIRONMENT if self._on_gpus else CPU_ENVIRONMENT
        self._actor_class = ray.remote(actor.Worker).options(
            num_gpus=int(self._on_gpus),
            num_cpus=int(not self._on_gpus),
            enable_task_events=False,
            runtime_env={"env_vars": environment | request.worker_environment},
        )

    def deliver(self, order: Order) -> None:
        if isinstance(order, Resize):
            self._demand = order.workers
            for name in order.retired:
                self._inboxes[name].put_nowait(None)
        else:
            self._inboxes[order.worker].put_nowait(order)

    async def serve(self) -> None:
        """Runs until the process ends, or raises what makes the cluster unusable."""
        wanted = await self._check_resources()
        self._report(Connected(wanted, self._on_gpus))
        while True:
            self._staff(wanted)
            ended, _ = await asyncio.wait(
                self._posts, timeout=POLL_SECONDS, return_when=asyncio.FIRST_EXCEPTION
            )
            for post in ended:
                post.result()
            self._posts -= ended
            await self._check_own_node()
            total = await self._count(ray.cluster_resources)
            wanted = min(self._demand or total, GROWTH * (total + 1))
            wanted = min(wanted, self._request.workers or wanted)

    def _grows(self, resource: str) -> bool:
        return grows(resource, lambda: self._report(Growing()))

    def _staff(self, wanted: int) -> None:
        """An actor that waits for its resource is what makes an autoscaler add a node."""
        while len(self._posts) < max(wanted, 1):
            self._posts.add(asyncio.create_task(self._keep_post()))
        surplus = len(self._posts) - max(wanted, 1)
        for post in list(self._posts & self._unfilled)[:surplus]:
            self._posts.remove(post)
            post.cancel()

    async def _count(self, resources: Callable[[], dict[str, float]]) -> int:
        return int((await asyncio.to_thread(resources)).get(self._resource, 0))

    async def _check_own_node(self) -> None:
        """A driver outlives its node, but can start no actor any more."""
        nodes = await asyncio.to_thread(ray.nodes)
        if not any(node["Alive"] and node["NodeID"] == self._node for node in nodes):
            raise PoolError(
                "The Ray node of this process has died. Check this machine's free memory, then "
                "run again."
            )

    async def _check_resources(self) -> int:
        """How many workers to start. Ray would wait for ever for resources that it lacks."""
        total = await self._count(ray.cluster_resources)
        wanted = self._request.workers or max(total, 1)
        if wanted > total and self._request.address != "local" and self._grows(self._resource):
            return min(wanted, await self._count(ray.cluster_resources))
        if wanted > total:
            raise PoolError(
                f"{wanted} workers need one {self._resource} each, and the Ray cluster has "
                f"{total}. Add nodes, or ask for fewer with --workers."
            )
        for _ in range(int(BUSY_SECONDS / POLL_SECONDS)):
            if self._request.address == "local" or await self._count(ray.available_resources):
                return wanted
            await asyncio.sleep(POLL_SECONDS)
        raise PoolError(
            f"Other jobs hold every {self._resource} of the Ray cluster. Wait for them to end, or "
            "add a worker node."
        )

    async def _keep_post(self) -> None:
        """Keep one actor at work, and replace it whenever it dies, until it is retired."""
        while True:
            self._unfilled.add(asyncio.current_task())
            try:
                handle, device = await self._start_actor()
            finally:
                self._unfilled.remove(asyncio.current_task())
            name = next(self._names)
            inbox = self._inboxes[name] = asyncio.Queue()
            self._report(Joined(name, device))
            try:
                while task := await inbox.get():
                    outcome = await handle.run.remote(
                        task.call, task.key, task.shared, task.release
                    )
                    self._report(Answered(name, outcome))
                return
            except RayError:
                self._report(Lost(name))
            finally:
                del self._inboxes[name]
                ray.kill(handle)  # it may only be cut off, and still hold its resource

    async def _start_actor(self) -> tuple[Any, str]:
        failures = 0
        while True:
            handle: Any = self._actor_class.remote()
            try:
                if mismatch := await handle.mismatch.remote(self._request.versions):
                    raise PoolError(mismatch)
                return handle, await handle.device.remote()
            except asyncio.CancelledError:
                ray.kill(handle)
                raise
            except ActorUnschedulableError:
                await asyncio.sleep(POLL_SECONDS)  # its node has left, and another may come
            except RayError as error:
                ray.kill(handle)
                failures += 1
                if failures == START_ATTEMPTS:
                    raise PoolError(
                        f"A Ray worker failed to start {failures} times. Check that its node has "
                        f"free memory and can import jax. Ray says: {_last_line(error)}"
                    ) from None


def _last_line(error: Exception) -> str:
    return str(error).strip().rpartition("\n")[2][:400]
