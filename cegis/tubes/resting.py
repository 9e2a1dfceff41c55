"""Where the plant may yet go, once a tube has ended in a home that is placed at run time."""

from collections.abc import Sequence

import numpy as np

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.intervals import Interval, Intervals
from cegis.candidate.rest import Rest
from cegis.support.types import Tensor

FOR_EVER = 1e30  # steps
_SETTLED = 3e-3  # of the half-widths: a drift that is not worth waiting for


def settled_size(rest: Rest) -> float:
    """In a home that drifts, the `|matrix x|` below which little is left to gain."""
    return min(_SETTLED / float((rest.reach / rest.states.half).max()), 1.0)


def placed(
    rest: Rest, algebra: Algebra[Value], x: Sequence[Value], errors: np.ndarray
) -> list[Value]:
    """x as home sees it, when home is anchored where x is measured to be."""
    return [
        algebra.constant(a, Coefficient(float(rest.centre[axis]), float(errors[axis])))
        if axis in rest.free
        else a
        for axis, a in enumerate(x)
    ]


def beyond_reach(rest: Rest, intervals: Intervals, x: Interval) -> Tensor:
    """Below 0 only if these states, as home sees them, are within the box of home's proof."""
    centre, reach = (part[:, None].astype(x.low.dtype) for part in (rest.centre, rest.reach))
    away = intervals.absolute(intervals.add(x, intervals.given(-centre)))
    return intervals.highest(away.high - intervals.given(reach).low)


def region(rest: Rest, intervals: Intervals, anchors: Interval, size: Tensor) -> Interval:
    """Holds home at each of these anchors, whose rows count only for the free states. A home that
    drifts is scaled by `size`."""
    xp, dtype = intervals.xp, anchors.low.dtype
    centre, reach = (part[:, None].astype(dtype) for part in (rest.centre, rest.reach))
    # The ends of home's box are decimals that are within a rounding of these numbers.
    reach = intervals.given(size * reach).high + 8 * intervals.precision.unit * (
        abs(centre) + reach
    )
    low, high = (xp.where(rest.is_free[:, None], end, centre) for end in anchors)
    return intervals.outward(low - reach, high + reach)
