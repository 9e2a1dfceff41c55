"""Splits a cell by what a controller that jumps decides in it.

A *case* says which way the first few undecided gates go. Which gate is the next undecided one
depends only on the earlier ways, so each point of the cell agrees with one of `every_case`, and the
models of that case hold at it. Further gates enclose both ways.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

GATES = 4
_FOLLOWED: ContextVar["Case | None"] = ContextVar("case", default=None)


class Case:
    """Bit k of `ways` is 1 if the k-th undecided gate takes its second branch."""

    def __init__(self, ways: int, used: int = 0) -> None:
        self.ways = ways
        self.used: Any = used  # bits; like the flags below, one number or one for each cell
        self._gates: list[tuple[object, str, Any, Any]] = []

    @contextmanager
    def followed(self) -> Iterator[None]:
        token = _FOLLOWED.set(self)
        try:
            yield
        finally:
            _FOLLOWED.reset(token)

    def way(self, gate: object, comparison: str, is_undecided: Any) -> tuple[Any, Any]:
        """At 0, `<` and `<=` go different ways, so each gets a bit of its own."""
        for known, its_comparison, is_split, is_second in self._gates:
            if known is gate and its_comparison == comparison:
                return is_split, is_second
        is_split, is_second = is_undecided & (self.used < GATES), (self.ways >> self.used) & 1 == 1
        self._gates.append((gate, comparison, is_split, is_second))
        self.used = self.used + is_split
        return is_split, is_second


def way_of(gate: object, comparison: str, is_undecided: Any) -> tuple[Any, Any]:
    """Whether the case at hand settles this gate, and if so whether it takes the second branch."""
    case = _FOLLOWED.get()
    return case.way(gate, comparison, is_undecided) if case else (False, False)


def unsplit() -> AbstractContextManager[None]:
    """Within this, every undecided gate encloses both ways."""
    return Case(0, used=GATES).followed()


def every_case() -> Iterator[Case]:
    """Each must be followed before the next is asked for. Any bit that it has read beyond its
    highest one gives another case. The caller sets `used` to the most of any cell that counts."""
    pending = [0]
    while pending:
        yield (case := Case(pending.pop()))
        pending += (case.ways | 1 << bit for bit in range(case.ways.bit_length(), case.used))
