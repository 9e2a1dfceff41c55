"""Named variables with their ranges, and their places in a vector by role."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from cegis.arithmetic.constants import Constant
from cegis.support.types import Tensor

Role = Literal["state", "input", "disturbance", "error"]


@dataclass(frozen=True)
class Box:
    names: tuple[str, ...]
    ends: tuple[tuple[Constant, Constant], ...]

    @staticmethod
    def of(names: Sequence[str], ends: np.ndarray) -> "Box":
        """From rows of low and high floats."""
        return Box(
            tuple(names), tuple((Constant.of(a), Constant.of(b)) for a, b in ends.T.tolist())
        )

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Box") -> "Box":
        return Box(self.names + other.names, self.ends + other.ends)

    @cached_property
    def outer(self) -> np.ndarray:
        """Rows of low and high floats that contain the box: what a search must cover."""
        ends = np.array([[a.below(), b.above()] for a, b in self.ends]).reshape(-1, 2).T
        # XLA reads a subnormal number as zero, which would cut a sliver off the box.
        return np.where((ends != 0) & (np.abs(ends) < 1e-300), [[-1e-300], [1e-300]], ends)

    @cached_property
    def inner(self) -> np.ndarray:
        """Rows of low and high floats inside the box: where a successor must land."""
        return np.array([[a.above(), b.below()] for a, b in self.ends]).reshape(-1, 2).T

    def inward(self, dtype: DTypeLike) -> np.ndarray:
        """`inner`, rounded inward to this precision."""
        rounded, towards = self.inner.astype(dtype), np.array([[np.inf], [-np.inf]], dtype)
        outside = (rounded - self.inner) * [[1], [-1]] < 0
        return np.where(outside, np.nextafter(rounded, towards), rounded)

    @cached_property
    def middle(self) -> np.ndarray:
        return self.outer.mean(0)

    @cached_property
    def half(self) -> np.ndarray:
        return (self.outer[1] - self.outer[0]) / 2

    @property
    def volume(self) -> float:
        return float(np.prod(2 * self.half))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.middle + self.half * rng.uniform(-1, 1, (count, len(self)))

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, *self.inner)

    def pieces(self, cuts: int) -> list[np.ndarray]:
        """The box cut `cuts` times along each axis; each piece has rows like `outer`."""
        spans = [itertools.pairwise(np.linspace(a, b, cuts + 1)) for a, b in self.outer.T]
        return [np.array(piece).reshape(-1, 2).T for piece in itertools.product(*spans)]

    def corners(self) -> np.ndarray:
        """Up to 64 of them, one in each row."""
        return np.array(list(itertools.islice(itertools.product(*self.inner.T), 64)))

    def describe(self, point: Iterable[float], digits: int | None = 10) -> str:
        """With None for `digits`, each number reads back as the same double."""
        texts = (f"{v:.{digits}g}" if digits else repr(float(v)).removesuffix(".0") for v in point)
        return ", ".join(f"{name} = {text}" for name, text in zip(self.names, texts, strict=True))


NO_VARIABLES = Box((), ())


class Variables:
    """Boxes in the order in which a vector holds them."""

    def __init__(self, **boxes: Box) -> None:
        ends = [0, *itertools.accumulate(map(len, boxes.values()))]
        self._places = dict(zip(boxes, map(range, ends, ends[1:]), strict=False))
        self.box = sum(boxes.values(), NO_VARIABLES)

    def places(self, role: Role) -> range:
        return self._places[role]

    def split(self, rows: Tensor) -> list[Tensor]:
        """By role. If `rows` ends early, the last parts are empty."""
        return [rows[places.start : places.stop] for places in self._places.values()]
