"""What stands between a controller's command and the plant, where the input set is no polytope.

The command is first projected on the polytope of the constant, linear limits. The actuator's map
then takes it to an input that meets all other limits, at every state that the measurement may
stand for. `actuator_maps.py` derives that map.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.arithmetic.constants import Constant
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.arithmetic.levels import Levels
from cegis.arithmetic.program import Program
from cegis.support.types import Tensor
from cegis.system.polytope import Row
from cegis.system.variables import Box


@dataclass(frozen=True)
class Actuator:
    """Its programs take the measured states, and then the commands or the inputs."""

    box: Box
    values: tuple[tuple[Constant, ...], ...]  # of each input, as written; none if it is continuous
    limited: Program | None = None  # all inputs, of which the discrete ones may not be rounded yet
    margins: Program | None = None  # continuous inputs are allowed where all of these are below 0
    # The map leaves continuous commands alone at a state that is not unsafe, if `rows . (x, u) <=
    # limit` for all of `faces`, and all of `curved` are at most 0.
    faces: tuple[tuple[Row, Constant], ...] = ()
    curved: Program | None = None
    tied: tuple[int, ...] = ()  # discrete inputs that some limit names
    choices: tuple[tuple[Constant, ...], ...] = ()  # the values that those may have together
    permits: Program | None = None  # for each choice, at most 0 where it is allowed
    named: frozenset[int] = frozenset()  # the variables of its limits
    is_in_unsafe: bool = False  # whether some of them are written there

    @cached_property
    def is_discrete(self) -> np.ndarray:
        return np.array([bool(values) for values in self.values])

    @property
    def has_jumps(self) -> bool:
        return any(self.values) or bool(self.limited and self.limited.has_jumps)

    @cached_property
    def levels(self) -> dict[int, Levels]:
        return {index: Levels.of(values) for index, values in enumerate(self.values) if values}

    def is_within_curves(self, ends: np.ndarray) -> bool:
        """Whether `curved` holds on a box: rows of the low and high states and commands."""
        box = list(map(Interval, *ends[..., None]))
        with np.errstate(all="ignore"):
            margins = self.curved.run(Intervals(np, DOUBLE), box) if self.curved else []
        return all(low[0] <= high[0] <= 0 for low, high in margins)

    def spares(self, ends: np.ndarray) -> bool:
        """Whether it passes on every command of such a box as it is."""
        corners = [list(map(Fraction, side)) for side in ends.T.tolist()]
        highest = (
            (
                sum(max(slope * a, slope * b) for slope, (a, b) in zip(row, corners, strict=True)),
                limit,
            )
            for row, limit in self.faces
        )
        is_inside = all(value <= limit.low for value, limit in highest)
        return is_inside and not self.levels and self.is_within_curves(ends)

    def rounded(self, algebra: Floats, command: Tensor) -> Tensor:
        """Each discrete input at its nearest value, whatever the limits say."""
        pairs = ((self.levels.get(index), row) for index, row in enumerate(command))
        return algebra.stack([algebra.nearest(row, to) if to else row for to, row in pairs])

    def inputs(
        self, algebra: Algebra[Value], seen: Sequence[Value], command: Sequence[Value]
    ) -> Sequence[Value]:
        """For a command within the polytope."""
        u = self.limited.run(algebra, [*seen, *command]) if self.limited else list(command)
        for index, levels in self.levels.items():
            if index not in self.tied:
                u[index] = algebra.nearest(u[index], levels)
        if not isinstance(algebra, Floats):
            return u
        # Against rounding, and for states at which no input is left.
        xp, whole = algebra.xp, algebra.stack(u)
        ends = np.where(self.is_discrete, [[-np.inf], [np.inf]], self.box.inward(whole.dtype))
        low, high = ends.astype(whole.dtype).reshape(2, -1, *[1] * (whole.ndim - 1))
        return xp.minimum(xp.maximum(whole, low), high)
