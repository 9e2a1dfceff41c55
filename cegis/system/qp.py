"""The exact solution of `argmin over U of u'Qu/2 + c'u`, as a function of c."""

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from flint import fmpq_mat

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.constants import Coefficient, Constant, ExpressionError
from cegis.arithmetic.piecewise import AffineMaps, Pieces
from cegis.arithmetic.rationals import combine, fractions, rational_matrix
from cegis.support.types import ArrayModule, Tensor
from cegis.system.inputs import Projection
from cegis.system.variables import Box

if TYPE_CHECKING:
    from cegis.system.polytope import Polytope


class Clip(NamedTuple):
    """For a box and a diagonal Q, the solution is `clip(gain * c)`."""

    gain: Tensor  # (inputs,), the nearest floats to -1 / Q[i, i]

    def solve(self, xp: ArrayModule, box: Box, c: Tensor) -> Tensor:
        return _clipped(xp, box, self.gain[:, None] * c)

    def bound(self, algebra: Algebra[Value], box: Box, c: Sequence[Value]) -> Sequence[Value]:
        inputs = []
        for term, gain, ends in zip(c, self.gain, box.ends, strict=True):
            low, high = (algebra.constant(term, end.coefficient()) for end in ends)
            free = algebra.scale(term, Coefficient(gain, rounding.RELATIVE * abs(gain)))
            inputs.append(algebra.minimum(algebra.maximum(free, low), high))
        return inputs


class ActiveSets(NamedTuple):
    """For any other polytope or Q, the solution is affine in c on each set of active rows."""

    pieces: Pieces

    def solve(self, xp: ArrayModule, box: Box, c: Tensor) -> Tensor:
        return _clipped(xp, box, self.pieces.at(xp, c))

    def bound(self, algebra: Algebra[Value], box: Box, c: Sequence[Value]) -> Sequence[Value]:
        return algebra.piecewise(self.pieces, c)


def _clipped(xp: ArrayModule, box: Box, u: Tensor) -> Tensor:
    low, high = box.inward(u.dtype)[..., None]
    return xp.minimum(xp.maximum(u, low), high)


@functools.lru_cache(maxsize=16)
def projection(polytope: "Polytope", entries: tuple[tuple[float, ...], ...]) -> Projection:
    cost, size = np.array(entries), polytope.dimension
    if not np.allclose(cost, cost.T, rtol=1e-12, atol=0):
        raise ExpressionError("it is not symmetric. Make Q[i][j] equal to Q[j][i].")
    if not 1e-100 < np.abs(cost).max() < 1e100 or np.diag(cost).min() < 1e-100:
        raise ExpressionError("it must be positive definite, with a diagonal in 1e-100 to 1e100.")
    if polytope.is_box and np.array_equal(cost, np.diag(np.diag(cost))):
        return Clip(-1 / np.diag(cost))
    q = rational_matrix(entries, size)
    q = (q + q.transpose()) / 2
    for order in range(1, size + 1):
        if not fmpq_mat([row[:order] for row in q.tolist()[:order]]).det() > 0:
            raise ExpressionError("it is not positive definite. Use the identity if in doubt.")
    try:
        return ActiveSets(_pieces(polytope, q.inv()))
    except OverflowError:
        raise ExpressionError("it is too badly scaled against the input set. Rescale it.") from None


_Row = tuple[list[Fraction], Constant]  # slopes in c, and the offset


def _pieces(polytope: "Polytope", inverse: fmpq_mat) -> Pieces:
    size, limits = polytope.dimension, polytope.limits
    g = rational_matrix(polytope.rows, size)
    lengths = [max(map(abs, row)) or 1 for row in polytope.rows]
    solutions, violations = [], []
    for count in range(size + 1):
        for active, chosen in polytope.independent_sets(count):
            ends = [limits[i] for i in active]

            def rows(on_c: fmpq_mat, on_b: fmpq_mat, ends: list[Constant] = ends) -> list[_Row]:
                pairs = zip(fractions(on_c), fractions(on_b), strict=True)
                return [(slopes, combine(weights, ends)) for slopes, weights in pairs]

            # Minus the multipliers is S (G_A Q^-1 c + b_A), with S = (G_A Q^-1 G_A')^-1.
            pushed = inverse * chosen.transpose()
            schur = (chosen * pushed).inv() if count else chosen * pushed
            on_c, on_b = pushed * schur * pushed.transpose() - inverse, pushed * schur
            tests = [
                (slopes, combine([Fraction(1), Fraction(-1)], [offset, limit]))
                for (slopes, offset), limit in zip(rows(g * on_c, g * on_b), limits, strict=True)
            ]
            reach = fractions(chosen * pushed)
            for place, row in enumerate(rows(schur * pushed.transpose(), schur)):
                tests[active[place]] = _scaled(row, reach[place][place])
            if any(not any(slopes) and offset.low > 0 for slopes, offset in tests):
                continue
            violations.append(
                [_scaled(row, 1 / Fraction(n)) for row, n in zip(tests, lengths, strict=True)]
            )
            solutions.append(rows(on_c, on_b))
    return Pieces(_maps(solutions), _maps(violations))


def _scaled(row: _Row, factor: Fraction) -> _Row:
    return [factor * slope for slope in row[0]], combine([factor], [row[1]])


def _maps(pieces: list[list[_Row]]) -> AffineMaps:
    return AffineMaps(
        np.array([[[float(x) for x in slopes] for slopes, _ in piece] for piece in pieces]),
        np.array([[float(offset) for _, offset in piece] for piece in pieces]),
        np.array([[float(offset.high - offset.low) for _, offset in piece] for piece in pieces]),
    )
