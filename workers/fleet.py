"""Keep one Ray actor on each GPU or CPU of a cluster, and pass tasks to them."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import ActorUnschedulableError, RayError

from workers import actor
from workers.messages import Answered, Connected, Event, Joined, Lost, Request, Run
from workers.pool import PoolError

POLL_SECONDS = 0.5
# Long enough for the actors of a killed run to give their resources back.
BUSY_SECONDS = 8
START_ATTEMPTS = 3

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
        self._on_gpus = request.gpus and ray.cluster_resources().get("GPU", 0) >= 1
        self._resource = "GPU" if self._on_gpus else "CPU"
        self._node = ray.get_runtime_context().get_node_id()
        self._names = itertools.count()
        self._inboxes: dict[int, asyncio.Queue[Run]] = {}
        ray.cloudpickle.register_pickle_by_value(actor)
        environment = GPU_ENVIRONMENT if self._on_gpus else CPU_ENVIRONMENT
        self._actor_class = ray.remote(actor.Worker).options(
            num_gpus=int(self._on_gpus),
            num_cpus=int(not self._on_gpus),
            enable_task_events=False,
            runtime_env={"env_vars": environment | request.worker_environment},
        )

    def deliver(self, task: Run) -> None:
        self._inboxes[task.worker].put_nowait(task)

    async def serve(self) -> None:
        """Runs until the process ends, or raises what makes the cluster unusable."""
        wanted = await self._check_resources()
        self._report(Connected(wanted, self._on_gpus))
        posts: list[asyncio.Task[None]] = []
        while True:
            posts += [asyncio.create_task(self._keep_post()) for _ in range(wanted - len(posts))]
            failed, _ = await asyncio.wait(
                posts, timeout=POLL_SECONDS, return_when=asyncio.FIRST_EXCEPTION
            )
            for post in failed:
                post.result()
            await self._check_own_node()
            wanted = self._request.workers or await self._count(ray.cluster_resources)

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
        if total == 0:
            raise PoolError("The Ray cluster has no CPU or GPU for workers. Add a worker node.")
        wanted = self._request.workers or total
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
        """Keep one actor at work, and replace it whenever it dies."""
        while True:
            handle, device = await self._start_actor()
            name = next(self._names)
            inbox = self._inboxes[name] = asyncio.Queue()
            self._report(Joined(name, device))
            try:
                while True:
                    task = await inbox.get()
                    outcome = await handle.run.remote(
                        task.call, task.key, task.shared, task.release
                    )
                    self._report(Answered(name, outcome))
            except RayError:
                del self._inboxes[name]
                self._report(Lost(name))
                ray.kill(handle)  # it may only be cut off, and still hold its resource

    async def _start_actor(self) -> tuple[Any, str]:
        failures = 0
        while True:
            handle: Any = self._actor_class.remote()
            try:
                if mismatch := await handle.mismatch.remote(self._request.versions):
                    raise PoolError(mismatch)
                return handle, await handle.device.remote()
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
