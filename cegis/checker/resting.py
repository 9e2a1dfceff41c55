"""The proof of a certificate whose home is placed at run time, and where its tubes may end."""

from collections.abc import Callable, Iterator, Sequence

from flint import arb

from .certificate import load, serialise
from .closed_loop import Truth
from .document import Document
from .extensions import extension
from .plans import Plan, plans
from .rest import Rest
from .search import Finding
from .taylor import M
from .tubes import Tube

SIZES = [arb(4) ** -k for k in range(7)]  # by which a cone is scaled; each is exact


def home_finding(
    document: Document, in_batches: bool, attempt: Callable[[list[Plan]], Finding]
) -> Finding:
    """Of the claim that home keeps within its reach, wherever it is placed."""
    backup = load(serialise(document)).backup
    assert backup and backup.rest
    if backup.rest.drifts:
        doubt = extension("drift:doubt")(backup.rest)
        return Finding("inconclusive", f"No proof: {doubt}.") if doubt else Finding("certified", "")
    try:
        ways = plans(backup.rest.in_its_box(), in_batches)
    except ValueError as error:
        return Finding("inconclusive", f"No proof: {error}.")
    return attempt(ways)


def has_arrived(tube: Tube[M, Truth], rest: Rest, state: Sequence[M], free: Sequence[M]) -> Truth:
    """Every state is in home, placed where that state is, and all that can follow is allowed.

    `state` is wrapped, and `free` is not. A cone is tried at several sizes, as it scales.
    """
    errors = {axis: size.ball() for axis, size in tube.system.errors.items() if axis in rest.free}
    if not rest.drifts:  # It is anchored where the state is measured to be.
        assert rest.barrier
        seen = [
            x.like(rest.centre[i] + arb(0, errors.get(i, 0))) if i in rest.free else x
            for i, x in enumerate(state)
        ]
        if not tube.is_any(is_home := tube.is_home(seen, rest.barrier)):
            return is_home
        inside = tube.are_at_most_zero(_beyond(rest, list(map(tube.hull, seen))))
        reach = [size + errors.get(i, 0) for i, size in enumerate(rest.reach)]
        return is_home & inside & _is_allowed(tube, rest, free, reach)  # type: ignore[operator]
    arrived = tube.are_at_most_zero([tube.hull(state[0]).like(arb(1))])  # true of none
    for size in SIZES:
        is_home = tube.is_home([x.scale(1 / size) for x in state], tube.certificate.barrier)
        if not tube.is_any(is_home > arrived):  # type: ignore[operator]
            break
        arrived |= is_home & _is_allowed(tube, rest, free, [size * x for x in rest.reach])  # type: ignore[operator]
    return arrived


def _beyond(rest: Rest, seen: Sequence[M]) -> Iterator[M]:
    for x, centre, reach in zip(seen, rest.centre, rest.reach, strict=True):
        yield x.shift(-centre - reach)
        yield (-x).shift(centre - reach)


def _is_allowed(tube: Tube[M, Truth], rest: Rest, free: Sequence[M], reach: list[arb]) -> Truth:
    """The box of home about these states is within the limits, and nowhere unsafe."""
    system = tube.system
    box = [
        (x if axis in rest.free else x.like(rest.centre[axis])).shift(arb(0, reach[axis]))
        for axis, x in enumerate(map(tube.hull, free))
    ]
    closed = system.exact.closed_seams if system.exact else []
    beyond = [
        side
        for axis, (x, (low, high)) in enumerate(zip(box, system.states.inner, strict=True))
        if axis not in system.periodic or axis in closed
        for side in (x.shift(-arb(high)), (-x).shift(arb(low)))
    ]
    if (wrapped := system.wrapping(box)) is None:
        return tube.are_at_most_zero([box[0].like(arb(1))])
    name = "unsafe at any time" if system.exact else "unsafe"
    is_clear = tube.is_clear(name, tube.within(wrapped, system.states.outer), box)
    return tube.are_at_most_zero(beyond) & is_clear  # type: ignore[operator]
