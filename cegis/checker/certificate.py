"""A certificate's parts, with their exact numbers."""

import json
from copy import copy
from functools import lru_cache
from typing import TYPE_CHECKING

from flint import arb

from .barriers import read_barrier
from .budget import POINT_BITS, precision
from .controller import read_controller
from .costs import read_cost
from .document import Document, require_known
from .extensions import extension
from .system import System

if TYPE_CHECKING:
    from .backup import Backup


class Loop:
    """The system under its controller."""

    def __init__(self, document: Document, substeps: int = 0) -> None:
        self.system = System(document["problem"], substeps)
        self.has_inputs = bool(self.system.inputs.ends)
        if self.has_inputs != (document.get("controller") is not None):
            raise ValueError("there must be a controller if the problem has inputs, and only then")
        if self.has_inputs:
            require_known(document["controller"], "controller", "certificate.controller")
            self.cost = read_cost(document["controller"], self.system)
            self.controller = read_controller(self.system, self.cost.matrix)


class Certificate(Loop):
    backup: "Backup | None" = None  # With one, the barrier and the controller are those of home.

    def __init__(self, document: Document, substeps: int = 0) -> None:
        require_known(document)
        self.level = arb(float(document["claim"]["level"]))
        alpha_bar = arb(float(document["claim"]["alpha_bar"]))
        if not (self.level <= 0 and self.level.is_finite()):
            raise ValueError("the level must be finite, and not above 0")
        if not 0 <= alpha_bar <= 1:
            raise ValueError("alpha_bar must be between 0 and 1")
        self.retention = 1 - alpha_bar
        super().__init__(document, substeps)
        system = self.system
        self.kind: str = document["barrier"].get("kind", "network")
        self.barrier = read_barrier(document["barrier"], system)
        # Where the barrier is taken after a step.
        self.arrival = system.unwrapped if self.barrier.is_periodic else system.next_state


def serialise(document: Document, substeps: int = 0) -> str:
    """JSON keeps doubles exactly, and the order of the states."""
    return json.dumps([{**document, "proof": None}, substeps])


@lru_cache(maxsize=4)
def load(text: str) -> Certificate:
    document, substeps = json.loads(text)
    with precision(POINT_BITS):
        if document.get("backup") is None:
            return Certificate(document, substeps)
        require_known(document)
        has_rest = document["backup"].get("rest") is not None
        alone = extension("rest:braking")(document) if has_rest else document | {"backup": None}
        certificate = copy(home := load(serialise(alone, substeps)))
        certificate.backup = extension("backup:Backup")(document, home)
        return certificate
