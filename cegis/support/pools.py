"""The worker pool, with its failures as cegis's own errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import cegis
from cegis.errors import InputError, ResourceError
from cegis.support.words import as_listed
from workers import Pool, PoolError, open_pool


def require_worker_count(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"--workers: expected 1 or more, got {workers}.")


@contextmanager
def opened_pool(
    ray: str | None, workers: int | None, log: Callable[[str], None], plain_python: bool = False
) -> Iterator[Pool]:
    require_worker_count(workers)
    try:
        with open_pool(
            as_listed(ray, ("local", "auto")),
            workers,
            versions={"cegis": cegis.__version__},
            log=log,
            plain_python=plain_python,
        ) as pool:
            yield pool
    except PoolError as error:
        raise ResourceError(str(error)) from None
