"""The part of the claim `safe` that says that every safe state meets `assume`."""

from collections.abc import Sequence

from .cells import CellTest, Region
from .certificate import Certificate


def regions(certificate: Certificate) -> list[Region]:
    system = certificate.system
    return [Region(system.states.outer + system.disturbances.outer, ("assumed",), AssumedCell)]


class AssumedCell(CellTest):
    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        named, box = self.system.set_nodes["unassumed"], self.system.states.outer
        pairs = enumerate(zip(self.sides, box, strict=False))
        self.scores = [(i in named) * float((b - a) / (d - c)) for i, ((a, b), (c, d)) in pairs]
        return () if self.system.is_in("unassumed", self.sides) is False else tuple(claims)
