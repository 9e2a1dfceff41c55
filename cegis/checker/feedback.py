"""Shows that linear feedback does not saturate on S, so that it is the input there."""

from collections.abc import Callable, Sequence

from flint import arb, arb_mat, fmpq

from .certificate import Certificate
from .gains import Linear
from .intervals import Interval, enclose
from .network import Network
from .system import System


def signed_units(count: int) -> list[list[int]]:
    return [[sign * (i == j) for j in range(count)] for sign in (-1, 1) for i in range(count)]


def between(highest: Sequence[arb]) -> list[Interval]:
    """From bounds on each -x and then on each x."""
    count = len(highest) // 2
    return [
        Interval(-enclose(highest[i]).high, enclose(highest[count + i]).high) for i in range(count)
    ]


def with_sags(system: System, box: Sequence[Interval]) -> list[Interval]:
    """Holds the true solution during a step, if the box holds both of the step's ends."""
    sags = system.exact.sags if system.exact else [fmpq(0)] * len(box)
    return [Interval(x.low - sag, x.high + sag) for x, sag in zip(box, sags, strict=True)]


def measurement_effect(system: System, rows: arb_mat) -> list[arb]:
    """The most that the measurement errors add to each row times x."""
    sizes = system.errors.items()
    return [sum((abs(row[i]) * size.ball() for i, size in sizes), arb(0)) for row in rows.tolist()]


def unsaturated(
    certificate: Certificate, support: Callable[[arb_mat], list[arb]]
) -> tuple[Network, list[Interval]] | None:
    """The feedback and a box that holds it on S. `support` bounds each row times x there.

    For each face `a . u <= b`, `a . (K (x + e) + k) <= support(a K) + |a K| . |e| + a . k`. If that
    is at most b, the feedback is allowed, and so is its own projection.
    """
    system = certificate.system
    if (
        not certificate.has_inputs
        or not isinstance(cost := certificate.cost, Linear)
        or cost.network
        or not certificate.controller.is_polytope
        or system.errors.keys() & set(system.periodic)  # a misread angle may wrap
    ):
        return None
    gain, offset, _ = cost.feedback.layers[0]
    (count, states), actuator = (gain.nrows(), gain.ncols()), system.actuator

    def highest(rows: Sequence[Sequence[fmpq | int]]) -> list[arb]:
        """Of each row times the measured state and the feedback."""
        on_inputs = arb_mat([list(map(arb, row[states:])) for row in rows])
        whole = arb_mat([list(map(arb, row[:states])) for row in rows]) + on_inputs * gain
        parts = support(whole), (on_inputs * offset).entries(), measurement_effect(system, whole)
        return [a + b + c for a, b, c in zip(*parts, strict=True)]

    rows: list[list] = signed_units(count) + [row for row, _ in system.input_constraints]
    found = highest([[0] * states + row for row in rows])
    if not all(abs(value) < 1e300 for value in found):
        return None
    inputs, limits = (
        between(found[: 2 * count]),
        zip(found[2 * count :], system.input_constraints, strict=True),
    )
    if not all(x <= arb(b.low) for x, (_, b) in limits):
        return None
    if actuator is None:
        return (cost.feedback, inputs) if system.inputs.contain(inputs) else None
    # With a diagonal Q a discrete input is clipped alone. A command up to half a gap beyond its
    # range is then still that near to its value.
    is_diagonal = not any(cost.matrix[i][j] for i in range(count) for j in range(count) if i != j)
    places = zip(inputs, actuator.half_gaps, system.inputs.inner, strict=True)
    if not all(
        a - g * is_diagonal <= v.low and v.high <= b + g * is_diagonal for v, g, (a, b) in places
    ):
        return None
    seen = highest([row + [0] * count for row in signed_units(states)])
    if not (all(abs(x) < 1e300 for x in seen) and actuator.spares(highest, between(seen), inputs)):
        return None
    ranges = zip(inputs, actuator.half_gaps, system.inputs.outer, strict=True)
    return cost.feedback, [whole if gap else v for v, gap, whole in ranges]
