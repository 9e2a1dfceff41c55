"""A plant under a fixed controller, as a model without inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.candidate.candidate import control
from cegis.candidate.protocols import Controller
from cegis.system.model import Box, Model
from cegis.system.polytope import Polytope


@dataclass(frozen=True, eq=False, kw_only=True)
class ClosedLoop(Model):
    """For learners and simulations: it runs on floats only. Proofs take the plant itself."""

    plant: Model
    controller: Controller

    __eq__, __hash__ = object.__eq__, object.__hash__

    @staticmethod
    def of(plant: Model, controller: Controller) -> "ClosedLoop":
        parts: dict[str, Any] = {field.name: getattr(plant, field.name) for field in fields(Model)}
        parts |= {"inputs": Box((), ()), "polytope": Polytope((), (), 0)}
        return ClosedLoop(**parts, plant=plant, controller=controller)

    @property
    def needs_local_bounds(self) -> bool:
        return True

    def course(
        self, algebra: Algebra[Value], x: Sequence[Value], u: Sequence[Value], w: Sequence[Value]
    ) -> tuple[list[Value], list[list[Value]]]:
        assert isinstance(algebra, Floats)
        seen = self.measured(algebra.xp, algebra.stack(x), w)
        return self.plant.course(
            algebra, x, list(control(algebra.xp, self.plant, self.controller, seen)), w
        )
