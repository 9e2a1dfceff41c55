"""Proves a home that drifts: under `u = K x`, the plant slows down and moves a bounded way.

Write p for the free states, z for the others, y for (z, u), and N for `|M z|`. Nothing moves
where y = 0, whatever p and the disturbances are. So by the mean value theorem every rate, and
every change that `next` makes, is `S y` for a matrix S within its slopes' bounds on the box
`|y| <= Y`. All that follows is linear in y, and so holds at every N <= 1 with each bound times N.

    start       |y| <= E on the ellipsoid
    stay        E + dt |S| Y < Y, so the flow and every Runge-Kutta stage stay in the box
    slow down   a step multiplies y by a matrix in `sum (dt [S])^k / k!`, and so N by rho at most
    drift       in a step p moves by `dt |S| Y` at most, which is within `(1 - rho) reach`

Hence `|p - p0| + reach N` never grows. docs/rooms.md has the derivation.
"""

import math
from collections.abc import Sequence

import numpy as np
from flint import fmpq_mat

from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.arithmetic.program import Program
from cegis.arithmetic.rationals import fractions, rational_matrix
from cegis.arithmetic.tangents import Sloped, Tangents
from cegis.candidate.candidate import Candidate
from cegis.candidate.cone import Cone
from cegis.candidate.linear import LinearController
from cegis.system.dynamics import Dynamics
from cegis.system.model import Model
from cegis.system.standstill import rests_at_zero

GAIN_ROUNDING = 2.0**-16  # of `|K| |z|`: an input may be off by this, as in single precision
_ORDERS = {"euler": 1, "rk4": 4, "exact": 12, "next": 0}
_TAIL = 2 / math.factorial(13)  # above the sum of 1 / k! beyond the order for `exact`
_UP = 1 + 1e-12  # above the rounding of a sum of a few hundred terms that are not negative

Ball = tuple[np.ndarray, np.ndarray]  # matrices of middles and of radii


def is_proven(model: Model, exact: Dynamics, home: Candidate) -> bool:
    cone, gain, box = home.barrier, home.controller, model.states
    assert isinstance(cone, Cone)
    if gain is not None and not (
        isinstance(gain, LinearController)
        and gain.network is None
        and not (gain.offset.any() or gain.gain[:, list(cone.free)].any())
    ):
        return False
    return (
        not (model.actuator and model.actuator.named & set(cone.free))
        and all(axis in cone.free for axis, _ in model.errors)
        and bool((np.abs(cone.centre - box.middle) + cone.reach < box.half / _UP).all())  # no wrap
        and rests_at_zero(exact, model.plant_variables, cone.free)
        and bool((needed_reach(model, home) < cone.reach).all())
    )


def needed_reach(model: Model, home: Candidate) -> np.ndarray:
    """What the cone's reach must exceed, by bounds on the box of that reach. NaN if none does."""
    cone, count, dynamics = home.barrier, len(model.states), model.dynamics
    assert isinstance(cone, Cone)
    slow = [axis for axis in range(count) if axis not in cone.free]
    y, unproven = slow + list(model.plant_variables.places("input")), np.full(count, np.nan)
    gain = getattr(home.controller, "gain", np.zeros((0, count)))[:, slow]
    matrix = cone.matrix[: len(slow), slow]
    if len(cone.matrix) != max(len(slow), 1) or (frame := _inverse(matrix)) is None:
        return unproven
    # y = lift s for some |s| = N, give or take the input's rounding.
    lift = _product(_exactly(np.vstack([np.eye(len(slow)), gain])), frame)
    start = np.linalg.norm(_sizes(lift), axis=1) * _UP
    rounding = np.append(np.zeros(len(slow)), GAIN_ROUNDING * np.abs(gain) @ start[: len(slow)])
    start = (start + rounding) * _UP
    start[len(slow) :] *= gain.any(1)  # an input with no gain is exactly 0, which may be its limit
    box = np.append(cone.reach[slow], start[len(slow) :])
    rows = np.array(model.input_set.rows, float).reshape(len(model.input_set.rows), len(gain))
    limits = np.array([limit.below() for limit in model.input_set.limits])
    if not (np.abs(rows) @ box[len(slow) :] * _UP <= limits).all():
        return unproven
    sizes = np.append(cone.reach, box[len(slow) :])  # no limit names a free state
    if model.actuator and not (
        np.isfinite(sizes).all() and model.actuator.spares(np.outer([-1, 1], sizes))
    ):
        return unproven

    flows = np.isin(np.arange(count), dynamics.flowing)[:, None]
    rates, updates = (
        _slopes(model, cone, part, y, box) for part in (dynamics.rates, dynamics.updates)
    )
    middle, radius = (
        np.array(dynamics.merged(count, a, b)) for a, b in zip(rates, updates, strict=True)
    )
    dt = dynamics.dt.coefficient()
    times = np.where(flows, dt.value, 1.0)
    moves = (
        times * middle,
        (times * radius + (dt.error + 1e-15 * times) * (abs(middle) + radius)) * _UP,
    )
    moved = _sizes(moves) @ box * _UP
    needed = np.where(flows[:, 0], moved, 0.0)
    needed[slow] = (needed[slow] + start[: len(slow)]) * _UP

    # During the flow, the inputs and the states that have a `next` are held.
    held = np.zeros((len(gain), len(y)))
    square = tuple(np.vstack([(part * flows)[slow], held]) for part in moves)
    total = _series((square[0], square[1]), _ORDERS[dynamics.integrator])
    step = [
        np.where(flows[slow], a[: len(slow)], b[slow]) for a, b in zip(total, moves, strict=True)
    ]
    weighted = _product(_exactly(matrix), (step[0], step[1]))
    rho = _norm(_product(weighted, lift)) + np.linalg.norm(_sizes(weighted) @ rounding)
    # As dt |S| Y <= Y, the k-th term of the series takes y to within Y / k!.
    rho += dynamics.is_continuous * _TAIL * np.linalg.norm(np.abs(matrix) @ cone.reach[slow])
    if not rho * _UP < 1 - 1e-9:
        return unproven
    needed[list(cone.free)] = moved[list(cone.free)] / (1 - rho * _UP) * (1 + 1e-6)
    return needed


