"""The controller of kind `linear`."""

from collections.abc import Sequence
from operator import add

from flint import arb

from .document import Document
from .intervals import Interval
from .network import Network
from .system import System
from .taylor import M


class Linear:
    """c = -Q (gain x + offset + network(x)), so u is the allowed input nearest to that bracket."""

    is_periodic = False

    def __init__(self, description: Document, system: System) -> None:
        states, inputs = len(system.states.ends), len(system.inputs.ends)
        self.matrix = description["Q"]
        q = [[-float(entry) for entry in row] for row in description["Q"]]
        self.feedback = Network.affine(description["gain"], description["offset"], states)
        self.weigh, added = Network.affine(q, [0.0] * inputs, inputs), description.get("network")
        self.network = None if added is None else Network(added, states, inputs, system.angles)
        if len(description["gain"]) != inputs or q != list(map(list, zip(*q, strict=True))):
            raise ValueError("a linear controller needs a row for each input, and a symmetric Q")

    def at(self, point: Sequence[Interval]) -> list[arb]:
        balls = [x.ball() for x in point]
        wanted = self.feedback.at(balls)
        if self.network:
            wanted = list(map(arb.__add__, wanted, self.network.at(balls)))
        return self.weigh.at(wanted)

    def over(self, state: Sequence[M], ranges: Sequence[Interval]) -> list[M]:
        wanted = self.feedback.over(state)[0]
        if self.network:
            wanted = list(map(add, wanted, self.network.over(state)[0]))
        return self.weigh.over(wanted)[0]
