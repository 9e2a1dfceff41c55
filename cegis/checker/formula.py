"""The barrier of kind `formula`: an expression of the states."""

from collections.abc import Sequence

from flint import arb

from .document import Document
from .intervals import Interval, bounded
from .periods import repeats
from .system import System
from .taylor import M, Shares


class Formula:
    """Where it may be undefined it is NaN, which fails every comparison."""

    def __init__(self, description: Document, system: System) -> None:
        scope = system.scope.apart({name: i for i, name in enumerate(system.scope.boxes[0])})
        scope.define(description.get("definitions") or {})
        self.graph, self.output = scope.graph, scope.parse(description["h"]).expression()
        self.nodes = self.graph.needed_by([self.output])
        periods = {i: self.graph.apply("-", *system.ends[i][::-1]) for i in system.periodic}
        self.is_periodic = bool(periods) and all(
            repeats(self.graph, [self.output], *pair) for pair in periods.items()
        )

    def at(self, point: Sequence[arb]) -> arb:
        value = self.graph.ranges(self.nodes, list(map(bounded, point)))[self.output]
        return value.ball() if isinstance(value, Interval) else arb.nan()

    def over(self, state: Sequence[M]) -> tuple[M, Shares]:
        found = state[0].of_graph(self.graph, self.nodes, [self.output], state)
        model = found[0] if found else state[0].like(arb.nan())
        return model, model.remainder_shares(len(state))
