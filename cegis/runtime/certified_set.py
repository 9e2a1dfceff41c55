"""A certificate's set and controller, at states that a user gives."""

from dataclasses import dataclass

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.support.types import ArrayModule, Tensor
from cegis.system.model import Model


@dataclass(frozen=True, eq=False)
class CertifiedSet:
    """Methods take a column for each state. Angles may have any value."""

    model: Model
    candidate: Candidate
    claim: Claim

    def wrapped(self, xp: ArrayModule, x: Tensor) -> Tensor:
        return xp.stack(self.model.wrapped_floats(xp, x)) if self.model.periodic else x

    def barrier(self, xp: ArrayModule, x: Tensor) -> Tensor:
        return self.candidate.height(xp, self.wrapped(xp, x))

    def contains(self, xp: ArrayModule, x: Tensor) -> Tensor:
        x, (low, high) = self.wrapped(xp, x), self.model.states.outer[..., None]
        in_box = ((low <= x) & (x <= high)).all(0) & (self.model.assumed(xp, x) <= 0)
        return in_box & (self.candidate.height(xp, x) <= self.claim.level)

    def control(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """Where the controller has no value, as for NaN, the allowed input nearest to zero."""
        model, controller = self.model, self.candidate.controller
        u = self.candidate.control(xp, model, self.wrapped(xp, x))
        if controller is None:
            return u
        idle = controller.law.solve(xp, model.inputs, xp.zeros_like(u))
        return xp.where((xp.abs(u) < np.inf).all(0), u, idle)
