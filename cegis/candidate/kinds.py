"""The tables of barriers and of controllers."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from cegis.candidate.combined import Maximum, Sum
from cegis.candidate.cone import Cone
from cegis.candidate.formula import Formula
from cegis.candidate.linear import LinearController
from cegis.candidate.neural import NetworkBarrier, NetworkController
from cegis.candidate.planes import Planes
from cegis.candidate.policy import Policy
from cegis.candidate.protocols import Barrier
from cegis.candidate.quadratic import Quadratic
from cegis.candidate.stored import Stored
from cegis.errors import quoted, suggestion
from cegis.system.closed_loop import Controller

Kind = TypeVar("Kind")

BARRIERS: tuple[Any, ...] = (NetworkBarrier, Quadratic, Planes, Maximum, Sum, Formula, Cone)
CONTROLLERS: tuple[Any, ...] = (NetworkController, LinearController, Policy)


def read_barrier(stored: Stored) -> Barrier:
    return _read(stored, {kind.kind: kind.read for kind in BARRIERS})


def read_controller(stored: Stored) -> Controller:
    return _read(stored, {kind.kind: kind.read for kind in CONTROLLERS})


def _read(stored: Stored, readers: Mapping[str, Callable[[Stored], Kind]]) -> Kind:
    entries = stored.document.items() if isinstance(stored.document, dict) else ()
    name = next((str(value) for key, value in entries if str(key).lower() == "kind"), "network")
    if name.lower() not in readers:
        raise stored.error(f"{quoted(name)} is unknown. {suggestion(name, readers)}", "kind")
    return readers[name.lower()](stored)
