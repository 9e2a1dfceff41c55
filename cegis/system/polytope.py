"""The input set U = {u : G u <= b}, with rational G, and exact linear algebra on it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

from flint import fmpq, fmpq_mat

from cegis.arithmetic.constants import Constant, ExpressionError
from cegis.support import limits

Row = tuple[Fraction, ...]


@dataclass(frozen=True)
class Polytope:
    """The input limits come first, then the constraints."""

    rows: tuple[Row, ...]
    limits: tuple[Constant, ...]
    dimension: int

    @property
    def is_box(self) -> bool:
        return len(self.rows) == 2 * self.dimension

    def independent_sets(self, size: int) -> Iterator[tuple[tuple[int, ...], fmpq_mat]]:
        """Each choice of `size` linearly independent rows, with their matrix."""
        if self.active_set_count() > limits.ACTIVE_SETS:
            raise ExpressionError(
                f"the input set has up to {self.active_set_count():,} active sets, over the limit "
                f"of {limits.ACTIVE_SETS:,}. Use fewer constraints, or a box with a diagonal Q."
            )
        for active in itertools.combinations(range(len(self.rows)), size):
            chosen = rational_matrix([self.rows[i] for i in active], self.dimension)
            if not size or chosen.rank() == size:
                yield active, chosen

    def active_set_count(self) -> int:
        return sum(math.comb(len(self.rows), size) for size in range(self.dimension + 1))

    def is_certainly_nonempty(self) -> bool:
        """A bounded polytope that has a point has a vertex."""
        everything = rational_matrix(self.rows, self.dimension)
        for active, chosen in self.independent_sets(self.dimension):
            weights = fractions(everything * chosen.inv())
            ends = [self.limits[i] for i in active]
            others = (i for i in range(len(self.rows)) if i not in active)
            if all(combine(weights[i], ends).high <= self.limits[i].low for i in others):
                return True
        return False


def rational_matrix(rows: Sequence[Sequence[Fraction | float]], columns: int) -> fmpq_mat:
    entries = [fmpq(*entry.as_integer_ratio()) for row in rows for entry in row]
    return fmpq_mat(len(rows), columns, entries)


def fractions(matrix: fmpq_mat) -> list[list[Fraction]]:
    return [[Fraction(int(x.p), int(x.q)) for x in row] for row in matrix.tolist()]


def combine(weights: Sequence[Fraction], values: Sequence[Constant]) -> Constant:
    low = high = Fraction(0)
    for weight, value in zip(weights, values, strict=True):
        low += weight * (value.low if weight > 0 else value.high)
        high += weight * (value.high if weight > 0 else value.low)
    return Constant.between(low, high)
