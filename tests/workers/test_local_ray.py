import ipaddress
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tests.clusters import ROOT, alive, wait_for
from tests.workers import tasks
from workers import PoolError, open_pool
from workers.scheduler import SHARED_KEPT

WORKERS = 3


def family(parent: psutil.Process) -> list[psutil.Process]:
    """The parent's Ray driver and everything that it started."""
    (driver,) = (child for child in alive(parent.children()) if "workers.driver" in child.cmdline())
    return [driver, *driver.children(recursive=True)]


def process_state():
    return dict(os.environ), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)


class TestOnePool:
    """These share one Ray, and the last of them closes it."""

    @pytest.fixture(scope="class")
    @staticmethod
    def local(tmp_path_factory):
        home = tmp_path_factory.mktemp("home")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HOME", str(home))
            patch.setenv("CEGIS_CACHE", str(home / "cegis"))
            patch.setenv("JAX_COMPILATION_CACHE_DIR", str(home / "jax"))
            patch.setenv("CUDA_VISIBLE_DEVICES", "")
            before, lines = process_state(), []
            with open_pool("local", WORKERS, log=lines.append) as pool:
                wait_for(lambda: f"Ray workers ready: {WORKERS}." in lines, "the workers")
                yield SimpleNamespace(pool=pool, home=home, before=before, after=process_state())

    def test_the_caller_is_left_as_it_was(self, local):
        assert local.after == local.before
        assert not list(local.home.iterdir())

    def test_results_and_exceptions_reach_their_futures(self, local):
        futures = [local.pool.submit(tasks.add, 100, number) for number in range(20)]
        assert [future.result() for future in futures] == list(range(100, 120))
        error = local.pool.submit(tasks.throw, None, KeyError("mine")).exception()
        assert type(error) is KeyError and "in throw" in error.__notes__[0]
        with pytest.raises(RuntimeError, match="left and right"):
            local.pool.submit(tasks.throw_unpicklable, None, None).result()

    def test_workers_get_the_callers_caches_and_one_thread(self, local):
        seen = local.pool.submit(tasks.environment, None, None).result()
        for name in ("HOME", "CEGIS_CACHE", "JAX_COMPILATION_CACHE_DIR"):
            assert seen[name] == os.environ[name]
        assert seen["OPENBLAS_NUM_THREADS"] == "1"
        assert local.pool.submit(tasks.xla_threads, None, None).result() == 1
        assert local.pool.device == "cpu"

    def test_shared_crosses_once_to_each_worker_and_is_released(self, local, tmp_path):
        witness = tasks.Witness(tmp_path)
        futures = [local.pool.submit(tasks.process_id, witness, None) for _ in range(30)]
        used = {str(future.result()) for future in futures}
        assert sorted((tmp_path / "arrived").read_text().split()) == sorted(used)
        assert not (tmp_path / "released").exists()
        for _ in range(WORKERS * SHARED_KEPT):
            local.pool.submit(tasks.process_id, object(), None).result()
        assert set((tmp_path / "released").read_text().split()) <= used

    def test_it_stays_on_loopback_behind_a_token(self, local):
        processes = family(psutil.Process())
        sockets = [item for process in processes for item in process.net_connections()]
        assert sum(item.status == psutil.CONN_LISTEN for item in sockets) > WORKERS
        for item in sockets:
            for end in filter(None, (item.laddr, item.raddr)):
                assert ipaddress.ip_address(end.ip.removeprefix("::ffff:")).is_loopback, item
        (head,) = (process for process in processes if process.name() == "gcs_server")
        assert Path(head.environ()["HOME"], "ray_bootstrap_config.yaml").exists()
        port = next(item.laddr.port for item in head.net_connections() if item.status == "LISTEN")
        with pytest.MonkeyPatch.context() as patch, pytest.raises(PoolError, match="token"):
            patch.setenv("RAY_AUTH_MODE", "disabled")
            patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
            open_pool(f"127.0.0.1:{port}")

    def test_closing_is_prompt_and_leaves_nothing(self, local, tmp_path):
        futures = [local.pool.submit(tasks.hold, tmp_path, "task") for _ in range(WORKERS + 1)]
        wait_for(lambda: len(tasks.holders(tmp_path)) == WORKERS, "all workers to be busy")
        processes = family(psutil.Process())
        scratch = Path(processes[0].environ()["RAY_TMPDIR"])
        start = time.monotonic()
        local.pool.close()
        assert time.monotonic() - start < 3
        assert isinstance(futures[0].exception(0), PoolError) and futures[-1].cancelled()
        wait_for(lambda: not alive(processes), "Ray to end", seconds=3)
        assert not scratch.exists()
        with pytest.raises(PoolError, match="closed"):
            local.pool.submit(tasks.add, 1, 1)


COORDINATOR = """
import pathlib, sys, workers
from tests.workers import tasks
try:
    with workers.open_pool("local", 1) as pool:
        pool.submit(tasks.hold, pathlib.Path(sys.argv[1]), "task").result()
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize(
    ("ending", "status", "busy"), [(signal.SIGKILL, -9, True), (signal.SIGINT, 130, False)]
)
def test_nothing_outlives_the_coordinator(tmp_path, ending, status, busy):
    """Killed while a task runs, or given Ctrl-C while Ray is starting."""
    with subprocess.Popen(
        [sys.executable, "-c", COORDINATOR, tmp_path],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as coordinator:
        try:
            parent = psutil.Process(coordinator.pid)
            wait_for(lambda: len(parent.children(recursive=True)) > 2, "Ray's first processes")
            if busy:
                wait_for(lambda: tasks.holders(tmp_path), "the task")
            processes = family(parent)
            scratch = Path(processes[0].environ()["RAY_TMPDIR"])
            os.killpg(coordinator.pid, ending)
            output, _ = coordinator.communicate(timeout=5)
        finally:
            coordinator.kill()
    assert (coordinator.returncode, output) == (status, b"")
    wait_for(lambda: not alive(processes), "Ray to end", seconds=5)
    assert not scratch.exists()
