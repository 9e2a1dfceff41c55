"""A certificate's set and controller, at states that a user gives."""

from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.support.types import ArrayModule, Tensor
from cegis.system.closed_loop import ClosedLoop, Controller
from cegis.system.model import Model


@dataclass(frozen=True, eq=False)
class CertifiedSet:
    """Methods take a column for each state. Angles may have any value."""

    model: Model
    candidate: Candidate
    claim: Claim

    @property
    def controller(self) -> Controller | None:
        return self.candidate.controller

    def wrapped(self, xp: ArrayModule, x: Tensor) -> Tensor:
        return xp.stack(self.model.wrapped_floats(xp, x)) if self.model.periodic else x

    def barrier(self, xp: ArrayModule, x: Tensor) -> Tensor:
        return self.candidate.height(xp, self.wrapped(xp, x))

    def in_box(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """Whether wrapped states are within their ranges, and meet `assume`."""
        low, high = self.model.states.outer[..., None]
        return ((low <= x) & (x <= high)).all(0) & (self.model.assumed(xp, x) <= 0)

    def contains(self, xp: ArrayModule, x: Tensor) -> Tensor:
        x = self.wrapped(xp, x)
        return self.in_box(xp, x) & (self.candidate.height(xp, x) <= self.claim.level)

    def control(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """Where the controller has no value, as for NaN, the allowed input nearest to zero."""
        if (controller := self.controller) is None:
            return x[:0]
        model = self.model
        u = xp.asarray(ClosedLoop(model, controller).control(Floats(xp), self.wrapped(xp, x)))
        idle = controller.law.solve(xp, model.inputs, xp.zeros_like(u))
        idle = model.actuator.rounded(Floats(xp), idle) if model.actuator else idle
        return xp.where((xp.abs(u) < np.inf).all(0), u, idle)
