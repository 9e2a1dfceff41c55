"""How many CPUs this process can really use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def usable_cpus() -> int:
    """Under Slurm, taskset or a container's quota, they are not all of the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *quotas()])
    return os.cpu_count() or 1


def quotas(root: Path = Path("/")) -> Iterator[int]:
    """In whole CPUs, the limits of this process's control groups and of their parents."""
    groups = ["/"]
    with suppress(OSError):
        lines = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().split("\n")]
        groups += [
            line[2] for line in lines if len(line) == 3 and ("cpu" in line[1] or not line[1])
        ]
    for place in {part for group in groups for part in (Path(group), *Path(group).parents)}:
        for mount, files in (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
            folder = root / "sys/fs/cgroup" / mount / str(place).lstrip("/")
            with suppress(OSError, ValueError):  # no such file, or "max"
                words = " ".join((folder / name).read_text() for name in files).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)
