"""How many workers an autoscaling cluster is asked for."""

from collections import deque


class Demand:
    """The most work that was open within the last `memory` seconds, so a lull costs no node."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._peaks: deque[tuple[float, int]] = deque()  # later ones are lower

    def observe(self, now: float, tasks: int) -> int:
        while self._peaks and self._peaks[-1][1] <= tasks:
            self._peaks.pop()
        self._peaks.append((now, tasks))
        while self._peaks[0][0] < now - self._memory:
            self._peaks.popleft()
        return max(self._peaks[0][1], 1)
