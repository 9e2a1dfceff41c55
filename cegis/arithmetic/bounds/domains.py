"""Where a Taylor model's coordinates t lie. A smaller domain gives tighter bounds."""

from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding, taylor
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.support.types import Tensor


class Cube:
    """Every coordinate is in [-1, 1]."""

    def reaches(self, a: Taylor) -> tuple[Tensor, Tensor]:
        """Bounds on the linear part, and on all that the value strays from it."""
        return a.linear_reach, a.curved_reach

    def range(self, a: Taylor) -> Interval:
        return taylor.tightest(a)


@dataclass(frozen=True, eq=False)
class CubeAndBall(Cube):
    """Besides, the coordinates that are marked `ball` have a 2-norm of at most 1. In NumPy only.

    Cauchy and Schwarz bound `l . t` on the ball by |l|, and `t . q . t` by q's Frobenius norm.
    A norm is at most the sum of magnitudes, so `Taylor.slack` covers its rounding too.
    """

    ball: np.ndarray  # (n, batch)

    def reaches(self, a: Taylor) -> tuple[Tensor, Tensor]:
        ball, cube = self.ball, ~self.ball
        sizes, squares = np.abs(a.quadratic), a.quadratic**2
        straight = (np.abs(a.linear) * cube).sum(0) + _root((a.linear**2 * ball).sum(0))
        rows, columns = (np.einsum(f"{ij}b,jb->ib", squares, ball * 1.0) for ij in ("ij", "ji"))
        mixed = ((_root(rows) + _root(columns)) * cube).sum(0)
        flat = (np.einsum("ijb,jb->ib", sizes, cube * 1.0) * cube).sum(0)
        return straight, flat + mixed + _root((rows * ball).sum(0)) + a.remainder

    def range(self, a: Taylor) -> Interval:
        radius = sum(self.reaches(a)) + a.slack * a.size + rounding.ABSOLUTE
        return iv.intersect(taylor.tightest(a), iv.around(a.centre, radius))


def _root(squares: Tensor) -> np.ndarray:
    return np.sqrt(squares) + 1e-150  # for squares that underflow
