"""The table of claims, at single points in floats. For finding failures, never for proofs."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.candidate.candidate import Candidate
from cegis.support.types import ArrayModule, Tensor
from cegis.system.between import enclosed_harm
from cegis.system.dynamics import Step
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
    def _step(self) -> Step[Tensor]:
        return self.candidate.loop(self.model).step_from(self.xp, self.points)

    @cached_property
    def successor(self) -> Tensor:
        return self.xp.stack(self.model.wrapped_floats(self.xp, self._step.end))

    def in_set(self) -> Tensor:
        return self.xp.maximum(self.above_level(), self.model.assumed(self.xp, self.x))

    def harm_between(self) -> Tensor:
        """With the sag that a proof must allow for, so it may fail where the claim just holds."""
        if not (path := self._step.path):
            return self.xp.full_like(self.height, -1.0)
        return enclosed_harm(self.xp, self.model, path)

    def margin(self, which: str) -> Tensor:
        return getattr(self.model, which).run(Floats(self.xp), list(self.x))[0]

    def above_level(self) -> Tensor:
        return self.height - self.claim.level

    def within_level(self) -> Tensor:
        """Positive on the edge of S too, which belongs to S."""
        return Floats(self.xp).strict(-self.above_level())

    def steps_from_set(self, band: Tensor = 0.0) -> Tensor:
        """At most 0 where a step from S lands where `assume` holds, so that the claims apply."""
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


class Obligation(NamedTuple):
    """What a claim asks at each point of the domain: where `premise <= 0`, also `goal <= 0`."""

    premise: Callable[[Points], Tensor]
    goal: Callable[[Points], Tensor]
    steps: int  # of the closed loop that it is about
    loss_term: str  # that its failing points are trained in
    climbers: int  # points of the falsifier that climb its excess
    failure: str


CLAIMS = {
    "safe": Obligation(
        lambda at: at.margin("safe"),
        Points.in_set,
        steps=0,
        loss_term="safe",
        climbers=64,
        failure="this safe state is outside the barrier's set",
    ),
    "unsafe": Obligation(
        lambda at: at.margin("unsafe"),
        Points.within_level,
        steps=0,
        loss_term="unsafe",
        climbers=128,
        failure="this unsafe state is inside the barrier's set",
    ),
    "box": Obligation(
        Points.steps_from_set,
        Points.beyond_box,
        steps=1,
        loss_term="decay",
        climbers=64,
        failure="from this state of the set, the next state is undefined or outside the box",
    ),
    "decay": Obligation(
        Points.steps_from_set,
        Points.rise,
        steps=1,
        loss_term="decay",
        climbers=0,  # those that climb the decay margin find its failures too
        failure="from this state of the set, the barrier rises more than the claim allows",
    ),
    "between": Obligation(
        Points.steps_from_set,
        Points.harm_between,
        steps=1,
        loss_term="decay",
        climbers=0,
        failure="from this state of the set, the solution is unsafe or out of the box in mid-step",
    ),
}


def required_claims(model: Model) -> set[str]:
    """Those that a certificate of this problem makes."""
    return set(CLAIMS) - (set() if model.dynamics.is_continuous else {"between"})


def conditions(at: Points, rows: Collection[Obligation] = CLAIMS.values()) -> tuple[Tensor, Tensor]:
    """The premises and the goals, with a row for each claim."""
    return at.xp.stack([row.premise(at) for row in rows]), at.xp.stack(
        [row.goal(at) for row in rows]
    )


def violations(model: Model, candidate: Candidate, claim: Claim, points: np.ndarray) -> np.ndarray:
    """For each claim and each column of `points`, a number that is positive if it fails there."""
    with np.errstate(all="ignore"):
        region, excess = conditions(Points(np, model, candidate, claim, points))
    return np.where((region <= 0) & ~np.isnan(excess), np.minimum(excess, UNDEFINED), -np.inf)
