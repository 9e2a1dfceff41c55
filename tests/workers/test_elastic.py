"""Ray's own autoscaler, on its fake provider of nodes, and Ray's client server."""

import os
import socket

from tests.clusters import Cluster, free_port, wait_for
from tests.workers import tasks
from workers import open_pool
from workers.demand import Demand


def test_demand_follows_a_rise_at_once_and_a_fall_after_a_while():
    demand = Demand(10)
    seen = [demand.observe(*point) for point in [(0, 0), (1, 8), (5, 3), (12, 0), (16, 0)]]
    assert seen == [1, 8, 8, 3, 1]


def test_a_cluster_grows_with_the_open_work_and_shrinks_after_it(monkeypatch, tmp_path):
    with Cluster(cpus=0, autoscaled=2) as cluster:
        for name, value in (
            cluster.variables | {"CEGIS_WORKER_IDLE": "2", "CEGIS_WORKER_WAIT": "30"}
        ).items():
            monkeypatch.setenv(name, value)
        with open_pool(cluster.address) as pool:
            assert cluster.node_count() == 2
            futures = [pool.submit(tasks.hold, tmp_path, name) for name in "abc"]
            wait_for(lambda: len(tasks.holders(tmp_path)) == 2, "a second worker")
            assert cluster.node_count() == 3
            (tmp_path / "go").touch()
            assert all(future.exception(60) is None for future in futures)
            wait_for(lambda: cluster.node_count() == 2, "a node to leave")
            assert pool.submit(tasks.add, 1, 2).result(60) == 3


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_one_client_can_follow_another_at_once(monkeypatch):
    port = free_port()
    with Cluster(options=[f"--ray-client-server-port={port}"]) as cluster:
        for name, value in cluster.variables.items():
            monkeypatch.setenv(name, value)
        wait_for(lambda: listens(port), "Ray's client server")
        for _ in range(2):
            with open_pool(f"ray://127.0.0.1:{port}") as pool:
                assert pool.submit(tasks.process_id, None, None).result(60) != os.getpid()
