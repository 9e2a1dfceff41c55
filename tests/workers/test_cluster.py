"""An existing cluster. The tests share its head, which has no CPU, and bring their own nodes.

The last one kills the head.
"""

import os
from contextlib import chdir

import pytest

from tests.clusters import Cluster, wait_for
from tests.workers import tasks
from workers import PoolError, open_pool
from workers.actor import Worker
from workers.scheduler import ATTEMPTS


@pytest.fixture(scope="module")
def head():
    with Cluster(cpus=0) as cluster:
        yield cluster


@pytest.fixture
def cluster(head, monkeypatch):
    for name, value in head.variables.items():
        monkeypatch.setenv(name, value)
    yield head
    for node in head.nodes[1:]:
        node.kill()


def test_a_cluster_without_workers_is_refused(cluster):
    with pytest.raises(PoolError, match="no CPU or GPU"):
        open_pool(cluster.address)


@pytest.mark.parametrize("token", ["not-the-token", ""])
def test_a_wrong_or_missing_token_is_refused(cluster, monkeypatch, tmp_path, token):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_AUTH_TOKEN", token)
    with pytest.raises(PoolError, match="RAY_AUTH_TOKEN") as caught:
        open_pool(cluster.address)
    assert "not-the-token" not in str(caught.value)


def test_a_missing_package_is_named():
    assert "cannot import no_such_package" in Worker().mismatch({"no_such_package": "1"})
    assert Worker().mismatch({"pytest": pytest.__version__}) is None


def test_work_goes_on_as_workers_and_nodes_come_and_go(cluster, monkeypatch, tmp_path):
    monkeypatch.setenv("CEGIS_WORKER_WAIT", "60")
    first = cluster.add_node()
    # Ray puts the current folder first on the workers' path: for them, our package is missing.
    (other := tmp_path / "other").mkdir()
    (other / "workers.py").write_text("raise ImportError")
    with chdir(other), pytest.raises(PoolError, match=r"has pytest \S+, and this .* has 0\.0"):
        open_pool(cluster.address, versions={"pytest": "0.0"})

    lines = []
    with open_pool("auto", versions={"pytest": pytest.__version__}, log=lines.append) as pool:
        alone = pool.capacity()
        futures = [pool.submit(tasks.hold, tmp_path, name) for name in "ab"]
        cluster.add_node()
        wait_for(lambda: tasks.holders(tmp_path, "b"), "the new node to take a task")
        assert pool.capacity() == 2 * alone

        cluster.kill_node()
        wait_for(lambda: pool.capacity() == alone, "the node to be missed")
        cluster.kill_worker()
        wait_for(lambda: len(tasks.holders(tmp_path)) == 3, "a new worker to take a lost task")
        (tmp_path / "go").touch()
        (survivor,) = first.workers()
        for name, future in zip("ab", futures, strict=True):
            task, process, environment = future.result(30)
            assert (task, process, environment["CUDA_VISIBLE_DEVICES"]) == (name, survivor.pid, "")
    assert "No Ray worker is left. Waiting up to 60 s for one." in lines
    wait_for(lambda: not cluster.workers(), "the actors to end with the pool", seconds=10)


def test_each_gpu_gets_its_own_actor_until_none_is_left(cluster, monkeypatch, tmp_path):
    monkeypatch.setenv("CEGIS_WORKER_WAIT", "1")
    cluster.add_node(cpus=4, gpus=2)
    with pytest.raises(PoolError, match="3 workers need one GPU each, and the Ray cluster has 2"):
        open_pool(cluster.address, 3)

    with open_pool(cluster.address) as pool:
        futures = [pool.submit(tasks.hold, tmp_path, name) for name in "ab"]
        wait_for(lambda: len(tasks.holders(tmp_path)) == 2, "both workers")
        (tmp_path / "go").touch()
        seen = [future.result()[2] for future in futures]
        assert {environment["CUDA_VISIBLE_DEVICES"] for environment in seen} == {"0", "1"}
        assert len(cluster.workers()) == 2
        if not os.path.exists("/dev/nvidiactl"):
            assert pool.device == "cpu"

        cluster.kill_node()
        with pytest.raises(PoolError, match="no worker for 1 s"):
            pool.submit(tasks.add, 1, 2).result(60)
        with pytest.raises(PoolError, match="no worker for 1 s"):
            pool.submit(tasks.add, 1, 2)


def test_a_fatal_task_fails_alone_and_a_lost_head_fails_the_pool(cluster, monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_gcs_rpc_server_reconnect_timeout_s", "3")
    node = cluster.add_node()
    with open_pool(cluster.address) as pool:
        with pytest.raises(PoolError, match="died on the same task"):
            pool.submit(tasks.die, tmp_path, "fatal").result(90)
        assert len(tasks.holders(tmp_path)) == ATTEMPTS

        future = pool.submit(tasks.hold, tmp_path, "next")
        wait_for(lambda: tasks.holders(tmp_path, "next"), "the next task")
        cluster.nodes[0].kill()
        node.kill()
        with pytest.raises(PoolError, match="connection to Ray was lost"):
            future.result(30)
