"""A plant under a fixed controller, as a model without inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.candidate.policy import Policy
from cegis.support.types import ArrayModule, Document, Tensor
from cegis.system.closed_loop import ClosedLoop, Controller
from cegis.system.dynamics import Step
from cegis.system.model import Model
from cegis.system.polytope import Polytope
from cegis.system.variables import Box

_SURFACE_CELLS, _MOST_BLUR = 2e6, 0.01  # cells as wide as the blur that a surface may take


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlledPlant(Model):
    """For learners and simulations: it runs on floats only. Proofs take the plant itself."""

    plant: Model
    controller: Controller
    blur: float = 0.0  # of each half-width, by which the controller misreads the state

    __eq__, __hash__ = object.__eq__, object.__hash__

    @staticmethod
    def of(plant: Model, controller: Controller) -> "ControlledPlant":
        parts: Document = {field.name: getattr(plant, field.name) for field in fields(Model)}
        parts |= {"inputs": Box((), ()), "input_set": Polytope((), (), 0), "actuator": None}
        return ControlledPlant(**parts, plant=plant, controller=controller)

    def with_room_at_switches(self) -> "ControlledPlant":
        """A barrier that is learned on it allows either action near a network's switching surface.

        Otherwise it may fit that surface so closely that only tiny cells tell the two sides apart.
        """
        chooses = isinstance(self.controller, Policy) and self.controller.network is not None
        if not (chooses and self.controller.has_jumps) or len(self.states) < 2:
            return self
        return replace(self, blur=min(_SURFACE_CELLS ** (-1 / (len(self.states) - 1)), _MOST_BLUR))

    def _misread(self, xp: ArrayModule, x: Sequence[Tensor]) -> list[Tensor]:
        """By a corner that changes from state to state as if at random, but is repeatable."""
        box, count = self.states, len(self.states)
        scaled = [
            (a - m) / h for a, m, h in zip(x, box.middle.tolist(), box.half.tolist(), strict=True)
        ]
        waves = np.random.default_rng(0).normal(size=(count, count)) * 4 / self.blur
        phases = (sum(k * a for k, a in zip(row, scaled, strict=True)) for row in waves.tolist())
        sizes = (self.blur * box.half).tolist()
        return [a + size * xp.sign(xp.sin(p)) for a, size, p in zip(x, sizes, phases, strict=True)]

    @property
    def needs_local_bounds(self) -> bool:
        return True

    def motion(
        self, algebra: Algebra[Value], x: Sequence[Value], u: Sequence[Value], w: Sequence[Value]
    ) -> Step[Value]:
        """Here w holds all the noise, as the measurement is part of the plant."""
        _, gusts, errors = self.loop_variables.split([*x, *w])
        loop = ClosedLoop(self.plant, self.controller)
        if not (self.blur and isinstance(algebra, Floats)):
            return loop.step(algebra, x, gusts, errors)
        seen = loop.measured(algebra, self._misread(algebra.xp, x), errors)
        return loop.step(algebra, x, gusts, errors, loop.control(algebra, seen))
