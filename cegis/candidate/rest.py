"""A home that is placed at run time, wherever the plant comes to rest.

Its *free* states are those in which it may be moved, such as a position. The proof of home says
nothing of the limits, the unsafe set or obstacles. A tube tests those where it ends.

A home that *drifts* is a `Cone`: its controller ignores the free states, and they move by a known
amount at most. Any other home is *anchored*: a brake slows the plant, and home's controller then
holds it near the place at which it arrived.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import Field

from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.candidate.cone import Cone
from cegis.candidate.kinds import read_controller
from cegis.candidate.linear import LinearController
from cegis.candidate.quadratic import Quadratic
from cegis.candidate.stored import Fields, Stored, Vector
from cegis.errors import quoted
from cegis.support import limits
from cegis.support.types import Document
from cegis.system.closed_loop import Controller
from cegis.system.variables import Box


class _Fields(Fields):
    free: list[str] = Field(max_length=limits.STATES)
    centre: Vector | None = None
    reach: Vector | None = None
    brake: dict | None = None
    barrier: dict | None = None
    controller: dict | None = None


@dataclass(frozen=True, eq=False)
class Rest:
    states: Box
    home: Candidate  # as it is stored, at one place
    free: tuple[int, ...]
    # At that place, no state of home ever leaves `centre` give or take `reach`.
    centre: np.ndarray
    reach: np.ndarray
    brake: Controller | None = None  # by default, home's controller
    # The certificate's own barrier and controller are another home, a fixed one that holds `safe`.
    # They stay there so that the certificate is still a candidate that can be certified alone.
    is_apart: bool = False

    @staticmethod
    def drifting(states: Box, home: Candidate) -> "Rest":
        cone = home.barrier
        assert isinstance(cone, Cone)
        return Rest(states, home, cone.free, cone.centre, cone.reach)

    @property
    def drifts(self) -> bool:
        return isinstance(self.home.barrier, Cone)

    @cached_property
    def is_free(self) -> np.ndarray:
        return np.isin(np.arange(len(self.states)), self.free)

    @cached_property
    def braking(self) -> Candidate:
        """The brake, and a barrier whose set holds the states that are slow enough for home."""
        barrier = self.home.barrier
        if isinstance(barrier, Cone):
            barrier = Quadratic(barrier.centre, barrier.matrix, 1.0)
        elif self.free:
            assert isinstance(barrier, Quadratic)
            barrier = replace(barrier, matrix=barrier.matrix * ~self.is_free)
        return Candidate(barrier, self.brake or self.home.controller)

    def to_document(self) -> Document:
        document: Document = {"free": [self.states.names[axis] for axis in self.free]}
        if not self.drifts:
            document |= {"centre": self.centre.tolist(), "reach": self.reach.tolist()}
        document |= self.home.to_document() if self.is_apart else {}
        return document | ({"brake": self.brake.to_document()} if self.brake else {})

    @staticmethod
    def read(stored: Stored, home: Candidate) -> "Rest":
        file, states = stored.fields(_Fields), stored.model.states
        if file.barrier or file.controller:
            source = replace(stored.source, prefix=stored.source.prefix + stored.place)
            home = parse_candidate(stored.document, stored.model, source)
        barrier = home.barrier
        for name in sorted(set(file.free) - set(states.names)):
            raise stored.error(f"{quoted(name)} is no state. Name states of the problem.", "free")
        free = tuple(axis for axis, name in enumerate(states.names) if name in file.free)
        if isinstance(barrier, Cone):
            if free != barrier.free or file.centre or file.reach or file.brake:
                raise stored.error(
                    "with a cone, `free` lists what it ignores, and there is no brake or box."
                )
            rest = Rest.drifting(states, home)
        else:
            centre, reach = (
                stored.vector(key, getattr(file, key) or [], len(states), "for each state")
                for key in ("centre", "reach")
            )
            brake = read_controller(stored.part(file.brake, "brake")) if file.brake else None
            rest = Rest(states, home, free, centre, reach, brake)
            if free and not (isinstance(barrier, Quadratic) and (barrier.centre == centre).all()):
                raise stored.error("free states need a quadratic barrier with this centre.", "free")
        # So no angle is wrapped in home, nor a measurement that home's controller reads.
        is_read = np.isin(range(len(states)), stored.model.periodic) & ~(rest.is_free & rest.drifts)
        misread = stored.model.error_sizes * is_read
        furthest = np.abs(rest.centre - states.middle) + rest.reach + misread
        outside = (furthest >= states.half) | (rest.reach <= 0)
        for axis in np.flatnonzero(outside):
            raise stored.error(f"home must be within the range of {quoted(states.names[axis])}.")
        brake = rest.braking.controller
        if free and brake and not _ignores(brake, rest.is_free):
            raise stored.error("the brake must be linear, with no gain on these states.", "free")
        return replace(rest, is_apart=bool(file.barrier))


def _ignores(controller: Controller, is_free: np.ndarray) -> bool:
    if not isinstance(controller, LinearController):
        return False
    return controller.network is None and not controller.gain[:, is_free].any()
