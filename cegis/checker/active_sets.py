"""The minimiser of `u'Qu / 2 + c'u` over a polytope.

Q is positive definite, so u is the minimiser just where the Karush-Kuhn-Tucker (KKT) conditions
hold. For each set of active faces they give u as an affine law of c, and say where that law holds.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import comb

from flint import arb, arb_mat, fmpq, fmpq_mat

from . import intervals
from .budget import check_time
from .intervals import Interval
from .models import Model
from .network import column
from .system import System

MOST_ACTIVE_SETS = 10_000


class ActiveSets:
    is_polytope = True

    def __init__(self, system: System, q: fmpq_mat) -> None:
        self.limits, size = system.inputs, q.nrows()
        constraints = list(system.input_constraints)
        for axis, (low, high) in enumerate(self.limits.ends):
            unit = [fmpq(int(axis == other)) for other in range(size)]
            constraints += [(unit, high), ([-x for x in unit], Interval(-low.high, -low.low))]
        self.pieces = _pieces(q, constraints)

    def ranges(self, cost: Sequence[arb]) -> list[Interval]:
        if not all(abs(value) < intervals.HUGE for value in cost):
            return self.limits.outer
        point = column([*cost, 1])
        hull = _hull([law * point for law in self._laws(point)])
        return self.limits.trim([intervals.enclose(value) for value in hull])

    def models(self, cost: Sequence[Model]) -> list[Model]:
        size = cost[0].linear.ncols()
        point = column([*(model.ball() for model in cost), 1])
        laws = self._laws(point)
        # Any affine law will do, with the others' distance from it as the remainder.
        mean = (sum(laws[1:], laws[0]) / len(laws)).mid()
        remainders = _hull([(law - mean) * point for law in laws])
        return [
            sum(map(Model.scale, cost, row), Model.flat(row[-1] + remainder, size))
            for row, remainder in zip(mean.tolist(), remainders, strict=True)
        ]

    def _laws(self, point: arb_mat) -> list[arb_mat]:
        """The laws that may be optimal somewhere in this box of costs: one always is."""
        return [
            law
            for law, conditions in self.pieces
            if not any(value < 0 for value in (conditions * point).entries())
        ]


def _hull(columns: list[arb_mat]) -> list[arb]:
    hull = columns[0].entries()
    for other in columns[1:]:
        hull = list(map(arb.union, hull, other.entries()))
    return hull


def _pieces(
    q: fmpq_mat, constraints: list[tuple[list[fmpq], Interval]]
) -> list[tuple[arb_mat, arb_mat]]:
    """For each active set, u and the quantities that are >= 0 where it is optimal.

    Both are matrices that act on (c, 1). Even on a degenerate polytope, some linearly
    independent active set meets the KKT conditions, so the others are left out.
    """
    size, count = q.nrows(), len(constraints)
    if sum(comb(count, k) for k in range(size + 1)) > MOST_ACTIVE_SETS:
        raise ValueError("the input polytope has too many faces to list")
    normals = fmpq_mat([row for row, _ in constraints])
    bounds = [bound for _, bound in constraints]
    # Until the end, every quantity is an exact row that acts on (c, bounds).
    unit = [[int(i == j) for j in range(size + count)] for i in range(size + count)]

    def offset(row: list[fmpq]) -> Interval:
        terms = [sorted(x * end for end in b) for x, b in zip(row[size:], bounds, strict=True)]
        return Interval(*(sum(ends, fmpq(0)) for ends in zip(*terms, strict=True)))

    def affine(rows: list[list[fmpq]]) -> arb_mat:
        return arb_mat([[*map(arb, row[:size]), offset(row).ball()] for row in rows])

    pieces, is_feasible = [], False
    for active in _subsets(count, size):
        check_time()
        faces = [constraints[index][0] for index in active]
        kkt = [row + [face[i] for face in faces] for i, row in enumerate(q.tolist())]
        kkt += [face + [fmpq(0)] * len(faces) for face in faces]
        if fmpq_mat(kkt).det() == 0:
            continue
        right = [[-x for x in row] for row in unit[:size]] + [unit[size + i] for i in active]
        solution = fmpq_mat(kkt).solve(fmpq_mat(right)).tolist()
        law, multipliers = solution[:size], solution[size:]
        slacks = (fmpq_mat(unit[size:]) - normals * fmpq_mat(law)).tolist()
        is_feasible = is_feasible or all(offset(row).low >= 0 for row in slacks)
        pieces.append((affine(law), affine(multipliers + slacks)))
    if not is_feasible:
        raise ValueError("no input is proven to meet the input constraints")
    return pieces


def _subsets(count: int, largest: int) -> Iterator[tuple[int, ...]]:
    for size in range(largest + 1):
        yield from combinations(range(count), size)
