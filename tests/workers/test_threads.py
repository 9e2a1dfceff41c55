import subprocess
import sys
import threading

import pytest

from tests.clusters import ROOT, wait_for
from tests.workers import tasks
from workers import PoolError, open_pool


def test_results_and_exceptions_reach_their_futures():
    with open_pool() as pool:
        assert pool.submit(tasks.add, 10, 1).result() == 11
        with pytest.raises(KeyError, match="mine"):
            pool.submit(tasks.throw, None, KeyError("mine")).result()


def test_tasks_run_side_by_side():
    barrier = threading.Barrier(3)
    with open_pool(workers=3) as pool:
        assert pool.capacity() > 3
        futures = [pool.submit(threading.Barrier.wait, barrier, 10) for _ in range(3)]
        assert {future.result() for future in futures} == {0, 1, 2}


def test_closing_cancels_waiting_tasks_and_does_not_wait_for_running_ones(tmp_path):
    with open_pool(workers=1) as pool:
        running, waiting = (pool.submit(tasks.hold, tmp_path, name) for name in "ab")
        wait_for(lambda: tasks.holders(tmp_path), "the first task")
    states = running.running(), waiting.cancelled()
    (tmp_path / "go").touch()
    assert states == (True, True)
    with pytest.raises(PoolError, match="closed"):
        pool.submit(tasks.add, 1, 1)


def test_zero_workers_are_refused():
    with pytest.raises(ValueError, match="at least 1"):
        open_pool(workers=0)


def test_imports_are_lazy_and_exit_is_clean_with_a_thread_inside_xla():
    script = """
import sys, threading, workers
pool = workers.open_pool()
assert not {"ray", "jax", "cegis"} & set(sys.modules)
assert pool.device in ("cpu", "gpu")
import jax.numpy as jnp
def multiply(started, matrix):
    for _ in range(20):
        (matrix @ matrix).block_until_ready()
        started.set()
    print("finished")
started = threading.Event()
pool.submit(multiply, started, jnp.ones((500, 500)))
started.wait()
pool.close()
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "finished\n"), done.stderr
