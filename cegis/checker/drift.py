"""The claims of a `cone`: under its gain the plant slows down, and drifts a bounded way.

Let z be the states that are not free, u the inputs, y = (z, u), and N = |M z|. Where y = 0 nothing
moves, so by the mean value theorem each rate, and each change by `next`, is S y with S within the
slopes' ranges on the box |y| <= Y. What follows is linear in y, so it scales with N <= 1.

1. On the ellipsoid, |y| <= E. If E + dt |S| Y < Y, the flow and each Runge-Kutta stage stay
   in the box.
2. The terms of degree k of a step are a weighted mean of products of k such matrices, times
   dt^k / k!. So `sum (dt [S])^k / k!` holds the step's matrix, and N falls by a factor rho.
3. At any time of a step, a free state has moved by `dt |S| Y` at most. If that is within
   `(1 - rho) reach`, its distance from any place plus `reach N` never grows.
"""

from collections.abc import Sequence
from math import factorial

from flint import arb, arb_mat, fmpq

from .algebraic import finite
from .budget import REGION_BITS, precision
from .faces import slope_of
from .intervals import Interval, enclose, exactly
from .rest import Rest
from .system import System

ORDERS = {"euler": 1, "rk4": 4, "exact": 16}
GAIN_ROUNDING = 2.0**-16  # Each product of a gain and a state may be off by this share.
BISECTIONS = 60
Rows = list[list[arb]]


def doubt(rest: Rest) -> str:
    """What is not shown. If this is empty, the claims hold."""
    with precision(REGION_BITS):
        try:
            return _doubt(rest, rest.system)
        except (ZeroDivisionError, OverflowError):
            return "the cone's matrix is singular, or a bound is too large"


def _doubt(rest: Rest, system: System) -> str:
    states, inputs = len(system.states.ends), len(system.inputs.ends)
    slow = [axis for axis in range(states) if axis not in rest.free]
    y = slow + list(range(len(system.ends) - inputs, len(system.ends)))
    controller, rows = rest.document.get("controller") or {}, rest.document["barrier"]["matrix"]
    if inputs and (controller.get("kind") != "linear" or controller.get("network")):
        return "the controller is not a plain gain"
    matrix, gain = (
        [list(map(finite, row)) for row in m] for m in (rows, controller.get("gain", ()))
    )
    zeros = [row[i] for row in matrix + gain for i in rest.free] + [rest.centre[i] for i in slow]
    if not all(x.is_zero() for x in [*zeros, *map(finite, controller.get("offset", ()))]):
        return "the cone and its gain must ignore the free states, and be about 0 in the others"
    if len(matrix) != max(len(slow), 1) or system.errors.keys() & set(slow):
        return "the cone's matrix is not square, or a state that it reads is measured with an error"

    gain = [[x * arb(1, GAIN_ROUNDING) for x in row] for row in gain]
    weights = _matrix([[row[i] for i in slow] for row in matrix[: len(slow)]], len(slow))
    units = [[arb(i == j) for j in slow] for i in slow]
    lift = _matrix(units + [[row[i] for i in slow] for row in gain], len(slow)) * weights.inv()
    start = [sum((x * x for x in row), arb(0)).abs_upper().sqrt().upper() for row in _rows(lift)]
    box = [rest.reach[i] for i in slow] + start[len(slow) :]
    sides = [enclose(arb(0, size)) for size in box]
    highest = (
        (
            sum((abs(a) * x.high for a, x in zip(row, sides[len(slow) :], strict=True)), fmpq(0)),
            limit,
        )
        for row, limit in system.input_constraints
    )
    if not system.inputs.contain(sides[len(slow) :]) or any(x > limit.low for x, limit in highest):
        return "the gain may saturate in home"

    # Within a step, an angle flows on beyond its range.
    anywhere = [
        enclose(x.ball() + arb(0, r)) for x, r in zip(system.states.outer, rest.reach, strict=True)
    ]
    anywhere += system.disturbances.outer + system.inputs.outer
    if system.actuator and not _is_spared(system, _with(anywhere, y, sides)):
        return "the actuator may change the gain's command in home"
    equations = [(system.rates | system.updates)[axis] for axis in range(states)]
    if not _stands_still(rest, equations, _with(anywhere, y, [exactly(0.0)] * len(y))):
        return "the plant is not shown to stand still where its inputs and the other states are 0"
    if (slopes := _slopes(system, equations, y, _with(anywhere, y, sides))) is None:
        return "the dynamics may be undefined in home, or have no slope there"
    dt = system.value(system.dt).ball() if system.rates else arb(1)
    slopes = [[x * dt if i in system.rates else x for x in row] for i, row in enumerate(slopes)]
    moves = [
        sum((abs(x) * size for x, size in zip(row, box, strict=True)), arb(0)) for row in slopes
    ]
    if not all(
        e + moves[i] * (i in system.rates) < rest.reach[i]
        for i, e in zip(slow, start, strict=False)
    ):
        return "a step may leave the cone's reach"

    # During the flow the inputs are held, and so are the states that have a `next`.
    flow = _matrix([slopes[i] if i in system.rates else [arb(0)] * len(y) for i in y], len(y))
    order = ORDERS[system.problem["dynamics"].get("integrator") or "rk4"]
    total = term = _matrix([[arb(i == j) for j in y] for i in y], len(y))
    for k in range(1, order + 1):
        term = term * flow / k
        total += term
    step = [
        row if i in system.rates else slopes[i] for i, row in zip(slow, _rows(total), strict=False)
    ]
    rho = _norm(weights * _matrix(step, len(y)) * lift)
    if system.exact:  # As dt |S| Y <= Y, each later term takes y to within Y / k!.
        sizes = (abs(x) * size for row in _rows(weights) for x, size in zip(row, box, strict=False))
        rho += sum(sizes, arb(0)) * 2 / factorial(order + 1)
    if not rho < 1:
        return "the plant is not shown to slow down in home"
    return (
        ""
        if all(moves[i] <= (1 - rho) * rest.reach[i] for i in rest.free)
        else "a free state may drift beyond its reach"
    )


