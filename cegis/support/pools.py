"""The worker pool, with its failures as cegis's own errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import cegis
from cegis.errors import InputError, ResourceError
from cegis.support.words import as_listed

if TYPE_CHECKING:
    from workers import Pool, PoolError, open_pool
else:
    from cegis.support.own_workers.opening import open_pool
    from cegis.support.own_workers.pool import Pool, PoolError

__all__ = ["Pool", "one_pool", "opened_pool", "require_worker_count"]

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
    pools, key = {} if kept is None else kept, (ray, workers, plain_python and ray is None)
    try:
        if key not in pools:
            pools[key] = open_pool(
                as_listed(ray, ("local", "auto")),
                workers,
                versions={"cegis": cegis.__version__},
                log=log,
                plain_python=plain_python,
            )
        yield pools[key]
    except PoolError as error:
        kept = None  # the next problem gets a fresh one
        raise ResourceError(str(error)) from None
    finally:
        if kept is None and key in pools:
            pools.pop(key).close()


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
