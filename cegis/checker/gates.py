"""The claim `gate`: g(y) <= start at every measurement y that a state of S can give."""

from collections.abc import Sequence

from flint import arb, arb_mat

from .algebraic import Planes, Quadratic
from .backup import Gate, heights
from .cells import Cell, CellTest, Region
from .certificate import Certificate
from .feedback import measurement_effect
from .fits import ZERO


def regions(certificate: Certificate) -> list[Region]:
    system = certificate.system
    assert certificate.backup
    gate = certificate.backup.gate
    is_shut = not gate or _highest(certificate, gate) <= gate.start
    box = system.states.outer + system.disturbances.outer
    return [Region(box, ("gate",), Settled if is_shut else GateCell)]


def _highest(certificate: Certificate, gate: Gate) -> arb:
    """Bounds g(x + e) on S, where g(x) <= h(x) <= level. NaN if there is no closed form.

    A plane rises by at most `|normal| . |e|`. For a quadratic, the triangle inequality gives
    `|M (x + e - centre)| <= sqrt(offset + level) + | |M| |e| |`.
    """
    system, g, level = certificate.system, gate.height, certificate.level
    if not system.errors:
        return level
    if system.errors.keys() & set(system.periodic) or not isinstance(g, Planes | Quadratic):
        return arb.nan()
    rows: arb_mat = g.linear.layers[0][0]
    effects = measurement_effect(system, rows)
    if isinstance(g, Planes):
        return level + max(effect.upper() for effect in effects)
    stray = sum((x * x for x in effects), ZERO).abs_upper().sqrt()
    return ((g.offset + level).sqrt() + stray) ** 2 - g.offset


class Settled(CellTest):
    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        return ()


class GateCell(Cell):
    def proves(self, claim: str) -> bool:
        assert self.certificate.backup
        gate = self.certificate.backup.gate
        seen = self.system.measured(self.state, gate.height.is_periodic)
        parts = heights(gate.height, seen) if seen else []
        return bool(parts) and all(self._holds_on_s(g.shift(-gate.start)) for g in parts)
