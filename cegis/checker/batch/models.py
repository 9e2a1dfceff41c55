"""`checker/models.py` for a batch of cells, which is the last axis of every array.

Each operation adds its own rounding to the remainder. NaN or infinity there means "unknown".
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple, final

import numpy as np
from flint import arb

from ..cases import way_of
from ..graph import Graph
from ..intervals import Interval
from ..network import Network
from ..taylor import TaylorModel
from .network import through_network
from .tables import ROUNDING, TINY, Array, parabolas, ramps, split


class Space(NamedTuple):
    axes: int
    in_ball: np.ndarray | None = None  # by axis and cell, as in `Model`


@final
class Batch(TaylorModel):
    """At each t, the quantity is within `error` of `terms . (1, t, t t')`."""

    def __init__(self, terms: np.ndarray, error: Array, size: Array, space: Space) -> None:
        """`size` bounds the magnitudes that `terms` and `error` were computed from."""
        self.terms, self.space = terms, space
        self.error = error + ROUNDING * size + TINY
        self.size = size * (1 + 4 * ROUNDING) + 2 * TINY  # at least all magnitudes together

    @staticmethod
    def of(centre: Array, linear: Array, quadratic: Array, error: Array, space: Space) -> "Batch":
        terms = np.empty((1 + space.axes + space.axes**2, len(centre)))
        terms[0], terms[1 : 1 + space.axes] = centre, linear
        terms[1 + space.axes :].reshape(space.axes, space.axes, -1)[...] = quadratic
        return Batch(terms, error, np.abs(terms).sum(0) + error, space)

    def flat(self, middle: Array, radius: Array) -> "Batch":
        return Batch.of(middle + np.zeros_like(self.centre), 0, 0, radius, self.space)

    def take(self, cells: np.ndarray) -> "Batch":
        axes, in_ball = self.space
        space = Space(axes, None if in_ball is None else in_ball[:, cells])
        return Batch(self.terms.take(cells, 1), self.error[cells], self.size[cells], space)

    def where(self, chosen: np.ndarray, other: "Batch") -> "Batch":
        mine, theirs = ((a.terms, a.error, a.size) for a in (self, other))
        terms, error, size = (np.where(chosen, a, b) for a, b in zip(mine, theirs, strict=True))
        return Batch(terms, error, size, self.space)

    @property
    def centre(self) -> np.ndarray:
        return self.terms[0]

    @property
    def linear(self) -> np.ndarray:
        return self.terms[1 : 1 + self.space.axes]

    @property
    def quadratic(self) -> np.ndarray:
        return self.terms[1 + self.space.axes :].reshape(self.space.axes, self.space.axes, -1)

    def _reach(self, slopes: np.ndarray) -> np.ndarray:
        """Bounds a linear form, whose slopes are the last axis but one."""
        sizes, in_ball = np.abs(slopes), self.space.in_ball
        if in_ball is None:
            return sizes.sum(-2) * (1 + ROUNDING)
        round_part = np.sqrt(((sizes * in_ball) ** 2).sum(-2) + TINY)
        return ((sizes * ~in_ball).sum(-2) + round_part) * (1 + ROUNDING)

    @cached_property
    def reach(self) -> np.ndarray:
        return self._reach(self.linear)

    @cached_property
    def tail(self) -> np.ndarray:
        return (self._reach(self._reach(self.quadratic)) + self.error) * (1 + ROUNDING)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return -(-self).upper(), self.upper()

    def moved(self, middle: Array, radius: Array = 0.0) -> "Batch":
        terms = self.terms.copy()
        terms[0] += middle
        return Batch(terms, self.error + radius, self.size + np.abs(middle) + radius, self.space)

    def times(self, middle: Array, radius: float = 0.0) -> "Batch":
        # `size` does not shrink where terms cancel, so a wide factor needs the true magnitude.
        largest = self.size if radius < 1e-9 else np.abs(self.centre) + self.reach + self.tail
        error = np.abs(middle) * self.error + radius * largest
        return Batch(self.terms * middle, error, (np.abs(middle) + radius) * self.size, self.space)

    def shift(self, offset: arb) -> "Batch":
        return self.moved(*split(offset))

    def scale(self, factor: arb) -> "Batch":
        return self.times(*split(factor))

    def __neg__(self) -> "Batch":
        return Batch(-self.terms, self.error, self.size, self.space)

    def __add__(self, other: "Batch") -> "Batch":
        return Batch(
            self.terms + other.terms, self.error + other.error, self.size + other.size, self.space
        )

    def __sub__(self, other: "Batch") -> "Batch":
        return Batch(
            self.terms - other.terms, self.error + other.error, self.size + other.size, self.space
        )

    def __mul__(self, other: "Batch") -> "Batch":
        a, b = self.centre, other.centre
        error = self.reach * other.tail + self.tail * (other.reach + other.tail)
        error += np.abs(a) * other.error + np.abs(b) * self.error
        product = Batch(self.terms * b + other.terms * a, error, self.size * other.size, self.space)
        product.terms[0] = a * b
        product.quadratic[...] += self.linear[:, None] * other.linear
        return product

    def through(self, name: str) -> "Batch":
        radius = (self.reach + self.tail) * (1 + ROUNDING)
        value, slope, curve, error = parabolas(name, self.centre, radius)
        error += (
            np.abs(curve) * self.tail * (2 * self.reach + self.tail) + np.abs(slope) * self.error
        )
        spread = np.abs(self.terms[1:]).sum(0)
        size = np.abs(value) + (np.abs(slope) + np.abs(curve) * spread) * spread + error
        result = Batch(self.terms * slope, error, size, self.space)
        result.terms[0] = value
        result.quadratic[...] += self.linear[:, None] * (self.linear * curve)
        return result

    def wave(self, name: str) -> "Batch":
        return self.through(name)

    def maximum(self, other: "Batch") -> "Batch":
        slope, gap = ramps(*(self - other).ends())
        return (self.times(slope) + other.times(1 - slope)).moved(gap / 2, gap / 2)

    def like(self, value: arb) -> "Batch":
        return self.flat(*split(value))

    def with_remainder_on(self, axis: int) -> "Batch":
        linear = self.linear.copy()
        linear[axis] = self.error
        return Batch.of(self.centre, linear, self.quadratic, 0.0, self.space)

    def choose(self, a: "Batch", b: "Batch", comparison: str = "<") -> "Batch":
        """a where this is below 0, b where it is above, and either at 0."""
        low, high = self.ends()
        either = (a + b).times(0.5).moved(0.0, np.abs((a - b).ends()).max(0) / 2)
        is_split, is_second = way_of(self, comparison, (low <= 0) & (high >= 0))
        if np.any(is_split):
            either = b.where(is_second, a).where(is_split, either)
        return a.where(high < 0, b.where(low > 0, either)).moved(0.0, 0.0 * (high - low))

    def unless_wider_than(self, radius: arb, other: "Batch") -> "Batch":
        return self.flat(self.error - float(radius), 0.0).choose(self, other)

    def floor(self) -> "Batch":
        low, high = np.floor(self.ends())
        return self.flat((low + high) / 2, (high - low) / 2)

    def upper(self) -> np.ndarray:
        """Exact along each axis, with mixed terms at their worst. NaN if anything is unknown."""
        slope, curve = np.abs(self.linear), np.einsum("iib->ib", self.quadratic)
        peaks = np.where(slope < -2 * curve, slope * (slope / (-4 * curve)), slope + curve).sum(0)
        both = self.quadratic + self.quadratic.swapaxes(0, 1)
        rise = peaks + np.abs(both).sum((0, 1)) / 2 - np.abs(curve).sum(0) + self.error
        if self.space.in_ball is not None:
            rise = np.minimum(rise, self.reach + self.tail)
        return self.centre + rise + (4 * ROUNDING * self.size + 0.0 * self.size)

    def upper_where(self, constraint: "Batch") -> np.ndarray:
        """Over the points at which `constraint <= 0`. Any multiple that is not negative will do."""
        trials = np.nan_to_num(self.linear / constraint.linear).clip(0, 1e30)
        trials = np.vstack([0 * trials[:1], trials])
        costs = np.abs(self.linear - trials[:, None] * constraint.linear).sum(1)
        best = (costs + trials * (constraint.error - constraint.centre)).argmin(0)
        factor = np.take_along_axis(trials, best[None], 0)[0]
        return (self - constraint.times(factor)).upper()

    def remainder_shares(self, parts: int) -> np.ndarray:
        return np.tile(self.error / parts, (self.space.axes, 1))

    def of_network(
        self, network: Network, inputs: Sequence["Batch"]
    ) -> tuple[list["Batch"], Array]:
        outputs, shares = through_network(network, inputs)
        return [Batch.of(a, b, c, error, self.space) for a, b, c, error in outputs], shares

    def of_graph(
        self,
        graph: Graph,
        nodes: Sequence[int],
        outputs: Sequence[int],
        variables: Sequence["Batch"],
        ranges: object = (),
    ) -> list["Batch"]:
        last_use = {a: node for node in nodes for a in graph.operations.get(node, ("", ()))[1]}
        found: dict[int, Batch] = dict(enumerate(variables))
        kept = {*outputs, *found}

        def model(node: int) -> Batch:
            return found[node] if node in found else self.flat(*_number(graph, node))

        for node in nodes:
            if node in graph.operations:
                operation, arguments = graph.operations[node]
                found[node] = _apply(graph, operation, arguments, model)
                for argument in arguments:
                    if last_use[argument] == node and argument not in kept:
                        found.pop(argument, None)
        return list(map(model, outputs))


def _number(graph: Graph, node: int) -> tuple[float, float]:
    value = graph.constants[node]
    return split(value.ball()) if isinstance(value, Interval) else (np.nan, np.nan)


RULES: Mapping[str, Callable[..., Batch]] = {
    "+": Batch.__add__,
    "-": Batch.__sub__,
    "*": Batch.__mul__,
    "max": Batch.maximum,
    "min": Batch.minimum,
    "abs": lambda x: x.maximum(-x),
    "if<": Batch.choose,
    "if<=": partial(Batch.choose, comparison="<="),
    "floor": Batch.floor,
}


def _apply(
    graph: Graph, operation: str, arguments: tuple[int, ...], model: Callable[[int], Batch]
) -> Batch:
    first, last = arguments[0], arguments[-1]
    if operation in ("+", "*") and first in graph.constants:
        first, last = last, first
    if operation in ("+", "-", "*") and last in graph.constants:
        middle, radius = _number(graph, last)
        if operation == "*":
            return model(first).times(middle, radius)
        return model(first).moved(middle if operation == "+" else -middle, radius)
    if operation == "power":
        exponent = graph.constants[last]
        return model(first).power(exponent) if isinstance(exponent, Interval) else model(last)
    if operation in RULES:
        return RULES[operation](*map(model, arguments))
    return model(first).through(operation)
