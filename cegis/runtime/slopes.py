"""Spans of a value and of its slopes in the disturbances, for a bound by the mean value theorem."""

from collections.abc import Callable, Sequence
from typing import Any

from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.intervals import Rows, Span, Spans, entry
from cegis.arithmetic.network import Network
from cegis.arithmetic.tangents import Sloped, Tangents

_ZERO = Coefficient(0.0)


class Slopes(Tangents[Span]):
    def __init__(self, spans: Spans, disturbances: int) -> None:
        super().__init__(spans, spans.level)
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

    def function(self, a: Sloped, name: str) -> Sloped:
        if name != "relu":
            return super().function(a, name)
        xp, x = self.spans.xp, a.value
        slope = Span(xp.where(x.low > 0, 1.0, 0.0), xp.where(x.high < 0, 0.0, 1.0))
        return self._chained(a, self.spans.function(x, name), lambda: slope)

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
            layer = self.function(layer, network.activation_before(index)) if index else layer
            slopes = {k: affine(weight, slope, None) for k, slope in layer.slopes.items()}
            layer = Sloped(affine(weight, layer.value, bias), slopes)
        return Rows(layer, len(bias), _entry)


def _entry(vector: Sloped, index: int) -> Sloped:
    slopes = {k: entry(slope, index) for k, slope in vector.slopes.items()}
    return Sloped(entry(vector.value, index), slopes)
