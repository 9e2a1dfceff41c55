"""The values of a discrete input, as an algebra rounds to them."""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from cegis.arithmetic.constants import Coefficient, Constant


class Levels(NamedTuple):
    values: tuple[Coefficient, ...]  # rising
    thresholds: tuple[Coefficient, ...]  # midway between neighbours; a tie goes to the lower one
    # At least half the widest gap. No number that is this near to the values' range, or in it,
    # is further than this from its nearest value.
    half_gap: float

    @staticmethod
    def of(values: Iterable[Constant]) -> "Levels":
        rising, half = sorted(values, key=lambda value: value.low), Constant.of(Fraction(1, 2))
        pairs = list(itertools.pairwise(rising))
        return Levels(
            tuple(value.coefficient() for value in rising),
            tuple(((a + b) * half).coefficient() for a, b in pairs),
            max(((b + -a) * half).above() for a, b in pairs),
        )
