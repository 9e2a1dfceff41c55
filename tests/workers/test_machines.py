"""What differs from one machine, or one release of Ray, to the next."""

import os

import pytest

from workers import PoolError, open_pool
from workers.cpus import quotas
from workers.local_ray import skip_idle_services


@pytest.mark.parametrize(
    ("files", "limits"),
    [
        ({"cpu.max": "250000 100000"}, [3]),
        ({"cpu.max": "max 100000", "pod/cpu.max": "50000 100000"}, [1]),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, [4]),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_containers_quota_is_found(tmp_path, files, limits):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": "0::/pod/container\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(quotas(tmp_path)) == limits


def test_ray_is_refused_where_there_are_no_process_groups(monkeypatch):
    monkeypatch.delattr(os, "killpg")
    with pytest.raises(PoolError, match="WSL"):
        open_pool("local")


def test_a_ray_without_the_private_functions_is_refused(monkeypatch):
    monkeypatch.delattr("ray._private.node.Node.start_monitor")
    with pytest.raises(PoolError, match=r"start_monitor.*--ray auto"):
        skip_idle_services()
