"""Splits a cell by what a controller that jumps decides in it.

On a cell that holds a switching surface, one enclosure of the input holds both of its values and
all between them, however small the cell. So each way is bounded apart. A *case* is a number whose
bits say which way the first few undecided gates go. Which gate is the next undecided one depends
only on the earlier bits, so every point of the cell agrees with some case, and that case's bounds
hold at it. Gates beyond the last bit enclose both ways, as ever.
"""

from collections.abc import Callable

import jax
import numpy as np

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import taylor
from cegis.arithmetic.bounds.arrays import held, xp
from cegis.arithmetic.bounds.domains import Cube
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.arithmetic.levels import Levels
from cegis.support.types import Tensor

GATES = 4


class Case(Models):
    def __init__(self, case: Tensor, domain: Cube | None = None) -> None:
        """`case` has a whole number for each cell, and `used` counts the bits that were read."""
        super().__init__(domain)
        self.case, self.used = case, 0 * case
        self._ways: list[tuple[Taylor, Tensor, Tensor]] = []

    def strict(self, margin: Taylor) -> Taylor:
        """Another gate, with a bit of its own: at 0, `<` and `<=` go different ways."""
        return margin._replace()

    def branch(self, gate: Taylor, a: Taylor, b: Taylor) -> Taylor:
        if not any(gate is known for known, *_ in self._ways):
            side = self.range(gate)
            self._ways.append((gate, *self._way((side.low <= 0) & (side.high > 0))))
        is_split, is_second = next(way for known, *way in self._ways if gate is known)

        def chosen(first: Tensor, second: Tensor, either: Tensor) -> Tensor:
            return xp.where(is_split, xp.where(is_second, second, first), either)

        return held(jax.tree.map(chosen, a, b, super().branch(gate, a, b)))

    def nearest(self, a: Taylor, levels: Levels) -> Taylor:
        """One bit parts the lowest value that it may have from the others."""
        side, (middles, errors) = self.range(a), np.array(levels.thresholds).T[..., None]
        ends = iv.outward(middles - errors, middles + errors)
        first, last = (ends.high < side.low).sum(0), (~(side.high <= ends.low)).sum(0)
        is_split, is_second = self._way(first < last)
        first, last = first + (is_split & is_second), xp.where(is_split & ~is_second, first, last)
        values, errors = np.array(levels.values).T
        low, high = xp.take(values - errors, first), xp.take(values + errors, last)
        return taylor.flat(a, iv.outward(low + 0.0 * side.middle, high))

    def _way(self, is_undecided: Tensor) -> tuple[Tensor, Tensor]:
        """Whether the next bit settles it, and whether that bit is 1."""
        is_split, is_second = is_undecided & (self.used < GATES), (self.case >> self.used) & 1 == 1
        self.used = held(self.used + is_split)
        return is_split, is_second


def in_every_case(
    judge: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]], cells: np.ndarray
) -> list[np.ndarray]:
    """`judge` takes cells and their cases. It gives the bits that it used, which cells are proven,
    and more. The result is all but the first of these, for a case that fails if one does."""
    owners, cases = np.arange(cells.shape[-1]), np.zeros(cells.shape[-1], np.int32)
    used, *found = map(np.array, judge(cells, cases))
    while True:
        # Each case that was tried had zeros from its highest bit on. Any of them may be a one.
        rows, bits = np.nonzero(
            found[0][owners, None]
            & (np.arange(GATES) < used[:, None])
            & (cases[:, None] >> np.arange(GATES) == 0)
        )
        if not len(rows):
            return found
        owners, cases = owners[rows], (cases[rows] | 1 << bits).astype(np.int32)
        used, *more = judge(cells[..., owners], cases)
        for whole, part in zip(found, more, strict=True):
            whole[..., owners[~more[0]]] = part[..., ~more[0]]
