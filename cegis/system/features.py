"""What a network sees of a state with angles: the cosine and the sine of each in its place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.constants import Constant
from cegis.arithmetic.network import Network
from cegis.arithmetic.program import Builder, Program

_HALF = Constant.of(0.5)


@dataclass(frozen=True)
class Features:
    program: Program
    sources: tuple[int, ...]  # the state of each
    slopes: tuple[float, ...]  # the steepest of each

    @staticmethod
    def of(ends: Sequence[Sequence[Constant]], periodic: Sequence[int]) -> "Features":
        """An angle is 0 in the middle of its state's range."""
        builder, rows, places = Builder(), list[int | Constant](), list[tuple[int, float]]()
        for axis, (low, high) in enumerate(ends):
            state = builder.step("variable", parameter=axis)
            if axis not in periodic:
                rows.append(state)
                places.append((axis, 1.0))
                continue
            frequency = Constant.pi() * ((high + -low) * _HALF).apply("reciprocal")
            angle = builder.multiply(builder.add(state, -(low + high) * _HALF), frequency)
            rows += [builder.function(name, angle) for name in ("cos", "sin")]
            places += [(axis, float(frequency))] * 2
        return Features(builder.program(rows), *zip(*places, strict=True))

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def steepness(self) -> np.ndarray:
        """With a row for each feature and a column for each state."""
        return np.eye(self.sources[-1] + 1)[list(self.sources)] * np.array(self.slopes)[:, None]


def applied(
    network: Network, features: Features | None, algebra: Algebra[Value], x: Sequence[Value]
) -> Sequence[Value]:
    return algebra.network(network, features.program.run(algebra, x) if features else x)
