"""The true solution of `x' = g(x, w)` with the input held, enclosed with Arb's power series.

Everything here is a ball, and NaN means "unknown".
"""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from math import inf
from typing import NamedTuple

from flint import arb, arb_mat, arb_series, fmpq

from .budget import CELL_BITS, check_time, precision
from .graph import Graph
from .intervals import Interval, whole_number

SUBSTEPS = 1, 2, 4, 8, 16, 32
AIMS = 1e-4, 4e-4, 1e-2  # of a state's half-width: the error of a step, its drift, and the sag
MOST_CELLS = 300
POINT_ORDER = 8
NAN = arb.nan()
State = list[arb]  # of all variables


class Errors(NamedTuple):
    """Each has an entry for each state that flows."""

    local: list[arb]  # of one Runge-Kutta substep, if the disturbance is constant
    drift: list[arb]  # what varying it adds by the end, against holding its mean
    bend: list[arb]  # dt^2 / 8 of the acceleration
    wander: list[arb]  # the drift at any time


def _term(x: arb_series, order: int) -> arb:
    return x[order] if order < x.prec else NAN


def _larger(a: arb_series, b: arb_series) -> arb_series:
    """Across a kink the slope has both values, and nothing higher is known."""
    if a[0] > b[0] or a[0] < b[0]:
        return a if a[0] > b[0] else b
    return arb_series([a[0].max(b[0]), _term(a, 1).union(_term(b, 1))], prec=min(a.prec, b.prec, 2))


def _chosen(gate: arb_series, a: arb_series, b: arb_series) -> arb_series:
    """The gate is constant in time, as `Flow` has made sure."""
    if gate[0] < 0 or gate[0] > 0:
        return a if gate[0] < 0 else b
    order = min(a.prec, b.prec)
    return arb_series([a[k].union(b[k]) + 0 * gate[0] for k in range(order)], prec=order)


def _power(x: arb_series, exponent: Interval) -> arb_series:
    if (whole := whole_number(exponent)) is None:
        return (x.log() * exponent.ball()).exp()
    return reduce(arb_series.__mul__, [x if whole > 0 else x.inv()] * abs(whole), x * 0 + 1)


def _integral(start: arb, slope: arb_series, x: arb_series, order: int) -> arb_series:
    """Of y' = slope x'."""
    terms = [
        sum((slope[k - j] * j * x[j] for j in range(1, k + 1)), arb(0)) / k for k in range(1, order)
    ]
    return arb_series([start, *terms], prec=order)


def _tanh(x: arb_series) -> arb_series:
    """From its ends and its derivative, as a quotient of exponentials fails on a wide ball."""
    y = arb_series([start := x[0].lower().tanh().union(x[0].upper().tanh())], prec=1)
    for order in range(2, x.prec + 1):
        y = _integral(start, 1 - y * y, x, order)
    return y


def _softplus(x: arb_series) -> arb_series:
    low, high = (end.exp().log1p() for end in (x[0].lower(), x[0].upper()))
    return _integral(low.union(high), (1 + _tanh(x / 2)) / 2, x, x.prec)


SERIES: dict[str, Callable[..., arb_series]] = {
    "+": arb_series.__add__,
    "-": arb_series.__sub__,
    "*": arb_series.__mul__,
    "max": _larger,
    "min": lambda a, b: -_larger(-a, -b),
    "abs": lambda x: _larger(x, -x),
    "if<": _chosen,
    "if<=": _chosen,
    "floor": lambda x: arb_series([x[0].lower().floor().union(x[0].upper().floor())], prec=x.prec),
    "reciprocal": arb_series.inv,
    "tanh": _tanh,
    "softplus": _softplus,
}


