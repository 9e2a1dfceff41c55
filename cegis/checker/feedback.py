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
    units = signed_units(gain.nrows())
    rows = arb_mat(units + [list(map(arb, row)) for row, _ in system.input_constraints])
    highest = list(map(arb.__add__, support(rows * gain), (rows * offset).entries()))
    highest = list(map(arb.__add__, highest, measurement_effect(system, rows * gain)))
    if not all(abs(value) < 1e300 for value in highest):
        return None
    inputs = between(highest[: len(units)])
    limits = zip(highest[len(units) :], system.input_constraints, strict=True)
    allowed = system.inputs.contain(inputs) and all(x <= arb(b.low) for x, (_, b) in limits)
    return (cost.feedback, inputs) if allowed else None
