"""What the first prover's bounds share: compiled loops, and a piecewise affine map."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

from cegis.arithmetic.algebra import Algebra, Carry, Row, Value
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.arrays import xp
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.loops import looped, stepped
from cegis.arithmetic.piecewise import AffineMaps, Pieces
from cegis.support.types import Tensor


class Bounds(Algebra[Value]):
    @abstractmethod
    def range(self, a: Value) -> Interval: ...

    def fold(self, body: Callable[[Carry, Row], Carry], start: Carry, rows: Sequence[Row]) -> Carry:
        return looped(body, start, rows)

    def substeps(
        self, advance: Callable[[Carry, int], Carry], start: Carry, count: int
    ) -> list[Carry]:
        return stepped(lambda carry: advance(carry, count), start, count)

    def piecewise(self, pieces: Pieces, c: Sequence[Value]) -> list[Value]:
        """One piece's affine map, plus how far any piece that may apply strays from it.

        At each c the value is that of some possible piece p, and `M_p c + b_p` is `M c + b` plus
        `(M_p - M) c + (b_p - b)`. The hull of that difference over c's box bounds it.
        """
        box = iv.stack([self.range(term) for term in c])
        possible, likeliest = possible_pieces(pieces, box)
        solution = pieces.solution
        matrix = xp.moveaxis(solution.matrix[likeliest], 0, -1)
        offset = solution.offset[likeliest].T
        slopes = solution.matrix[..., None] - matrix
        middle = (slopes * box.middle).sum(2) + (solution.offset[..., None] - offset)
        size = (iv.magnitudes(solution.matrix)[..., None] + xp.abs(matrix)) * box.magnitude
        size = size.sum(2) + xp.abs(solution.offset)[..., None] + xp.abs(offset)
        radius = (iv.magnitudes(slopes) * box.radius).sum(2) + solution.error[..., None]
        stray = hull(possible[:, None], iv.around(middle, radius + rounding.RELATIVE * size))
        inputs = []
        for row, shift, strayed in zip(matrix, offset, iv.rows(stray), strict=True):
            total = iv.add(iv.exactly(shift), strayed)
            value = self.constant(c[0], Coefficient(total.middle, total.radius))
            for slope, term in zip(row, c, strict=True):
                value = self.add(value, self.scale(term, Coefficient(slope)))
            inputs.append(value)
        return inputs


def hull(included: Tensor, x: Interval) -> Interval:
    """Over the first axis. A reduction may drop NaN, so unknown entries become infinite first."""
    low = xp.where(included, xp.where(xp.isnan(x.low), -xp.inf, x.low), xp.inf)
    high = xp.where(included, xp.where(xp.isnan(x.high), xp.inf, x.high), -xp.inf)
    return iv.outward(low.min(0), high.max(0))


def possible_pieces(pieces: Pieces, c: Interval) -> tuple[Tensor, Tensor]:
    """Which pieces may hold the minimiser somewhere in the box c, and the one for its middle."""
    violation = _mapped(pieces.violation, c)
    return ~(violation.low > 0).any(1), violation.middle.max(1).argmin(0)


def _mapped(maps: AffineMaps, c: Interval) -> Interval:
    count, rows, size = maps.matrix.shape
    y = iv.affine(maps.matrix.reshape(-1, size), c, maps.offset.reshape(-1, 1))
    y = iv.outward(y.low, y.high, absolute=2 * maps.error.reshape(-1, 1))
    return Interval(y.low.reshape(count, rows, -1), y.high.reshape(count, rows, -1))
