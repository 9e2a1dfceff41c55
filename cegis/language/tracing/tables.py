"""`jnp.interp` with each of its options, around the `interp` of problem files, which is level
beyond its table."""

from collections.abc import Callable, Sequence

import numpy as np

from cegis.language.tracing.entries import Unsupported, as_one, is_symbolic
from cegis.language.tracing.library import EXTRAPOLATE, GIVEN


def interpolated(
    each: Callable[..., np.ndarray],
    options: Sequence[str | None],
    operands: Sequence[np.ndarray],
    precision: type[np.floating],
) -> np.ndarray:
    """`each` applies one of `forms` to the entries of arrays."""
    x, places, values, *further = operands
    left, right, period = (further.pop(0) if option == GIVEN else None for option in options)
    if period is not None:
        if is_symbolic(period) or is_symbolic(places):
            raise Unsupported("`interp` with a period or points that depend on the state")
        period = np.asarray(abs(period))
        order = np.argsort(places := places % period)
        places, values = places[order], values[np.r_[order[-1], order, order[0]]]
        places = np.r_[places[-1] - period, places, places[0] + period]
        x = each("remainder", x, period)
    known = all(isinstance(place, int | float) for place in places.tolist())
    # Between points as close as this, JAX steps where it should slope.
    if not (known and (np.diff(places.astype(float)) > np.spacing(np.finfo(precision).eps)).all()):
        raise Unsupported("`interp` with points that are not constants that rise")
    result = each("_interp", x, as_one(places), as_one(values))
    if period is not None:
        return result
    for option, given, end, inner, beyond, part in (
        (options[0], left, 0, 1, "lt", "min"),
        (options[1], right, -1, -2, "gt", "max"),
    ):
        if given is not None:
            result = each("choose", each(beyond, x, places[end, ...]), result, given)
        elif option == EXTRAPOLATE and len(places) > 1:
            rise, run = (each("sub", row[end, ...], row[inner, ...]) for row in (values, places))
            excess = each(part, each("sub", x, places[end, ...]), np.asarray(0.0))
            result = each("add", result, each("mul", each("div", rise, run), excess))
    return result
