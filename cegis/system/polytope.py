"""The input set U = {u : G u <= b}, with rational G, and exact linear algebra on it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import fmpq_mat
from numpy.typing import DTypeLike

from cegis.arithmetic.constants import Constant, ExpressionError
from cegis.arithmetic.rationals import combine, fractions, rational_matrix
from cegis.support import limits
from cegis.support.types import Tensor
from cegis.system import qp
from cegis.system.inputs import Projection
from cegis.system.variables import Box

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

    def projection(self, cost: np.ndarray) -> Projection:
        return qp.projection(self, tuple(map(tuple, cost.tolist())))

    def faces(self, box: Box, dtype: DTypeLike = float) -> tuple[np.ndarray, np.ndarray]:
        first, room = 2 * self.dimension, 1e-14 if np.dtype(dtype) == np.float64 else 1e-6
        rows = np.array(self.rows[first:], float).reshape(-1, self.dimension)
        ends = np.array([float(limit) for limit in self.limits[first:]])
        return rows, ends + room * (np.abs(rows) @ np.abs(box.outer).max(0))

    def contains(self, box: Box, u: Tensor, dtype: DTypeLike) -> Tensor:
        (low, high), (rows, ends) = box.inward(dtype), self.faces(box, dtype)
        within = ((low <= u) & (u <= high)).all()
        return within if self.is_box else within & (rows @ u <= ends).all()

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
