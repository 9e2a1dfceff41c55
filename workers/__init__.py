"""A pool that runs pure tasks, in this process or on Ray actors. Ray loads only when used.

Its modules import each other relatively, so that the package also works under another name.
"""

from .opening import open_pool
from .pool import Pool, PoolError

__all__ = ["Pool", "PoolError", "open_pool"]
