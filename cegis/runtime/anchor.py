"""Finds where to anchor home, so that it holds a slow state and is clear of all harm."""

from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import Interval
from cegis.candidate.quadratic import Quadratic
from cegis.candidate.rest import Rest
from cegis.support.types import Tensor
from cegis.system.closed_loop import ClosedLoop
from cegis.tubes.resting import FOR_EVER, beyond_reach, region
from cegis.tubes.tube import Tubes

_PULLS = 0.95, 0.5, 0.0  # of the way to the furthest anchor that still holds the state
_ROOMY = 3.0  # times home's reach


@dataclass(frozen=True, eq=False)
class Anchors:
    """Arrays have a column for each state. An anchor is a state whose free entries count."""

    tubes: Tubes
    rest: Rest

    def offset(self, x: Tensor, anchor: Tensor) -> Tensor:
        """From the anchor to x, in the free states. An angle takes the shorter way."""
        xp, model, rows = self.tubes.xp, self.tubes.model, list(x - anchor)
        for axis in model.periodic:
            period = 2 * float(model.states.half[axis])
            rows[axis] = rows[axis] - period * xp.floor(rows[axis] / period + 0.5)
        return xp.where(self.rest.is_free[:, None], xp.stack(rows), 0.0)

    def seen(self, x: Tensor, anchor: Tensor) -> Tensor:
        """x as the stored home sees it."""
        centre = self.rest.centre[:, None].astype(x.dtype)
        return self.tubes.xp.where(self.rest.is_free[:, None], centre + self.offset(x, anchor), x)

    def control(self, x: Tensor, anchor: Tensor) -> Tensor:
        loop, xp = ClosedLoop(self.tubes.model, self.rest.home.controller), self.tubes.xp
        return xp.asarray(loop.control(Floats(xp), list(self.seen(x, anchor)))).astype(x.dtype)

    def _excess(self, anchor: Tensor, size: float) -> Tensor:
        whole = region(self.rest, self.tubes.intervals, Interval(anchor, anchor), size)
        if size > 1:  # only the free states need more room
            own = region(self.rest, self.tubes.intervals, Interval(anchor, anchor), 1.0)
            whole = Interval(
                *(
                    self.tubes.xp.where(self.rest.is_free[:, None], *e)
                    for e in zip(whole, own, strict=True)
                )
            )
        return self.tubes.excess(whole, self.tubes.model.passage, 0.0, FOR_EVER)

    def is_roomy(self, anchor: Tensor) -> Tensor:
        return self._excess(anchor, _ROOMY) < 0

    def holds(self, x: Tensor, anchor: Tensor) -> Tensor:
        """Whether every state that this wrapped measurement may stand for is in home at this
        anchor, and home is clear there."""
        tubes, on, model = self.tubes, self.tubes.intervals, self.tubes.model
        # `seen` makes a few roundings of these magnitudes, and x may have been rounded once.
        sizes = abs(x) + self.rest.is_free[:, None] * (abs(anchor) + abs(self.rest.centre[:, None]))
        errors = (model.error_sizes[:, None] + 16 * on.precision.unit * sizes).astype(x.dtype)
        box = on.add(on.given(self.seen(x, anchor)), on.outward(-errors, errors))
        rows = [box.take(axis) for axis in range(len(x))]
        height = on.largest(self.rest.home.barrier.pieces(on, rows))
        is_in = (height.high < tubes.recovery.level) & (beyond_reach(self.rest, on, box) < 0)
        return is_in & (height.low <= height.high) & (self._excess(anchor, 1.0) < 0)

    def searched(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """An anchor, and whether it `holds`. Near harm it is one that pulls the plant away."""
        if not self.rest.free:
            return x, self.holds(x, x)
        xp, barrier, free = self.tubes.xp, self.rest.home.barrier, list(self.rest.free)
        assert isinstance(barrier, Quadratic)
        # The anchors that hold x form an ellipsoid, about the one that makes h least.
        along, units = barrier.matrix[:, free], np.eye(len(x))[:, free]
        shape = units @ np.linalg.pinv(along.T @ along) @ units.T
        lean = (shape @ barrier.matrix.T @ barrier.matrix).astype(x.dtype)
        middle = x + lean @ (self.seen(x, x) - barrier.centre[:, None].astype(x.dtype))
        spare = self.tubes.recovery.level - self.rest.home.height(xp, self.seen(x, middle))

        def each(function: Tensor, anchors: Tensor) -> Tensor:
            """Of anchors by state, trial and column."""
            count = anchors.shape[1]
            return function(xp.tile(x, count), anchors.reshape(len(x), -1)).reshape(count, -1)

        moves = (np.hstack([-units, units]) * self.rest.reach[:, None]).astype(x.dtype)
        around = each(lambda _, a: self._excess(a, 1.0), middle[:, None] + moves[..., None])
        slopes = around[: len(free)] - around[len(free) :]
        away = (units / self.rest.reach[:, None]).astype(x.dtype) @ slopes
        pull = shape.astype(x.dtype) @ away
        pull = pull * xp.sqrt(xp.maximum(spare, 0.0) / ((away * pull).sum(0) + 1e-30))
        pull = xp.where(self.is_roomy(middle) | xp.isnan(pull), 0.0, pull).astype(x.dtype)
        trials = middle[:, None] + pull[:, None] * np.array(_PULLS, x.dtype)[:, None]
        passed, anchor = each(self.holds, trials), middle
        for index in reversed(range(len(_PULLS))):
            anchor = xp.where(passed[index], trials[:, index], anchor)
        return anchor, passed.any(0)
