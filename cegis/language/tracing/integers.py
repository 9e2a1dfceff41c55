"""Proves that integers which depend on the state never wrap around, as expressions do not."""

import itertools
import operator
from collections.abc import Callable, Sequence

import numpy as np

# In each operand, each of these is monotonic on either side of 0. So over a box its extremes lie
# where every operand is at an end of its range, or at 0.
_OPERATIONS: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "max": max,
    "min": min,
    "square": lambda a: a * a,
    "pow": lambda a, n: a**n if 0 <= n <= 64 else _HUGE,
    "sign": lambda a: (a > 0) - (a < 0),
    "clamp": lambda low, a, high: min(max(a, low), high),
}
_HUGE = 2**53  # from here on a double skips integers


class WholeRanges:
    """The least and the greatest value of each definition that is made of whole numbers."""

    def __init__(self) -> None:
        self._ranges: dict[str, tuple[int, int]] = {}

    def note(self, name: str, operation: str, operands: Sequence[object]) -> None:
        ranges = list(map(self._of, operands[1:] if operation == "choose" else operands))
        points = [(*ends, min(max(0, ends[0]), ends[1])) for ends in ranges if ends]
        if len(points) < len(ranges):
            return
        if operation == "choose":
            values = list(itertools.chain(*points))
        elif operation in _OPERATIONS:
            values = list(itertools.starmap(_OPERATIONS[operation], itertools.product(*points)))
        else:
            return
        if max(map(abs, values)) < _HUGE:
            self._ranges[name] = min(values), max(values)

    def fits(self, entry: object, dtype: np.dtype) -> bool:
        ends, limits = self._of(entry), np.iinfo(dtype)
        return ends is not None and limits.min <= ends[0] and ends[1] <= limits.max

    def _of(self, entry: object) -> tuple[int, int] | None:
        if isinstance(entry, int | float) and abs(entry) < _HUGE and entry == int(entry):
            return int(entry), int(entry)
        return self._ranges.get(entry) if isinstance(entry, str) else None