def _slopes(
    model: Model, cone: Cone, program: Program | None, y: Sequence[int], box: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Middles and radii of each output's slopes in y. NaN unless it is defined and has them."""
    intervals, (low, high) = Intervals(np, DOUBLE), model.plant_variables.box.outer.copy()
    free = list(cone.free)
    # An angle is wrapped only after a step, so within one a free state may pass its range.
    low[free], high[free] = intervals.outward(
        low[free] - cone.reach[free], high[free] + cone.reach[free]
    )
    low[y], high[y] = -box, box
    one = Interval(np.ones(1), np.ones(1))
    variables = [
        Sloped(Interval(low[[i]], high[[i]]), {i: one} if i in y else {}) for i in range(len(low))
    ]
    middles, radii = [], []
    with np.errstate(all="ignore"):
        for value, slopes in (
            program.run(Tangents(intervals, intervals.level), variables) if program else ()
        ):
            balls = [np.ravel(intervals.ball(slopes[i])) if i in slopes else (0, 0) for i in y]
            middle, radius = np.array(balls, float).reshape(len(y), 2).T
            middles.append(middle)
            radii.append(radius + 0.0 * (value.high - value.low))
    return middles, radii


def _exactly(matrix: np.ndarray) -> Ball:
    return matrix, 0 * matrix


def _sizes(a: Ball) -> np.ndarray:
    return (abs(a[0]) + a[1]) * _UP


def _product(a: Ball, b: Ball) -> Ball:
    radius = abs(a[0]) @ b[1] + a[1] @ _sizes(b) + (_UP - 1) * abs(a[0]) @ abs(b[0])
    return a[0] @ b[0], radius * _UP + DOUBLE.tiny


def _series(a: Ball, order: int) -> Ball:
    """Each term of a step is a weighted mean of products of k matrices from a, over k!."""
    total = term = _exactly(np.eye(len(a[0])))
    for k in range(1, order + 1):
        term = _product(term, (a[0] / k, (a[1] + (_UP - 1) * abs(a[0])) / k * _UP))
        total = total[0] + term[0], total[1] + term[1] + (_UP - 1) * (_sizes(total) + _sizes(term))
    return total


def _inverse(matrix: np.ndarray) -> Ball | None:
    exact = rational_matrix(matrix.tolist(), len(matrix))
    if not exact.det():
        return None
    rounded = np.array(fractions(exact.inv()), float).reshape(matrix.shape)
    return rounded, 2.0**-52 * abs(rounded) + DOUBLE.tiny


def _norm(a: Ball) -> float:
    """At least the spectral norm of each of its matrices. Floats guess that of the middle C, and
    Sylvester's criterion confirms in fractions that `guess^2 I - C'C` is positive definite."""
    if not np.isfinite(_sizes(a)).all():
        return math.nan
    if not (size := len(a[0])):
        return 0.0
    guess = float(np.linalg.norm(a[0], 2)) * (1 + 1e-9) + 1e-9
    middle, scale = (rational_matrix(m.tolist(), size) for m in (a[0], guess * np.eye(size)))
    rows = (scale * scale - middle.transpose() * middle).tolist()
    minors = (fmpq_mat([row[:k] for row in rows[:k]]).det() for k in range(1, size + 1))
    return (guess + float(np.linalg.norm(a[1]))) * _UP if all(m > 0 for m in minors) else math.nan
