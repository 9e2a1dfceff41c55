"""A certificate's backup: its horizon, its gate and its controller."""

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Protocol

from flint import arb

from .algebraic import Planes, finite
from .barriers import Barrier
from .costs import Cost
from .document import Document, Json
from .extensions import extension
from .fits import ONE, ZERO
from .intervals import Gap, Interval
from .network import Network
from .system import System
from .taylor import M

if TYPE_CHECKING:
    from .rest import Rest

LONGEST_HORIZON = 1_000_000


class Home(Protocol):
    """The certificate without its backup."""

    system: System
    kind: str
    barrier: Barrier
    cost: Cost


def _whole(value: Json, limit: int, name: str) -> int:
    if not (str(value).isascii() and str(value).isdigit() and int(value) <= limit):
        raise ValueError(f"{name} must be a whole number from 0 to {limit}, not {value!r}")
    return int(value)


def _number(value: Json, name: str) -> arb:
    try:
        return finite(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a finite number, not {value!r}") from None


class Gate:
    """Lets `clip(slope (g(y) - start), 0, 1)` of the network through."""

    def __init__(self, backup: Document, barrier: Document, home: Home) -> None:
        gate, system = backup["gate"], home.system
        states, inputs = len(system.states.ends), len(system.inputs.ends)
        self.start = _number(gate["start"], "backup.gate.start")
        self.slope = _number(gate["slope"], "backup.gate.slope")
        if not self.slope > 0 or not inputs:
            raise ValueError("a gate needs a slope above 0, and a problem with inputs")
        self.height: Barrier = home.barrier  # g
        if (listed := gate.get("planes")) is not None:
            if home.kind != "planes" or not isinstance(listed, list) or not listed:
                raise ValueError("backup.gate.planes must list some planes of a barrier of planes")
            last = len(barrier["offsets"]) - 1
            rows = [_whole(index, last, "each of backup.gate.planes") for index in listed]
            chosen = {key: [barrier[key][i] for i in rows] for key in ("normals", "offsets")}
            self.height = Planes(chosen, system)
        self.network = Network(backup["network"], states, inputs, system.angles)


class Backup:
    """Its input minimises `u'Qu / 2 + c'u`, with home's Q and `c = home's c + opening network`."""

    def __init__(self, document: Document, home: Home) -> None:
        backup, self.home = document["backup"], home
        self.horizon = _whole(backup["horizon"], LONGEST_HORIZON, "backup.horizon")
        sizes = backup["rounding"]
        if not isinstance(sizes, list) or len(sizes) != len(home.system.inputs.ends):
            raise ValueError("backup.rounding must list one number for each input")
        self.rounding = [_number(size, "each of backup.rounding") for size in sizes]
        if not all(size >= 0 for size in self.rounding):
            raise ValueError("backup.rounding must not be negative")
        if (backup.get("gate") is None) != (backup.get("network") is None):
            raise ValueError("a backup must have both a gate and a network, or neither")
        self.gate = backup.get("gate") and Gate(backup, document["barrier"], home)
        self.rest: Rest | None = None
        if backup.get("rest") is not None:
            self.rest = extension("rest:Rest")(document, home.system)

    def at(self, point: Sequence[Interval]) -> list[arb] | Gap:
        """c at a measurement."""
        cost, gate = self.home.cost.at(point), self.gate
        if not gate or isinstance(cost, Gap):
            return cost
        balls = [x.ball() for x in point]
        opening = (gate.slope * (gate.height.at(balls) - gate.start)).max(ZERO).min(ONE)
        return [c + opening * x for c, x in zip(cost, gate.network.at(balls), strict=True)]

    def over(self, seen: Sequence[M], unwrapped: Sequence[M]) -> list[M] | None:
        """c at these measurements. A part that repeats with the angles takes them `unwrapped`."""
        home, gate = self.home.cost, self.gate
        cost = home.over(unwrapped if home.is_periodic else seen, ())
        if not gate or cost is None:
            return cost
        parts = heights(gate.height, unwrapped if gate.height.is_periodic else seen)
        rise = reduce(type(seen[0]).maximum, parts).shift(-gate.start).scale(gate.slope)
        opening = rise.clip(ZERO, ONE)
        added = gate.network.over(unwrapped if gate.network.angles else seen)[0]
        return [c + opening * x for c, x in zip(cost, added, strict=True)]


def heights(barrier: Barrier, state: Sequence[M]) -> list[M]:
    """The barrier is the largest of these."""
    if isinstance(barrier, Planes):
        return barrier.linear.over(state)[0]
    return [barrier.over(state)[0]]
