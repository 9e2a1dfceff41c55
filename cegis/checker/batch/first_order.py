"""First-order models for a batch. A tube has too many axes and steps for quadratics.

Each operation adds its own rounding to the remainder. NaN or infinity there means "unknown".
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import final

import numpy as np
from flint import arb

from ..graph import Graph
from ..intervals import Interval, whole_number
from ..network import Network, Runs
from ..taylor import TaylorModel
from .network import layers_of
from .tables import ROUNDING, TINY, Array, parabolas, ramps, split

Ends = tuple[Array, Array]
LEAST_SIZE = 1e-260  # its share ROUNDING is more than all that underflows in one operation
MOST_TERMS = 2**13  # of a sum whose error ROUNDING covers


def _outward(low: Array, high: Array, keeps_sign: Array = False) -> Ends:
    """For ends that are each one rounding off. `keeps_sign` marks what cannot be negative."""
    low, high = low - (ROUNDING * np.abs(low) + TINY), high + (ROUNDING * np.abs(high) + TINY)
    return np.where(keeps_sign, np.maximum(low, 0), low), high


def _product(a: Ends, b: Ends) -> Ends:
    corners = np.array([x * y for x in a for y in b])
    return _outward(corners.min(0), corners.max(0), (a[0] >= 0) & (b[0] >= 0))


@final
class Form(TaylorModel):
    """At each t, the quantity is within `error` of `terms . (1, t)`, and between `known` ends.

    Those come from kinks, squares and limits. They are tighter than the linear part there, and
    show that a root's argument is not negative.
    """

    def __init__(
        self, terms: np.ndarray, error: Array, size: Array, known: Ends | None = None
    ) -> None:
        """`size` bounds the magnitudes that `terms` and `error` were computed from.

        It is rounded too, but ROUNDING is four times what any operation needs.
        """
        self.terms, self.size, self.known = terms, size, known
        self.error = error + ROUNDING * size

    @staticmethod
    def of(terms: np.ndarray, error: Array, known: Ends | None = None) -> "Form":
        return Form(terms, error, np.abs(terms).sum(0) + error + LEAST_SIZE, known)

    @staticmethod
    def stack(forms: Sequence["Form"]) -> "Form":
        """A vector: its entries are the last axis but one."""
        error, size = np.array([x.error for x in forms]), np.array([x.size for x in forms])
        return Form(np.stack([x.terms for x in forms], 1), error, size)

    def entries(self) -> list["Form"]:
        return list(map(Form, self.terms.swapaxes(0, 1), self.error, self.size))

    def flat(self, middle: Array, radius: Array) -> "Form":
        terms = np.zeros_like(self.terms)
        terms[0] = middle
        return Form(terms, radius, np.abs(terms[0]) + radius + LEAST_SIZE)

    def take(self, cells: np.ndarray, axes: int | None = None) -> "Form":
        return Form(self.terms[:axes, cells], self.error[cells], self.size[cells])

    @property
    def centre(self) -> np.ndarray:
        return self.terms[0]

    @property
    def tail(self) -> np.ndarray:
        return self.error

    @cached_property
    def reach(self) -> np.ndarray:
        return np.abs(self.terms[1:]).sum(0) * (1 + ROUNDING)

    @cached_property
    def ends(self) -> Ends:
        radius = self.reach + self.error + ROUNDING * self.size
        radius += 0.0 * radius  # Known ends must not hide an infinite remainder.
        low, high = self.centre - radius, self.centre + radius
        if self.known is None:
            return low, high
        return np.maximum(low, self.known[0]), np.minimum(high, self.known[1])

    def between(self, low: Array, high: Array) -> "Form":
        """The same quantity, which is known to lie between these ends."""
        if self.known is not None:
            low, high = np.maximum(low, self.known[0]), np.minimum(high, self.known[1])
        return Form(self.terms, self.error, self.size, (low, high))

    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """A middle and a radius that hold the ends. NaN if they cross."""
        low, high = self.ends
        radius = (high - low) / 2 + ROUNDING * (np.abs(low) + np.abs(high)) + TINY
        return (low + high) / 2, np.where(low <= high, radius, np.nan)

    def moved(self, middle: Array, radius: Array = 0.0) -> "Form":
        terms, known = self.terms.copy(), None
        terms[0] += middle
        if self.known is not None:
            (low, high), (least, most) = self.ends, _outward(middle - radius, middle + radius)
            known = _outward(low + least, high + most, (low >= 0) & (middle >= radius))
        return Form(terms, self.error + radius, self.size + (abs(middle) + radius), known)

    def times(self, middle: Array, radius: float = 0.0) -> "Form":
        factor, known = abs(middle) + radius, None
        # `size` does not shrink where terms cancel, so a wide factor needs the true magnitude.
        largest = self.size if radius < 1e-9 else np.abs(self.centre) + self.reach
        if self.known is not None:
            known = _product(self.ends, _outward(middle - radius, middle + radius))
        error = factor * self.error + radius * largest
        return Form(self.terms * middle, error, factor * self.size + LEAST_SIZE, known)

    def shift(self, offset: arb) -> "Form":
        return self.moved(*split(offset))

    def scale(self, factor: arb) -> "Form":
        return self.times(*split(factor))

    def like(self, value: arb) -> "Form":
        return self.flat(*split(value))

    def __neg__(self) -> "Form":
        known = self.known and (-self.known[1], -self.known[0])
        return Form(-self.terms, self.error, self.size, known)

    def __add__(self, other: "Form") -> "Form":
        known = None
        if self.known or other.known:
            (a, b), (c, d) = self.ends, other.ends
            known = _outward(a + c, b + d, (a >= 0) & (c >= 0))
        return Form(
            self.terms + other.terms, self.error + other.error, self.size + other.size, known
        )

    def __sub__(self, other: "Form") -> "Form":
        if self.known or other.known:
            return self + -other
        return Form(self.terms - other.terms, self.error + other.error, self.size + other.size)

    def __mul__(self, other: "Form") -> "Form":
        """`(a + d)(b + e) = ab + a e + b d + d e`, and the last term is bounded by the radii."""
        a, b = self.centre, other.centre
        terms = self.terms * b + other.terms * a
        terms[0] = a * b
        error = (self.reach + self.error) * (other.reach + other.error)
        error += np.abs(a) * other.error + np.abs(b) * self.error
        known = _product(self.ends, other.ends) if self.known or other.known else None
        return Form(terms, error, self.size * other.size + LEAST_SIZE, known)

    def _along(self, middle: Array, value: Array, slope: Array, error: Array) -> "Form":
        """A quantity within `error` of `value + slope (self - middle)`."""
        terms, steep = self.terms * slope, np.abs(slope)
        terms[0] = value + slope * (self.centre - middle)
        size = np.abs(value) + steep * (self.size + np.abs(middle)) + error + LEAST_SIZE
        return Form(terms, steep * self.error + error, size)

    def square(self) -> "Form":
        """`(m + d)^2 = m^2 + 2 m d + d^2`, with d^2 between 0 and the radius squared."""
        (middle, radius), (low, high) = self.span(), self.ends
        half, least = radius * radius / 2, np.maximum(np.maximum(low, -high), 0)
        result = self._along(middle, middle * middle + half, 2 * middle, half)
        return result.between(*_outward(least * least, np.maximum(low * low, high * high), True))

    def power(self, exponent: Interval) -> "Form":
        whole = whole_number(exponent)
        if whole == 2:
            return self.square()
        if whole is not None and whole > 2 and whole % 2 == 0:
            return super().power(Interval(exponent.low / 2, exponent.low / 2)).square()
        return super().power(exponent)

    def root(self) -> "Form":
        """Between p^2 and q^2 the root is above its chord, by at most `(q - p)^2 / 4 (p + q)`."""
        low, high = np.sqrt(self.ends)
        p, q = _outward(low, high, True)
        q = np.maximum(q, 1e-100)
        half = (q - p) * (q - p) / (8 * (p + q))
        return self._along(p * p, p + half, 1 / (p + q), half).between(p, q)

    def through(self, name: str) -> "Form":
        """The parabola's `c d^2` lies between 0 and c times the radius squared."""
        if name == "sqrt":
            return self.root()
        if name == "relu":
            return self.maximum(self.flat(0.0, 0.0))
        middle, radius = self.span()
        value, slope, curve, error = parabolas(name, middle, radius)
        half = curve * radius * radius / 2
        return self._along(middle, value + half, slope, error + np.abs(half))

    def wave(self, name: str) -> "Form":
        return self.through(name)

    def maximum(self, other: "Form") -> "Form":
        """`max(a, b) = b + max(a - b, 0)`, and `ramps` bounds the last term."""
        slope, gap = ramps(*(self - other).ends)
        terms = self.terms * slope + other.terms * (1 - slope)
        terms[0] += gap / 2
        error = slope * self.error + (1 - slope) * other.error + gap / 2
        (a, b), (c, d) = self.ends, other.ends
        return Form(
            terms, error, self.size + other.size + gap, (np.maximum(a, c), np.maximum(b, d))
        )

    def absolute(self) -> "Form":
        return self.maximum(-self).between(0.0, np.inf)

    def choose(self, a: "Form", b: "Form") -> "Form":
        """a where this is below 0, b where it is above, and either at 0."""
        (low, high), (c, d), (e, f) = self.ends, a.ends, b.ends
        either = (a + b).times(0.5).moved(0.0, np.abs((a - b).ends).max(0) / 2)
        cases = (
            (a.terms, a.error, a.size, c, d),
            (b.terms, b.error, b.size, e, f),
            (either.terms, either.error, either.size, np.minimum(c, e), np.maximum(d, f)),
        )
        terms, error, size, least, most = (
            np.where(high < 0, x, np.where(low > 0, y, z)) for x, y, z in zip(*cases, strict=True)
        )
        return Form(terms, error + 0.0 * (high - low), size, (least, most))

    def unless_wider_than(self, radius: arb, other: "Form") -> "Form":
        return self.flat(self.error - float(radius), 0.0).choose(self, other)

    def floor(self) -> "Form":
        low, high = np.floor(self.ends)
        return self.flat((low + high) / 2, np.abs(high - low) / 2)

    def with_remainder_on(self, axis: int) -> "Form":
        terms = self.terms.copy()
        terms[1 + axis] = self.error
        return Form(terms, 0.0, self.size, self.known)

    def remainder_shares(self, parts: int) -> float:
        return 0.0

    def activated(self, runs: Runs) -> "Form":
        """For a vector."""
        parts = []
        for name, k in runs:
            x = Form(self.terms[:, k], self.error[k], self.size[k]) if len(runs) > 1 else self
            parts.append(
                x if name == "identity" else x.square() if name == "square" else x.through(name)
            )
        if len(parts) == 1:
            return parts[0]
        terms, error, size = zip(*((x.terms, x.error, x.size) for x in parts), strict=True)
        return Form(np.concatenate(terms, 1), np.concatenate(error), np.concatenate(size))

    def of_network(self, network: Network, inputs: Sequence["Form"]) -> tuple[list["Form"], float]:
        """A neuron's remainder has an axis if more neurons follow, so that it can cancel."""
        x, axes, layers = Form.stack(inputs), len(self.terms), layers_of(network)
        for depth, (weight, bias, sizes) in enumerate(layers):
            if depth:
                x = x.activated(network.activations[depth - 1])
            if 0 < depth < len(layers) - 1:
                own = np.eye(len(x.error))[..., None] * x.error
                x = Form(np.concatenate([x.terms, own]), 0.0, x.size)
            terms = weight @ x.terms
            terms[0] += bias
            error = sizes @ x.error if max(len(terms), len(x.error)) < MOST_TERMS else np.nan
            x = Form(terms, error, sizes @ x.size + np.abs(bias) + LEAST_SIZE)
        return Form(x.terms[:axes], x.error + np.abs(x.terms[axes:]).sum(0), x.size).entries(), 0.0

    def of_graph(
        self,
        graph: Graph,
        nodes: Sequence[int],
        outputs: Sequence[int],
        variables: Sequence["Form"],
        ranges: object = (),
    ) -> list["Form"]:
        found: dict[int, Form] = dict(enumerate(variables))

        def model(node: int) -> Form:
            return found[node] if node in found else self.flat(*_number(graph, node))

        for node, spent in _program(graph, tuple(nodes), tuple(outputs)):
            found[node] = _apply(graph, *graph.operations[node], model)
            for argument in spent:  # Kept, the models of a long step would not fit in the cache.
                del found[argument]
        return list(map(model, outputs))


