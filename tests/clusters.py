"""Real Ray clusters on loopback, for tests.

    with two_nodes() as cluster:
        run = subprocess.Popen(["cegis", ..., "--ray", cluster.address], env=cluster.environment)
        cluster.kill_worker()
        cluster.kill_node()

To open a pool in the test's own process, put `cluster.variables` in `os.environ` first.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar

import psutil

from workers.driver_process import scratch_folder
from workers.local_ray import private_environment, skip_idle_services

ROOT = Path(__file__).resolve().parents[1]
Value = TypeVar("Value")
FAKE_HEAD = "fffffffffffffffffffffffffffffffffffffffffffffffffff00000"
COMMANDS = "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray"
AUTOSCALER = {
    "RAY_FAKE_CLUSTER": "1",
    "RAY_enable_autoscaler_v2": "1",
    "RAY_CLOUD_INSTANCE_ID": FAKE_HEAD,
    "RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD,
    "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    "RAY_health_check_period_ms": "3000",
}


def _autoscaler_config(most: int, address: str) -> dict:
    # As an external one, since Ray's wheel lacks the defaults of the type `fake_multinode`.
    fake = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
    provider = {"type": "external", "module": fake, "gcs_address": address}
    provider |= {"launch_multiple": True, "head_node_id": FAKE_HEAD}
    provider |= {"disable_node_updaters": True, "use_node_id_as_ip": True}
    worker = {"resources": {"CPU": 1, "object_store_memory": 10**8}, "max_workers": most}
    return {
        **{f"{part}_commands": [] for part in COMMANDS},
        "initialization_commands": [],
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        "cluster_name": "fake_multinode",
        "max_workers": most,
        "idle_timeout_minutes": 0.05,
        "provider": provider,
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": worker | {"node_config": {}, "min_workers": 0},
        },
    }


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition: Callable[[], Value], what: str, seconds: float = 90) -> Value:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}"
        time.sleep(0.05)
    return value


def alive(processes: Iterable[psutil.Process]) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


class Node:
    """One `ray start`, with all its processes in one group."""

    def __init__(self, options: list[str], environment: dict[str, str], log: Path) -> None:
        self._log = log
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-um", "tests.clusters", "start", "--block", *options],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    @property
    def running(self) -> bool:
        return self._process.returncode is None

    def wait_until_ready(self) -> None:
        def ready() -> bool:
            assert self._process.poll() is None, self._log.read_text()
            return "Ray runtime started" in self._log.read_text()

        wait_for(ready, "a Ray node to start")

    def workers(self) -> list[psutil.Process]:
        """The processes of this node's actors."""
        found = []
        for child in psutil.Process(self._process.pid).children(True) if self.running else []:
            with suppress(psutil.Error):
                if " ".join(child.cmdline()).startswith("ray::Worker"):
                    found.append(child)
        return found

    def processes(self, name: str) -> list[psutil.Process]:
        found = []
        for child in alive(psutil.Process(self._process.pid).children(True)):
            with suppress(psutil.Error):
                found += [child] * (child.name() == name)
        return found

    def kill(self) -> None:
        if self.running:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.communicate()


class Cluster:
    """A head node with `cpus` CPUs. Use it in a `with` block."""

    def __init__(self, cpus: int = 1, autoscaled: int = 0, options: Iterable[str] = ()) -> None:
        """`autoscaled` is how many nodes of one CPU Ray's autoscaler may add."""
        self._autoscaled, self._options = autoscaled, list(options)
        self._scratch = scratch_folder()
        self._port = free_port()
        self._head_cpus = cpus
        self._private = private_environment(self._scratch)
        self.address = f"127.0.0.1:{self._port}"
        self.nodes: list[Node] = []
        for_clients = ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
        self.variables = {name: self._private[name] for name in for_clients}
        # With this, "auto" means this cluster and no other one on the machine.
        self.variables["RAY_ADDRESS"] = self.address

    @property
    def environment(self) -> dict[str, str]:
        """The whole environment for a process that uses the cluster."""
        return {**os.environ, **self.variables}

    def __enter__(self) -> Self:
        head = ["--head", f"--port={self._port}", "--include-dashboard=false"]
        variables = AUTOSCALER if self._autoscaled else {}
        if self._autoscaled:
            config = self._scratch / "autoscaler.json"
            config.write_text(json.dumps(_autoscaler_config(self._autoscaled, self.address)))
            head.append(f"--autoscaling-config={config}")
        try:
            self._start(head + self._options, self._head_cpus, 0, variables)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        for node in self.nodes:
            node.kill()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def add_node(self, cpus: int = 1, gpus: int = 0, **variables: str) -> Node:
        """The GPUs are logical: Ray hands them out whether or not they exist."""
        return self._start([f"--address={self.address}"], cpus, gpus, variables)

    def workers(self) -> list[psutil.Process]:
        return [worker for node in self.nodes for worker in node.workers()]

    def node_count(self) -> int:
        """With those that the autoscaler started."""
        return sum(len(node.processes("raylet")) for node in self.nodes)

    def kill_worker(self) -> None:
        """Kill an actor in the middle of a task, waiting for one to be."""

        def busy() -> psutil.Process | None:
            for worker in self.workers():
                with suppress(psutil.Error):
                    if " ".join(worker.cmdline()).startswith("ray::Worker.run"):
                        return worker
            return None

        wait_for(busy, "a worker to run a task").kill()

    def kill_node(self) -> None:
        """Kill the newest living node other than the head, without warning."""
        [node for node in self.nodes[1:] if node.running][-1].kill()

    def _start(self, options: list[str], cpus: int, gpus: int, variables: dict[str, str]) -> Node:
        environment = {
            **os.environ,
            **self._private,
            "PYTHONPATH": str(ROOT),
            # Notice a dead node in 1 s, not 15.
            "RAY_health_check_initial_delay_ms": "0",
            "RAY_health_check_period_ms": "200",
            **variables,
        }
        for inherited in ("RAY_ADDRESS", "CUDA_VISIBLE_DEVICES"):
            environment.pop(inherited, None)
        options += [f"--num-cpus={cpus}", f"--num-gpus={gpus}", "--object-store-memory=100000000"]
        options += ["--min-worker-port=0", "--max-worker-port=0"]
        node = Node(options, environment, self._scratch / f"node-{len(self.nodes)}.log")
        self.nodes.append(node)
        node.wait_until_ready()
        return node


@contextmanager
def two_nodes() -> Iterator[Cluster]:
    """A head and a second node, with one CPU each."""
    with Cluster() as cluster:
        cluster.add_node()
        yield cluster


def ray_on_loopback(*, light: bool) -> None:
    """Ray's command line, on a machine whose only address is 127.0.0.1.

    Ray lets a second node join only with the switch below at 1, and then looks for an outside
    address to listen on. So the switch is on for this process, and the search is replaced.
    """
    switch = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
    os.environ[switch] = "1"
    from ray._private import services
    from ray.scripts.scripts import main

    os.environ[switch] = "0"
    services.get_node_ip_address = lambda address=None: "127.0.0.1"
    if light:
        skip_idle_services()
    main()


def _end_with_parent() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    ray_on_loopback(light="RAY_FAKE_CLUSTER" not in os.environ)
