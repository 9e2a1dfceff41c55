"""Which pool is opened, and how often that is tried."""

import pytest

from workers import open_pool, ray_pool


@pytest.mark.parametrize("address, tries", [("ray://127.0.0.1:1", 2), ("127.0.0.1:1", 1)])
def test_only_a_silent_client_server_gets_a_second_try(monkeypatch, address, tries):
    calls = []

    def silent(*arguments):
        calls.append(arguments)
        raise ray_pool.Unanswered("Ray did not answer.")

    monkeypatch.setattr(ray_pool, "RayPool", silent)
    with pytest.raises(ray_pool.Unanswered):
        open_pool(address)
    assert len(calls) == tries
