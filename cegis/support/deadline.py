"""A time limit that holds even while XLA compiles, which nothing can interrupt."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import dataclass
from typing import TypeVar

Value = TypeVar("Value")


class TimeUp(Exception):
    """The time limit passed. The loop's state is whole."""


@dataclass
class Deadline:
    at: float = math.inf  # on the monotonic clock

    def check(self) -> None:
        if time.monotonic() > self.at:
            raise TimeUp

    def wait_for(self, work: Callable[[], Value]) -> Value:
        """`work` must change nothing, as it may be left behind. It ends at its next `check`."""
        if self.at == math.inf:
            return work()
        executor = ThreadPoolExecutor(1)
        try:
            future = executor.submit(copy_context().run, work)  # NumPy's error state is in it
            while not wait([future], timeout=0.1).done:
                self.check()
        except BaseException:
            self.at = -math.inf
            raise
        finally:
            executor.shutdown(wait=False)
        return future.result()