def _is_spared(system: System, box: list[Interval]) -> bool:
    """Whether the actuator passes on every command in this box of all variables."""
    assert system.actuator
    states, commands = box[: len(system.states.ends)], box[-len(system.inputs.ends) :]
    balls = arb_mat([[side.ball()] for side in states + commands])

    def highest(rows: list[list[fmpq]]) -> list[arb]:
        return (arb_mat([list(map(arb, row)) for row in rows]) * balls).entries()

    return not system.values and system.actuator.spares(highest, states, commands)


def _matrix(rows: Rows, columns: int) -> arb_mat:
    return arb_mat(len(rows), columns, [x for row in rows for x in row])


def _rows(matrix: arb_mat) -> Rows:
    return [[matrix[i, j] for j in range(matrix.ncols())] for i in range(matrix.nrows())]


def _with(box: Sequence[Interval], places: list[int], sides: list[Interval]) -> list[Interval]:
    return list((dict(enumerate(box)) | dict(zip(places, sides, strict=True))).values())


def _stands_still(rest: Rest, equations: list[int], box: list[Interval]) -> bool:
    """A node whose exact range is one number is replaced by it. Adding 0 then leaves no node."""
    graph = rest.system.graph
    nodes = graph.needed_by(equations)
    ranges, copies = graph.ranges(nodes, box), dict[int, int]()
    for node in nodes:
        if not isinstance(value := ranges[node], Interval):
            return False
        if value.low == value.high:
            copies[node] = graph.number(value.low)
        elif node in graph.operations:
            operation, arguments = graph.operations[node]
            copies[node] = graph.apply(operation, *(copies.get(a, a) for a in arguments))
    return all(
        copies.get(node, node)
        == (axis if axis in rest.free and axis in rest.system.updates else graph.number(0))
        for axis, node in enumerate(equations)
    )


def _slopes(system: System, equations: list[int], y: list[int], box: list[Interval]) -> Rows | None:
    graph = system.graph
    nodes = [[node, *(slope_of(graph, node, variable) for variable in y)] for node in equations]
    ranges = graph.ranges(graph.needed_by(node for row in nodes for node in row), box)
    balls = [[x.ball() for node in row if isinstance(x := ranges[node], Interval)] for row in nodes]
    return [row[1:] for row in balls] if all(len(row) == 1 + len(y) for row in balls) else None


def _norm(matrix: arb_mat) -> arb:
    """At least the spectral norm of each matrix within it, unless that may be above 1."""
    middle = matrix.mid()
    square, low, high = _rows(middle.transpose() * middle), 0.0, 1.0
    for _ in range(BISECTIONS):
        trial = (low + high) / 2
        low, high = (low, trial) if _is_above(arb(trial) ** 2, square) else (trial, high)
    return high + sum((x.rad() ** 2 for x in matrix.entries()), arb(0)).abs_upper().sqrt()


def _is_above(number: arb, square: Rows) -> bool:
    """Whether `number I - square` is positive definite: every pivot of its elimination is."""
    rows = [[number * (i == j) - x for j, x in enumerate(row)] for i, row in enumerate(square)]
    while rows:
        (pivot, *first), *others = rows
        if not pivot > 0:
            return False
        rows = [
            [x - lead * a / pivot for x, a in zip(row, first, strict=True)] for lead, *row in others
        ]
    return True
