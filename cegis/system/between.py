"""How near a true solution comes to harm between two samples. `assume` excuses none of it."""

import itertools
from collections.abc import Sequence
from functools import reduce

from cegis.arithmetic.algebra import Algebra, Floats
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.support.types import ArrayModule, Tensor
from cegis.system.model import Model

Path = Sequence[Sequence[Tensor]]


def hazard_margin(model: Model, algebra: Algebra[Interval], x: Sequence[Interval]) -> Interval:
    """Its low end is above 0 only if no state of this box is unsafe, once it is wrapped.

    Wrapped as one interval, an angle across its seam would cover the whole period. So the states
    that are in their last turn are judged apart from the others, and each part is cut to the range.
    """
    choices = [[side] for side in x]
    for axis in set(model.periodic) & model.hazard.variables():
        first, last = model.turns(algebra, axis, x[axis])
        earlier = algebra.maximum(Interval(first, first), Interval(first, last - 1))
        low, high = (algebra.constant(x[axis], e.coefficient()) for e in model.states.ends[axis])
        parts = (
            model.turned_back(algebra, axis, x[axis], t) for t in (earlier, Interval(last, last))
        )
        choices[axis] = [algebra.minimum(algebra.maximum(part, low), high) for part in parts]
    margins = (model.hazard.run(algebra, box)[0] for box in itertools.product(*choices))
    return reduce(algebra.either, margins)


def simulated_harm(xp: ArrayModule, model: Model, path: Path) -> Tensor:
    """Above 0 where the flow along a step's path seems to be unsafe or to leave the box."""
    floats = Floats(xp)
    pieces = zip(*model.dynamics.chords(floats, path, 4), strict=True)
    x = xp.stack([xp.stack(rows) for rows in pieces])
    return _harm(xp, model, x, x, model.hazard.run(floats, model.wrapped(floats, x))[0])


def enclosed_harm(xp: ArrayModule, model: Model, path: Path) -> Tensor:
    """The same for the boxes that a proof puts around the flow, however small its cell."""
    intervals, errors = Intervals(xp, DOUBLE), model.dynamics.gathered_errors(len(model.states))
    pieces = model.dynamics.chords(intervals, [[Interval(a, a) for a in point] for point in path])
    sides = [intervals.joined(rows) for rows in zip(*pieces, strict=True)]
    x = [Interval(a.low - e, a.high + e) for a, e in zip(sides, errors.tolist(), strict=True)]
    return _harm(xp, model, *intervals.joined(x), hazard_margin(model, intervals, x).low)


def _harm(xp: ArrayModule, model: Model, low: Tensor, high: Tensor, margin: Tensor) -> Tensor:
    """Of boxes by state, piece and point, with the margin of `unsafe` on each."""
    (floor, top), half = model.passage[..., None, None], model.states.half[:, None, None]
    outside = (xp.maximum(xp.maximum(high - top, floor - low), -half) / half).max(0)
    return xp.fmax(outside, -margin).max(0)
