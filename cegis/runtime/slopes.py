"""Spans of a value and of its slopes in the disturbances, for a bound by the mean value theorem.

At a kink the span holds both one-sided slopes, and so the slope of any chord.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cegis.problem.algebra import Algebra
from cegis.problem.constants import Coefficient
from cegis.problem.functions import FUNCTIONS
from cegis.problem.network import Network
from cegis.runtime.spans import Rows, Span, Spans, entry

_ZERO = Coefficient(0.0)


class Sloped(NamedTuple):
    value: Span
    slopes: dict[int, Span]  # by disturbance; one that it does not depend on is left out


class Slopes(Algebra[Sloped]):
    def __init__(self, spans: Spans, disturbances: int) -> None:
        self.spans, self.disturbances = spans, disturbances

    def fold(self, body: Callable[[Any, Any], Any], start: Any, rows: Sequence[Any]) -> Any:
        if not self.spans.compiles_loops:
            return super().fold(body, start, rows)

        def full(carry: Any) -> Any:
            """A compiled loop carries the same slopes in every turn."""
            zero = self.spans.constant(carry[0][0].value, _ZERO)
            zeros = dict.fromkeys(range(self.disturbances), zero)
            return tuple([Sloped(a.value, zeros | a.slopes) for a in part] for part in carry)

        return self.spans.fold(lambda carry, row: full(body(carry, row)), full(start), rows)

    def _chained(self, a: Sloped, value: Span, factor: Callable[[], Span]) -> Sloped:
        slope = factor() if a.slopes else value
        return Sloped(value, {k: self.spans.multiply(slope, s) for k, s in a.slopes.items()})

    def constant(self, like: Sloped, number: Coefficient) -> Sloped:
        return Sloped(self.spans.constant(like.value, number), {})

    def negate(self, a: Sloped) -> Sloped:
        negate = self.spans.negate
        return Sloped(negate(a.value), {k: negate(slope) for k, slope in a.slopes.items()})

    def scale(self, a: Sloped, number: Coefficient) -> Sloped:
        scale = self.spans.scale
        return Sloped(scale(a.value, number), {k: scale(s, number) for k, s in a.slopes.items()})

    def add(self, a: Sloped, b: Sloped) -> Sloped:
        both = {k: self.spans.add(a.slopes[k], b.slopes[k]) for k in a.slopes if k in b.slopes}
        return Sloped(self.spans.add(a.value, b.value), a.slopes | b.slopes | both)

    def multiply(self, a: Sloped, b: Sloped) -> Sloped:
        value = self.spans.multiply(a.value, b.value)
        first = self._chained(a, value, lambda: b.value)
        return Sloped(value, self.add(first, self._chained(b, value, lambda: a.value)).slopes)

    def maximum(self, a: Sloped, b: Sloped) -> Sloped:
        xp, slopes = self.spans.xp, {}
        first, second = a.value.low > b.value.high, b.value.low > a.value.high
        zero = self.spans.constant(a.value, _ZERO)
        for k in sorted(a.slopes | b.slopes):
            p, q = a.slopes.get(k, zero), b.slopes.get(k, zero)
            low = xp.where(first, p.low, xp.where(second, q.low, xp.minimum(p.low, q.low)))
            high = xp.where(first, p.high, xp.where(second, q.high, xp.maximum(p.high, q.high)))
            slopes[k] = Span(low, high)
        return Sloped(self.spans.maximum(a.value, b.value), slopes)

    def absolute(self, a: Sloped) -> Sloped:
        return Sloped(self.spans.absolute(a.value), self.maximum(a, self.negate(a)).slopes)

    def power(self, a: Sloped, exponent: int) -> Sloped:
        spans = self.spans

        def slope() -> Span:
            lower = a.value if exponent == 2 else spans.power(a.value, exponent - 1)
            return spans.scale(lower, Coefficient(float(exponent)))

        return self._chained(a, spans.power(a.value, exponent), slope)

    def root(self, a: Sloped, exponent: float) -> Sloped:
        spans, factor = self.spans, Coefficient(exponent, math.ulp(exponent))

        def slope() -> Span:
            return spans.scale(spans.root(a.value, exponent - 1), factor)

        return self._chained(a, spans.root(a.value, exponent), slope)

    def function(self, a: Sloped, name: str) -> Sloped:
        xp, x, value = self.spans.xp, a.value, self.spans.function(a.value, name)

        def slope() -> Span:
            if name == "relu":
                return Span(xp.where(x.low > 0, 1.0, 0.0), xp.where(x.high < 0, 0.0, 1.0))
            return FUNCTIONS[name].slope(self.spans, x, value)

        return self._chained(a, value, slope)

    def stack(self, rows: Sequence[Sloped]) -> Sloped:
        if isinstance(rows, Rows):
            return rows.whole
        spans, zero = self.spans, self.spans.constant(rows[0].value, _ZERO)
        keys = sorted({k for a in rows for k in a.slopes})
        slopes = {k: spans.stack([a.slopes.get(k, zero) for a in rows]) for k in keys}
        return Sloped(spans.stack([a.value for a in rows]), slopes)

    def network(self, network: Network, x: Sequence[Sloped]) -> Sequence[Sloped]:
        affine, layer = self.spans.affine, self.stack(x)
        for index, (weight, bias) in enumerate(network.layers):
            layer = self.function(layer, network.activation) if index else layer
            slopes = {k: affine(weight, slope, None) for k, slope in layer.slopes.items()}
            layer = Sloped(affine(weight, layer.value, bias), slopes)
        return Rows(layer, len(bias), _entry)


def _entry(vector: Sloped, index: int) -> Sloped:
    slopes = {k: entry(slope, index) for k, slope in vector.slopes.items()}
    return Sloped(entry(vector.value, index), slopes)
