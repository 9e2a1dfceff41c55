import pytest

from tests.clusters import free_port
from workers import PoolError, open_pool
from workers.cluster import connect


def test_an_unreachable_cluster_is_named_without_its_credentials():
    port = free_port()
    with pytest.raises(PoolError, match=rf"Cannot reach .*127\.0\.0\.1:{port}") as caught:
        open_pool(f"ray://alice:hunter2@127.0.0.1:{port}?token=swordfish")
    assert not any(secret in str(caught.value) for secret in ("alice", "hunter2", "swordfish"))


@pytest.mark.parametrize("address", ["", "head", "127.0.0.1:port", ":6379", "http://127.0.0.1:1"])
def test_a_malformed_address_is_explained(address):
    with pytest.raises(PoolError, match="HOST:PORT"):
        connect(address)


@pytest.mark.parametrize("seconds", ["soon", "-1", "nan"])
def test_the_wait_for_workers_must_be_a_duration(monkeypatch, seconds):
    monkeypatch.setenv("CEGIS_WORKER_WAIT", seconds)
    with pytest.raises(PoolError, match="CEGIS_WORKER_WAIT"):
        open_pool("local")
