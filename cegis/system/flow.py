"""How far the true solution is from Runge-Kutta substeps, for every start in the box.

docs/method.md derives the bounds. They are found once, on cells of the states and the inputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.constants import Coefficient, Constant
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.arithmetic.jets import Jet, Jets
from cegis.arithmetic.program import Program
from cegis.arithmetic.tangents import Sloped, Tangents

_SUBSTEPS = 1, 2, 4, 8, 16
# As shares of a state's half-width: the error of a step, its drift, and a substep's sag.
_AIMS = np.array([1e-4, 1e-3, 2e-2])
_USELESS = 0.25
_ROUNDS, _SPLIT_AT_ONCE, _WORTH_SPLITTING = 16, 48, 30.0
_PICARD_TRIES, _WIDENING = 8, 0.15
_SERIES_TERMS, _STEEPEST = 80, 25.0
# Above rounding, and so that a proof has room for the second prover's own bounds.
_ROOM = 1.25


class Enclosure(NamedTuple):
    """Each array has an entry for each state that flows."""

    substeps: int
    local: np.ndarray  # the error of one substep, if the disturbance is constant
    drift: np.ndarray  # what varying it adds by the end, against holding its mean
    sag: np.ndarray  # from the chord of a substep, at any time and with any disturbance
    whole_sag: np.ndarray  # from the chord of the whole step


class Flow:
    def __init__(
        self, rates: Program, flowing: Sequence[int], dt: Constant, box: np.ndarray, gusts: int
    ) -> None:
        """`box` has rows of low and high ends; its last `gusts` variables are disturbances."""
        self._rates, self._flowing, self._dt, self._box = rates, list(flowing), dt, box
        self._gusts = list(range(box.shape[1] - gusts, box.shape[1]))
        self._half, self._intervals = (box[1] - box[0]) / 2, Intervals(np, DOUBLE)

    def enclosure(self) -> Enclosure | None:
        """With the fewest substeps that meet the aims, or else that come near the best."""
        found = []
        with np.errstate(all="ignore"):
            for count in _SUBSTEPS:
                errors = self._refined(count)
                found.append((self._misses(errors, count)[[0, 2]].max(), count, errors[..., 0]))
                if found[-1][0] <= 1:
                    break
        best = max(min(miss for miss, *_ in found) * 2, 1)
        count, errors = next((count, errors) for miss, count, errors in found if miss <= best)
        local, drift, bend, wander = errors
        if (
            not (count * local + drift <= _USELESS * self._half[self._flowing]).all()
            or not np.isfinite(errors).all()
        ):
            return None
        sag = _ROOM * (bend / count**2 + wander)
        return Enclosure(count, _ROOM * local, _ROOM * drift, sag, _ROOM * (bend + wander + drift))

    def _misses(self, errors: np.ndarray, count: int) -> np.ndarray:
        """By aim and cell, how many times too large it is."""
        shares = (errors[:3] / self._half[self._flowing, None]).max(1)
        return shares * ([count, 1, count**-2] / _AIMS)[:, None]

    def _refined(self, count: int) -> np.ndarray:
        """The worst of each error, after halving the worst cells where that helps most."""
        cells = self._box[..., None]
        errors, records = self._errors(cells, count), []
        axes = sorted(self._rates.variables() - set(self._gusts))
        for _ in range(_ROUNDS if axes else 0):
            misses = self._misses(errors, count).max(0)
            records.append(worst := misses.max())
            stalled = len(records) > 4 and not worst < 0.8 * records[-5] and np.isfinite(worst)
            if worst <= 1 or stalled or (_WORTH_SPLITTING < worst < np.inf and len(records) > 3):
                break
            chosen = np.argsort(-misses, kind="stable")[: min((misses > 1).sum(), _SPLIT_AT_ONCE)]
            halves = cells[..., None, None, chosen] + np.zeros((len(axes), 2, 1))
            for place, axis in enumerate(axes):
                halves[1, axis, place, 0] = halves[0, axis, place, 1] = cells[:, axis, chosen].mean(
                    0
                )
            tried = self._errors(halves.reshape(*self._box.shape, -1), count)
            gains = (
                np.log(self._misses(tried, count).max(0).clip(1e-3, 1e30))
                .reshape(len(axes), 2, -1)
                .sum(1)
            )
            widths = np.ptp(cells[..., chosen], axis=0)[axes] / self._half[axes, None]
            best, each = (gains - 0.02 * np.log(widths)).argmin(0), np.arange(len(chosen))
            cells, errors = (
                np.concatenate(
                    [np.delete(old, chosen, -1), new[..., best, 0, each], new[..., best, 1, each]],
                    -1,
                )
                for old, new in (
                    (cells, halves),
                    (errors, tried.reshape(*tried.shape[:2], *halves.shape[2:])),
                )
            )
            if np.isinf(worst) and len(records) > 7:
                break
        return errors.max(-1, keepdims=True)

    def _errors(self, cells: np.ndarray, count: int) -> np.ndarray:
        """By state and cell: `local`, `drift`, dt^2/8 of the acceleration, and the drift midway."""
        intervals, x = self._intervals, [Interval(*side) for side in cells.swapaxes(0, 1)]
        step = (self._dt * Constant.of(1 / count)).coefficient()
        longest = step.value + step.error
        ever = intervals.constant(x[0], Coefficient(longest / 2, longest / 2 + step.error))
        local = bend = np.zeros((len(self._flowing), cells.shape[2]))
        tube = x
        for _ in range(count):
            around, rates = self._a_priori(x, ever)
            turning = self._series(around, 2)
            rough = longest**2 * np.array([a.high - a.low for a in turning])
            gaps = map(
                intervals.add,
                self._series(around, 5),
                map(intervals.negate, self._runge_kutta(x, ever)),
            )
            fine = longest**5 * _magnitudes(list(gaps))
            local = np.maximum(local, np.where(fine < rough, fine, rough))
            bend = np.maximum(bend, (count * longest) ** 2 / 4 * _magnitudes(turning))
            tube = [
                Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
                for a, b in zip(tube, around, strict=True)
            ]
            x = self._moved(x, [intervals.scale(rate, step) for rate in rates])
        drift, wander = self._drift(tube, count * longest)
        return np.nan_to_num(np.array([local, drift, bend, wander]), nan=np.inf, posinf=np.inf)

    def _moved(self, x: list[Interval], moves: Sequence[Interval]) -> list[Interval]:
        by_axis = dict(zip(self._flowing, moves, strict=True))
        return [self._intervals.add(a, by_axis[i]) if i in by_axis else a for i, a in enumerate(x)]

    def _a_priori(self, x: list[Interval], ever: Interval) -> tuple[list[Interval], list[Interval]]:
        """A box with `x + [0, h] f(box)` strictly inside, which so holds all solutions and all
        Runge-Kutta stages, and the rates on it. NaN where none is found."""
        intervals, moves = (
            self._intervals,
            [self._intervals.scale(ever, Coefficient(0.0))] * len(self._flowing),
        )
        found = np.zeros(len(ever.low), bool)
        for _ in range(_PICARD_TRIES):
            rates = self._rates.run(intervals, around := self._moved(x, moves))
            needed = [intervals.multiply(ever, rate) for rate in rates]
            found = np.all(
                [(a.low < b.low) & (b.high < a.high) for a, b in zip(moves, needed, strict=True)], 0
            )
            if found.all():
                break
            rooms = (
                _WIDENING * (b.high - b.low) + 1e-12 * self._half[i]
                for b, i in zip(needed, self._flowing, strict=True)
            )
            moves = [
                Interval(
                    np.where(found, a.low, b.low - room), np.where(found, a.high, b.high + room)
                )
                for a, b, room in zip(moves, needed, rooms, strict=True)
            ]
        unknown = np.where(found, 0.0, np.nan)
        return [Interval(a.low + unknown, a.high + unknown) for a in around], rates

    def _series(self, x: list[Interval], order: int) -> list[Interval]:
        """That Taylor coefficient of the solutions through x."""
        jets = Jets(self._intervals)
        series: list[Jet] = [[a] for a in x]
        for _ in range(order):
            rates = dict(zip(self._flowing, self._rates.run(jets, series), strict=True))
            series = [
                jets.integral(x[i], rates[i]) if i in rates else [*a, None]
                for i, a in enumerate(series)
            ]
        return [jets.term(series[i], order) for i in self._flowing]

    def _runge_kutta(self, x: list[Interval], ever: Interval) -> list[Interval]:
        """The fifth Taylor coefficient of a step in its length, about any length up to h."""
        jets, start = Jets(self._intervals), [[a, *[None] * 5] for a in x]
        length = [ever, self._intervals.constant(ever, Coefficient(1.0)), *[None] * 4]
        slope = total = self._rates.run(jets, start)
        for ahead, weight in ((0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            stage = list(start)
            for axis, rate in zip(self._flowing, slope, strict=True):
                stage[axis] = jets.add(
                    start[axis], jets.scale(jets.multiply(length, rate), Coefficient(ahead))
                )
            slope = self._rates.run(jets, stage)
            total = [
                jets.add(a, jets.scale(b, Coefficient(weight)))
                for a, b in zip(total, slope, strict=True)
            ]
        sixth = Constant.of(6).apply("reciprocal").coefficient()
        return [self._intervals.scale(jets.term(jets.multiply(length, a), 5), sixth) for a in total]

    def _drift(self, tube: list[Interval], dt: float) -> tuple[np.ndarray, np.ndarray]:
        intervals, count, varying = self._intervals, len(self._flowing), self._flowing + self._gusts
        if not self._rates.variables() & set(self._gusts):
            return (np.zeros((count, len(tube[0].low))),) * 2
        one, zero = (intervals.constant(tube[0], Coefficient(x)) for x in (1.0, 0.0))
        seeds = [Sloped(a, {i: one} if i in varying else {}) for i, a in enumerate(tube)]
        rows = [row.slopes for row in self._rates.run(Tangents(intervals, intervals.level), seeds)]
        low, high = np.array(
            [
                [[getattr(row.get(i, zero), end) for i in varying] for row in rows]
                for end in ("low", "high")
            ]
        )
        steep, reach = dt * np.maximum(-low, high)[:, :count], self._half[self._gusts, None]
        push, doubt = (
            dt * (part[:, count:] * reach).sum(1) / 2 for part in (np.abs(low + high), high - low)
        )
        total = term = (steep * push).sum(1) / 3 + doubt + 1e-12 * push
        for k in range(1, _SERIES_TERMS):  # of exp(steep), by Gronwall's lemma
            term = (steep * term).sum(1) / k
            total = total + term
        # In the norm of the half-widths each further term is under half the last.
        half = self._half[self._flowing, None]
        tame = ((steep * half).sum(1) / half).max(0) <= _STEEPEST
        total = np.where(tame, total + (term / half).max(0) * half, np.nan)
        return total, total + push / 2


def _magnitudes(intervals: Sequence[Interval]) -> np.ndarray:
    return np.array([np.maximum(-a.low, a.high) for a in intervals])
