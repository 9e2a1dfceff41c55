"""A plant under a fixed controller, as a model without inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from cegis.arithmetic.algebra import Algebra, Value
from cegis.support.types import Document
from cegis.system.closed_loop import ClosedLoop, Controller
from cegis.system.dynamics import Step
from cegis.system.model import Model
from cegis.system.polytope import Polytope
from cegis.system.variables import Box


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlledPlant(Model):
    """For learners and simulations: it runs on floats only. Proofs take the plant itself."""

    plant: Model
    controller: Controller

    __eq__, __hash__ = object.__eq__, object.__hash__

    @staticmethod
    def of(plant: Model, controller: Controller) -> "ControlledPlant":
        parts: Document = {field.name: getattr(plant, field.name) for field in fields(Model)}
        parts |= {"inputs": Box((), ()), "input_set": Polytope((), (), 0), "actuator": None}
        return ControlledPlant(**parts, plant=plant, controller=controller)

    @property
    def needs_local_bounds(self) -> bool:
        return True

    def motion(
        self, algebra: Algebra[Value], x: Sequence[Value], u: Sequence[Value], w: Sequence[Value]
    ) -> Step[Value]:
        """Here w holds all the noise, as the measurement is part of the plant."""
        _, gusts, errors = self.loop_variables.split([*x, *w])
        return ClosedLoop(self.plant, self.controller).step(algebra, x, gusts, errors)
