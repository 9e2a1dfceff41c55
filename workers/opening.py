"""Chooses the kind of pool."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from types import MappingProxyType

from .pool import Pool, PoolError
from .processes import ProcessPool
from .threads import ThreadPool


def open_pool(
    ray: str | None = None,
    workers: int | None = None,
    *,
    versions: Mapping[str, str] = MappingProxyType({}),
    log: Callable[[str], None] | None = None,
    plain_python: bool = False,
) -> Pool:
    """Open a pool, to be used in a `with` block.

    Args:
        ray: None for threads in this process, "local" for a Ray that lives as long as the pool,
            "auto" or an address for an existing cluster.
        workers: How many workers at most. By default one per GPU, else one per CPU.
        versions: The `__version__` that each named package must have on every worker.
        log: Receives a line, from any thread, when workers join, are lost or are waited for.
        plain_python: The tasks hold the interpreter's lock and use no GPU. Without Ray they get
            child processes, and with it CPUs.

    Raises:
        PoolError: The cluster cannot be reached or used. What shows only once the workers start
            is raised by their futures and by `submit`.
    """
    if workers is not None and workers < 1:
        raise ValueError(f"Expected at least 1 worker, got {workers}.")
    if ray is None:
        return ProcessPool(workers) if plain_python else ThreadPool(workers)
    if not hasattr(os, "killpg"):
        raise PoolError("--ray needs Linux or macOS. On Windows, leave it out, or use WSL.")
    from .ray_pool import RayPool, Unanswered

    connect = partial(RayPool, ray, workers, versions, log or (lambda line: None), not plain_python)
    if ray.startswith("ray://"):
        # Ray's server forks a process for each client, which now and then dies at birth.
        with suppress(Unanswered):
            return connect()
    return connect()
