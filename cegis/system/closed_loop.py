"""The one place where a step is put together: measure, control, project, and move."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.support.types import ArrayModule, Document, Tensor
from cegis.system.dynamics import Step
from cegis.system.inputs import Projection
from cegis.system.model import Model


class Controller(Protocol):
    """Its command is the minimiser of `u'Qu/2 + c(x)'u` over the input set."""

    kind: ClassVar[str]

    @property
    def is_periodic(self) -> bool:
        """Whether it repeats with the problem's angles, so that it needs no wrapped state."""

    @property
    def has_jumps(self) -> bool: ...

    @property
    def cost(self) -> Tensor:
        """Q."""

    @property
    def law(self) -> Projection:
        """That minimiser as a function of c."""

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        """c(x)."""

    def to_document(self) -> Document: ...


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """w holds the disturbances, and e the measurement errors.

    Bounds may leave e out, and then cover every error. In floats that means no error.
    """

    model: Model
    controller: Controller | None

    def measured(
        self, algebra: Algebra[Value], x: Sequence[Value], e: Sequence[Value] = ()
    ) -> Sequence[Value]:
        """What the controller sees."""
        model = self.model
        if not model.errors:
            return x
        x = (
            model.with_errors(algebra, x, e)
            if len(e)
            else model.blurred(algebra, x, model.error_sizes)
        )
        # No bound is tight across a wrap, so a controller that repeats is spared it.
        if self.controller and self.controller.is_periodic and not isinstance(algebra, Floats):
            return x
        return model.wrapped(algebra, x, [axis for axis, _ in model.errors])

    def control(self, algebra: Algebra[Value], seen: Sequence[Value]) -> Sequence[Value]:
        """The input for a measurement."""
        if self.controller is None:
            return []
        c, law = self.controller.linear_term(algebra, seen), self.controller.law
        if isinstance(algebra, Floats):
            command = law.solve(algebra.xp, self.model.inputs, algebra.stack(c))
        else:
            command = law.bound(algebra, self.model.inputs, c)
        actuator = self.model.actuator
        return actuator.inputs(algebra, seen, command) if actuator else command

    def step(
        self,
        algebra: Algebra[Value],
        x: Sequence[Value],
        w: Sequence[Value],
        e: Sequence[Value] = (),
        u: Sequence[Value] | None = None,
    ) -> Step[Value]:
        """From the true state x. With u, that input is applied in place of the controller's."""
        if u is None:
            u = algebra.applied(self.control(algebra, self.measured(algebra, x, e)))
        return self.model.motion(algebra, list(x), list(u), list(w))

    def step_from(self, xp: ArrayModule, points: Tensor) -> Step[Tensor]:
        """In floats, for columns of a state, disturbances and errors."""
        return self.step(Floats(xp), *self.model.loop_variables.split(points))
