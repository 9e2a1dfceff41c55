"""The worker pool, with its failures as cegis's own errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING

import cegis
from cegis.errors import InputError, ResourceError
from cegis.support.words import as_listed

if TYPE_CHECKING:
    from workers import Pool, PoolError, open_pool
    from workers.cpus import usable_cpus
    from workers.processes import ProcessPool, serve
else:
    from cegis.support.own_workers.cpus import usable_cpus
    from cegis.support.own_workers.opening import open_pool
    from cegis.support.own_workers.pool import Pool, PoolError
    from cegis.support.own_workers.processes import ProcessPool, serve

__all__ = [
    "Pool",
    "ProcessPool",
    "one_pool",
    "opened_pool",
    "require_worker_count",
    "serve",
    "usable_cpus",
]

_kept: ContextVar[dict[tuple[object, ...], Pool] | None] = ContextVar("pools", default=None)


def require_worker_count(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"--workers: expected 1 or more, got {workers}.")


@contextmanager
def opened_pool(
    ray: str | None, workers: int | None, log: Callable[[str], None], plain_python: bool = False
) -> Iterator[Pool]:
    require_worker_count(workers)
    kept = _kept.get()
    if kept is not None and ray is not None:
        plain_python = False  # one pool serves checks and runs alike, as a second would starve
    connect = partial(
        open_pool,
        as_listed(ray, ("local", "auto")),
        workers,
        versions={"cegis": cegis.__version__},
        log=log,
        plain_python=plain_python,
    )
    key = ray, workers, plain_python
    try:
        if kept is None:
            with connect() as pool:
                yield pool
        else:
            yield kept[key] if key in kept else kept.setdefault(key, connect())
    except PoolError as error:
        if kept and key in kept:  # the next problem gets a fresh one
            kept.pop(key).close()
        raise ResourceError(str(error)) from None


@contextmanager
def one_pool() -> Iterator[None]:
    """Within this block, a pool stays open for the next problem."""
    pools: dict[tuple[object, ...], Pool] = {}
    token = _kept.set(pools)
    try:
        yield
    finally:
        _kept.reset(token)
        for pool in pools.values():
            pool.close()
