"""What all kinds of bounds share: the controller's QP and the closed loop, written once."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from operator import itemgetter

import jax
from jax import Array

import cegis.candidate.trees  # noqa: F401
from cegis.arithmetic.algebra import Algebra, Carry, Row, Value
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.arrays import is_on_host, xp
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.constants import Coefficient
from cegis.candidate.candidate import Candidate
from cegis.candidate.neural import NetworkController
from cegis.candidate.protocols import Barrier
from cegis.system.model import Model
from cegis.system.qp import AffineMaps, Clip, Pieces


class Bounds(Algebra[Value]):
    @abstractmethod
    def range(self, a: Value) -> Interval: ...

    def fold(self, body: Callable[[Carry, Row], Carry], start: Carry, rows: Sequence[Row]) -> Carry:
        if is_on_host():
            return super().fold(body, start, rows)
        return jax.lax.scan(lambda carry, row: (body(carry, row), None), start, xp.array(rows))[0]

    def substeps(
        self, advance: Callable[[Carry, int], Carry], start: Carry, count: int
    ) -> list[Carry]:
        if is_on_host() or count == 1:
            return super().substeps(advance, start, count)
        ends = jax.lax.scan(lambda x, _: (advance(x, count),) * 2, start, length=count)[1]
        return [start, *(jax.tree.map(itemgetter(index), ends) for index in range(count))]

    def height(self, barrier: Barrier, x: Sequence[Value]) -> Value:
        return self.largest(barrier.pieces(self, x))

    def successor(
        self, model: Model, candidate: Candidate, x: Sequence[Value], w: Sequence[Value]
    ) -> list[Value]:
        return self.course(model, candidate, x, w)[0]

    def course(
        self, model: Model, candidate: Candidate, x: Sequence[Value], w: Sequence[Value]
    ) -> tuple[list[Value], list[list[Value]]]:
        image, path = model.course(self, x, self.control(model, candidate, x), w)
        return candidate.arrival(self, model, image), path

    def control(self, model: Model, candidate: Candidate, x: Sequence[Value]) -> list[Value]:
        if candidate.controller is None:
            return []
        if model.errors:
            x = model.blurred(self, x, model.error_sizes)
            repeats = (
                isinstance(candidate.controller, NetworkController)
                and candidate.controller.features
            )
            x = x if repeats else model.wrapped(self, x, [axis for axis, _ in model.errors])
        c, law = candidate.controller.linear_term(self, x), candidate.controller.law
        if not isinstance(law, Clip):
            return self.project(law, c)
        inputs = []
        for term, gain, ends in zip(c, law.gain, model.inputs.ends, strict=True):
            low, high = (self.constant(term, end.coefficient()) for end in ends)
            inputs.append(self.minimum(self.maximum(self.scale(term, _nearest(gain)), low), high))
        return inputs

    def project(self, pieces: Pieces, c: Sequence[Value]) -> list[Value]:
        """One piece's affine map, plus how far any piece that may apply strays from it."""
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


def _nearest(value: Array) -> Coefficient:
    return Coefficient(value, rounding.RELATIVE * xp.abs(value))


def hull(included: Array, x: Interval) -> Interval:
    """Over the first axis. A reduction may drop NaN, so unknown entries become infinite first."""
    low = xp.where(included, xp.where(xp.isnan(x.low), -xp.inf, x.low), xp.inf)
    high = xp.where(included, xp.where(xp.isnan(x.high), xp.inf, x.high), -xp.inf)
    return iv.outward(low.min(0), high.max(0))


def possible_pieces(pieces: Pieces, c: Interval) -> tuple[Array, Array]:
    """Which pieces may hold the minimiser somewhere in the box c, and the one for its middle."""
    violation = _mapped(pieces.violation, c)
    return ~(violation.low > 0).any(1), violation.middle.max(1).argmin(0)


def _mapped(maps: AffineMaps, c: Interval) -> Interval:
    count, rows, size = maps.matrix.shape
    y = iv.affine(maps.matrix.reshape(-1, size), c, maps.offset.reshape(-1, 1))
    y = iv.outward(y.low, y.high, absolute=2 * maps.error.reshape(-1, 1))
    return Interval(y.low.reshape(count, rows, -1), y.high.reshape(count, rows, -1))
