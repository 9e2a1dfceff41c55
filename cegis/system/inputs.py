"""The convex set that a controller's command is projected on.

If the model has an `actuator`, a command of this set may yet be changed on its way to the plant.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.constants import Constant
from cegis.support.types import ArrayModule, Tensor
from cegis.system.variables import Box


class Projection(Protocol):
    """The minimiser of `u'Qu/2 + c'u` over the input set, for one Q. It is a tuple of arrays."""

    def solve(self, xp: ArrayModule, box: Box, c: Tensor) -> Tensor:
        """In floats, for each column of c; differentiable almost everywhere."""

    def bound(self, algebra: Algebra[Value], box: Box, c: Sequence[Value]) -> Sequence[Value]:
        """An enclosure of the exact minimiser."""


class InputSet(Protocol):
    """It lies in `box`, the ranges of the inputs."""

    @property
    def rows(self) -> tuple[tuple[Fraction, ...], ...]:
        """Every u with `rows u <= limits` is in the set. The box's own faces come first."""

    @property
    def limits(self) -> tuple[Constant, ...]: ...

    @property
    def is_box(self) -> bool: ...

    def projection(self, cost: np.ndarray) -> Projection:
        """Raises `ExpressionError` if Q does not suit."""

    def faces(self, box: Box, dtype: DTypeLike = float) -> tuple[np.ndarray, np.ndarray]:
        """G and b of planes that bound it within the box, with room for a projection's rounding."""

    def contains(self, box: Box, u: Tensor, dtype: DTypeLike) -> Tensor:
        """For one input, which has been rounded to `dtype`."""