@lru_cache(maxsize=64)
def _program(
    graph: Graph, nodes: tuple[int, ...], outputs: tuple[int, ...]
) -> list[tuple[int, set[int]]]:
    """Each operation, and the results that nothing needs after it."""
    steps = [(node, graph.operations[node][1]) for node in nodes if node in graph.operations]
    last_use = {a: node for node, arguments in steps for a in arguments if a in graph.operations}
    return [
        (node, {a for a in given if last_use.get(a) == node} - {*outputs}) for node, given in steps
    ]


@lru_cache(maxsize=2**14)
def _number(graph: Graph, node: int) -> tuple[float, float]:
    value = graph.constants[node]
    return split(value.ball()) if isinstance(value, Interval) else (np.nan, np.nan)


RULES: Mapping[str, Callable[..., Form]] = {
    "+": Form.__add__,
    "-": Form.__sub__,
    "*": Form.__mul__,
    "max": Form.maximum,
    "min": Form.minimum,
    "abs": Form.absolute,
    "if<": Form.choose,
    "if<=": Form.choose,
    "floor": Form.floor,
}


def _apply(
    graph: Graph, operation: str, arguments: tuple[int, ...], model: Callable[[int], Form]
) -> Form:
    first, last = arguments[0], arguments[-1]
    if operation in ("+", "*", "max") and first in graph.constants:
        first, last = last, first
    if operation in ("+", "-", "*") and last in graph.constants:
        middle, radius = _number(graph, last)
        if operation == "*":
            return model(first).times(middle, radius)
        return model(first).moved(middle if operation == "+" else -middle, radius)
    if operation == "max" and graph.rational(last) == 0:  # so that its root is defined
        return model(first).maximum(model(last)).between(0.0, np.inf)
    if operation == "power":
        exponent = graph.constants[last]
        return model(first).power(exponent) if isinstance(exponent, Interval) else model(last)
    if operation in RULES:
        return RULES[operation](*map(model, arguments))
    return model(first).through(operation)
