"""The table of claims, at single points in floats. For finding failures, never for proofs."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.candidate.candidate import Candidate
from cegis.support.types import ArrayModule, Tensor
from cegis.system.model import Model

UNDEFINED = 1e30  # the excess of a point where the dynamics have no value


class Claim(NamedTuple):
    """`h(f) <= min((1 - alpha_bar) h, level)` wherever `h <= level`."""

    level: float
    alpha_bar: float


@dataclass(frozen=True, eq=False)
class Points:
    """The closed loop at the columns of `points`, which hold a state and then a disturbance."""

    xp: ArrayModule
    model: Model
    candidate: Candidate
    claim: Claim
    points: Tensor

    @cached_property
    def x(self) -> Tensor:
        return self.points[: len(self.model.states)]

    @cached_property
    def height(self) -> Tensor:
        return self.candidate.height(self.xp, self.x)

    @cached_property
    def _course(self) -> tuple[list, list[list]]:
        return self.candidate.course(self.xp, self.model, self.points)

    @cached_property
    def successor(self) -> Tensor:
        return self.xp.stack(self.model.wrapped_floats(self.xp, self._course[0]))

    def in_set(self) -> Tensor:
        return self.xp.maximum(self.above_level(), self.model.assumed(self.xp, self.x))

    def grazing(self) -> Tensor:
        """With the sag that a proof must allow for, so it may fail where the claim just holds."""
        if not (path := self._course[1]):
            return self.xp.full_like(self.height, -1.0)
        return self.model.grazing(self.xp, path)

    def margin(self, which: str) -> Tensor:
        return getattr(self.model, which).run(Floats(self.xp), list(self.x))[0]

    def above_level(self) -> Tensor:
        return self.height - self.claim.level

    def within_level(self) -> Tensor:
        """Positive on the edge of S too, which belongs to S."""
        return Floats(self.xp).strict(-self.above_level())

    def owing(self, band: Tensor = 0.0) -> Tensor:
        """At most 0 where a step from S lands where it owes the claims."""
        xp, model, above = self.xp, self.model, self.above_level() - band
        if model.assume is None:
            return above
        then = xp.where(xp.isfinite(self.successor).all(0), model.assumed(xp, self.successor), -1.0)
        return xp.maximum(above, xp.maximum(model.assumed(xp, self.x), then))

    def beyond_box(self) -> Tensor:
        xp, model, image = self.xp, self.model, self.successor
        low, high, half = (
            xp.asarray(a[:, None], self.x.dtype) for a in (*model.landing, model.states.half)
        )
        outside = (xp.maximum(xp.maximum(image - high, low - image), -half) / half).max(0)
        return xp.where(xp.isfinite(image).all(0), outside, UNDEFINED)

    def rise(self) -> Tensor:
        allowed = self.xp.minimum((1 - self.claim.alpha_bar) * self.height, self.claim.level)
        return self.candidate.height(self.xp, self.successor) - allowed


class Condition(NamedTuple):
    """A claim fails at the points where `region <= 0 < excess`."""

    region: Callable[[Points], Tensor]
    excess: Callable[[Points], Tensor]
    about: Literal["set", "step"]  # where S lies, or what a step from S does
    loss_term: str  # that its failing points are trained in
    climbers: int  # points of the falsifier that climb its excess
    failure: str


CLAIMS = {
    "safe": Condition(
        lambda at: at.margin("safe"),
        Points.in_set,
        about="set",
        loss_term="safe",
        climbers=64,
        failure="this safe state is outside the barrier's set",
    ),
    "unsafe": Condition(
        lambda at: at.margin("unsafe"),
        Points.within_level,
        about="set",
        loss_term="unsafe",
        climbers=128,
        failure="this unsafe state is inside the barrier's set",
    ),
    "box": Condition(
        Points.owing,
        Points.beyond_box,
        about="step",
        loss_term="decay",
        climbers=64,
        failure="from this state of the set, the next state is undefined or outside the box",
    ),
    "decay": Condition(
        Points.owing,
        Points.rise,
        about="step",
        loss_term="decay",
        climbers=0,  # those that climb the decay margin find its failures too
        failure="from this state of the set, the barrier rises more than the claim allows",
    ),
    "between": Condition(
        Points.in_set,
        Points.grazing,
        about="step",
        loss_term="decay",
        climbers=0,
        failure="from this state of the set, the solution is unsafe or out of the box in mid-step",
    ),
}


def conditions(at: Points, rows: Collection[Condition] = CLAIMS.values()) -> tuple[Tensor, Tensor]:
    """The regions and the excesses, with a row for each claim."""
    return at.xp.stack([row.region(at) for row in rows]), at.xp.stack(
        [row.excess(at) for row in rows]
    )


def violations(model: Model, candidate: Candidate, claim: Claim, points: np.ndarray) -> np.ndarray:
    """For each claim and each column of `points`, a number that is positive if it fails there."""
    with np.errstate(all="ignore"):
        region, excess = conditions(Points(np, model, candidate, claim, points))
    return np.where((region <= 0) & ~np.isnan(excess), np.minimum(excess, UNDEFINED), -np.inf)