class Flow:
    def __init__(self, graph: Graph, rates: Mapping[int, int], disturbances: Sequence[int]) -> None:
        self.graph, self.rates, self.nodes = graph, rates, graph.needed_by(rates.values())
        self.varying = [w for w in disturbances if w in self.nodes]
        operations = (graph.operations.get(node, ("", ())) for node in self.nodes)
        gates = [parts[0] for name, parts in operations if name in ("if<", "if<=", "floor")]
        if graph.variables_in(gates) & {*rates, *disturbances}:
            raise ValueError("the derivative of an exact flow jumps in a state or a disturbance")

    def _field(self, x: Sequence[arb_series]) -> dict[int, arb_series]:
        """A series that is not finite at its start is unknown altogether."""
        check_time()
        graph, order, found = self.graph, x[0].prec, dict(enumerate(x))
        unknown = arb_series([NAN] * order, prec=order)
        for node in self.nodes:
            if isinstance(value := graph.constants.get(node), Interval):
                found[node] = arb_series([value.ball()], prec=order)
            elif node not in found:
                name, parts = graph.operations.get(node, ("", ()))
                given = [found[part] for part in parts]
                needed = given[:1] if name.startswith("if") else given
                try:
                    if not name or not all(a.prec and a[0].is_finite() for a in needed):
                        raise ValueError
                    if name == "power":
                        found[node] = _power(given[0], graph.constants[parts[1]])  # type: ignore[arg-type]
                    else:
                        found[node] = (SERIES.get(name) or getattr(arb_series, name))(*given)
                except (ValueError, ZeroDivisionError):
                    found[node] = unknown
        return {axis: found[node] for axis, node in self.rates.items()}

    def _slopes(self, x: State, direction: Mapping[int, arb], order: int) -> dict[int, arb]:
        lines = [arb_series([a, direction.get(i, 0)], prec=order + 1) for i, a in enumerate(x)]
        return {axis: _term(rate, order) + 0 * rate[0] for axis, rate in self._field(lines).items()}

    def _a_priori(self, x: State, ever: arb) -> tuple[State, dict[int, arb]]:
        """A box with `x + [0, h] f(box)` inside, and the rates on it.

        No solution can reach its edge within h, as it moves at those rates until then (the Picard
        enclosure). Every Runge-Kutta stage is of that form too.
        """
        moves = dict.fromkeys(self.rates, arb(0))
        for _ in range(10):
            around = [a + moves.get(i, 0) for i, a in enumerate(x)]
            rates = self._slopes(around, {}, 0)
            needed = {axis: _hull_of_products(ever, rate) for axis, rate in rates.items()}
            if all(b.is_finite() and moves[i].contains_interior(b) for i, b in needed.items()):
                return around, rates
            moves = {i: arb(b.mid(), b.rad() * 1.2 + 1e-30) for i, b in needed.items()}
        return [NAN] * len(x), dict.fromkeys(self.rates, NAN)

    def _series(self, x: State, order: int) -> dict[int, arb_series]:
        """Of the solutions through x, by Picard's iteration."""
        found: dict[int, arb_series] = {}
        for known in range(1, order + 1):
            lines = [
                arb_series(
                    [_term(found[i], k) for k in range(known)] if i in found else [a], prec=known
                )
                for i, a in enumerate(x)
            ]
            found = {
                i: arb_series(
                    [x[i], *(_term(rate, k) / (k + 1) for k in range(known))], prec=known + 1
                )
                for i, rate in self._field(lines).items()
            }
        return found

    def _runge_kutta(self, x: State, ever: arb) -> dict[int, arb]:
        """The fifth Taylor coefficient of a step in its length, about any length up to h."""
        start, length = [arb_series([a], prec=6) for a in x], arb_series([ever, 1], prec=6)
        slope = total = self._field(start)
        for divisor, weight in ((2, 2), (2, 2), (1, 1)):
            slope = self._field(
                [a + length * slope[i] / divisor if i in slope else a for i, a in enumerate(start)]
            )
            total = {i: total[i] + weight * slope[i] for i in total}
        return {i: _term(length * total[i], 5) / 6 for i in total}

    def errors(self, x: State, dt: arb, count: int) -> Errors:
        """For every start in x, and every disturbance that stays in x's.

        The solution and a Runge-Kutta step of length s agree to fourth order, so by Lagrange's
        remainder they differ by at most s^5 times the gap between their fifth coefficients. At a
        kink those are unknown. Then each is `x + s g(x)` plus s^2 / 2 times a mean of the
        acceleration, so they differ by at most s^2 times the radius of its range.
        """
        step, tube = dt / count, x
        ever, local, bend = (
            step.union(arb(0)),
            [arb(0)] * len(self.rates),
            [arb(0)] * len(self.rates),
        )
        for _ in range(count):
            around, rates = self._a_priori(x, ever)
            turning = self._slopes(around, rates, 1)
            true, ours = self._series(around, 5), self._runge_kutta(x, ever)
            for place, axis in enumerate(self.rates):
                fine, rough = (
                    abs(_term(true[axis], 5) - ours[axis]) * step**5,
                    turning[axis].rad() * step**2,
                )
                local[place] = _worse(local[place], fine if fine < rough else rough)
                bend[place] = _worse(bend[place], abs(turning[axis]) * dt**2 / 8)
            tube = list(map(arb.union, tube, around))
            x = [a + step * rates.get(i, 0) for i, a in enumerate(x)]
        drift, wander = self._drift(tube, dt)
        return Errors(local, drift, bend, wander)

    def _drift(self, tube: State, dt: arb) -> tuple[list[arb], list[arb]]:
        """The distance from the solution under w's mean: at the end, and at any time.

        Write dg/dw = M + D with M constant, and let r be w's half-width. The integral of
        `M (w - mean)` is 0 at the end, and at most `2 push t (1 - t)` at a share t of the step,
        where `push = dt |M| r`. That has the mean push / 3 and the peak push / 2. D adds at most
        `doubt = dt |D| r`. With `A = dt max |dg/dx|`, Gronwall's lemma gives
        `exp(A) (A push / 3 + doubt)` at the end, and push / 2 more on the way.
        """
        push = doubt = arb_mat(len(self.rates), 1)
        if not self.varying:
            return push.entries(), push.entries()
        for w in self.varying:
            slopes, reach = self._slopes(tube, {w: arb(1)}, 1).values(), tube[w].rad() * dt
            push += arb_mat([[abs(slope.mid()) * reach + 0 * slope] for slope in slopes])
            doubt += arb_mat([[slope.rad() * reach] for slope in slopes])
        columns = (self._slopes(tube, {axis: arb(1)}, 1).values() for axis in self.rates)
        steep = arb_mat(
            [[(slope * dt).abs_upper() for slope in column] for column in columns]
        ).transpose()
        if not all(entry < 1e6 for entry in steep.entries()):
            return [NAN] * len(self.rates), [NAN] * len(self.rates)
        drift = steep.exp() * (steep * push / 3 + doubt)  # Gronwall's lemma
        return drift.entries(), (drift + push / 2).entries()

    def everywhere(self, box: Sequence[Interval], dt: arb, substeps: int = 0) -> tuple[int, Errors]:
        """The number of substeps, and errors that hold for every start in the box.

        With `substeps` given, the aims are 16 times as fine, as the errors of twice as many are.
        """
        with precision(CELL_BITS):
            found, aims = [], [aim / 16 for aim in AIMS] if substeps else AIMS
            for count in [substeps] if substeps else SUBSTEPS:
                found.append((*self._refined(box, dt, count, aims), count))
                if found[-1][0] <= 1:
                    break
            best = max(1.5 * min(miss for miss, _, _ in found), 1)
            if best == inf and substeps:
                return self.everywhere(box, dt)
            if best == inf:
                raise ValueError("no enclosure of the true solution was found")
            return next((count, errors) for miss, errors, count in found if miss <= best)

    def _refined(
        self, box: Sequence[Interval], dt: arb, count: int, aims: Sequence[float]
    ) -> tuple[float, Errors]:
        halves = [float(box[axis].high - box[axis].low) / 2 or 1.0 for axis in self.rates]
        axes = sorted(self.graph.variables_in(self.rates.values()) - set(self.varying))

        def misses(errors: Errors) -> list[float]:
            rows = zip(errors, (count, 1, count**-2), aims, strict=False)
            sizes = [
                [
                    float(e.upper()) * f / (aim * h) if e.is_finite() else inf
                    for e, h in zip(row, halves, strict=True)
                ]
                for row, f, aim in rows
            ]
            return [max(row) if all(e.is_finite() for e in errors.wander) else inf for row in sizes]

        def judged(sides: list[Interval]) -> tuple[float, int, list[Interval], Errors]:
            errors = self.errors([side.ball() for side in sides], dt, count)
            return -max(misses(errors)), next(order), sides, errors

        def halved(sides: list[Interval], axis: int) -> list[tuple]:
            low, high = sides[axis]
            parts = Interval(low, (low + high) / 2), Interval((low + high) / 2, high)
            return [judged([*sides[:axis], part, *sides[axis + 1 :]]) for part in parts]

        order = iter(range(10 * MOST_CELLS))
        cells, gains, spent = [judged(list(box))], dict.fromkeys(axes, inf), 0
        hopeless = 3000 < max(misses(cells[0][3])[::2]) < inf and count < SUBSTEPS[-1]
        while axes and not hopeless and cells[0][0] < -1 and spent < MOST_CELLS:
            worst, _, sides, _ = heapq.heappop(cells)
            # The axis that gained most when it was last halved, unless it is far the narrowest.
            widths = {
                i: float((sides[i].high - sides[i].low) / (box[i].high - box[i].low or 1))
                for i in axes
            }
            axis = max(axes, key=lambda i: (min(gains[i], 9) + 0.02) * widths[i] ** 0.5)
            parts = halved(sides, axis)
            gains[axis] = 1 - (parts[0][0] + parts[1][0]) / 2 / worst if worst > -inf else 0.1
            gains[axis], spent = max(gains[axis], 0), spent + 2 * count**0.5
            for part in parts:
                heapq.heappush(cells, part)
        rows = zip(*(errors for *_, errors in cells), strict=True)
        errors = Errors(
            *([reduce(_worse, column) for column in zip(*row, strict=True)] for row in rows)
        )
        return max(misses(errors)[::2]) if max(misses(errors)) < inf else inf, errors

    def solution(
        self, x: State, dt: arb, is_clear: Callable[[State], bool]
    ) -> Iterator[tuple[fmpq, State]]:
        """The state at some shares of the step, the last of them 1, with the disturbance constant.

        They lie closer where the way between them is not certainly clear.
        """
        now, share, budget = fmpq(0), fmpq(1, 4), 600
        while now < 1:
            share, budget = min(share, 1 - now), budget - 1
            step = dt * share
            around, rates = self._a_priori(x, step.union(arb(0)))
            near, far = self._series(x, POINT_ORDER - 1), self._series(around, POINT_ORDER)
            turning, after = self._slopes(around, rates, 1), list(x)
            for i in self.rates:
                terms = [_term(near[i], k) for k in range(POINT_ORDER)] + [
                    _term(far[i], POINT_ORDER)
                ]
                after[i] = sum((term * step**k for k, term in enumerate(terms)), arb(0))
                if not after[i].is_finite():  # at a kink
                    after[i] = x[i] + step * _term(near[i], 1) + step**2 / 2 * turning[i]
            pairs = zip(after, x, strict=True)
            is_sharp = all(
                a.is_finite() and a.rad() <= 2 * b.rad() + 1e-13 * (1 + abs(b.mid()))
                for a, b in pairs
            )
            may_cross = is_clear(x) and not is_clear(around) and is_clear(after)
            if budget > 0 and share > fmpq(1, 2**40) and (may_cross or not is_sharp):
                share /= 2
                continue
            now, x, share = now + share, after, 2 * share if budget > 0 else fmpq(1, 4)
            yield now, x


def _hull_of_products(a: arb, b: arb) -> arb:
    """Tighter than a * b, which keeps the midpoint."""
    return reduce(
        arb.union, (x * y for x in (a.lower(), a.upper()) for y in (b.lower(), b.upper()))
    )


def _worse(a: arb, b: arb) -> arb:
    return a.max(b).upper() if a.is_finite() and b.is_finite() else NAN
