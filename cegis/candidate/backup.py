"""The backup: one controller for the whole box, and the number of steps that it gets to reach home.

Home is the barrier's set. There, and wherever a measurement could have come from there, the backup
is home's own controller. Further out a network may be added to it through a gate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.network import Network
from cegis.candidate.candidate import Candidate
from cegis.candidate.kinds import read_barrier
from cegis.candidate.planes import Planes
from cegis.candidate.protocols import STATIC, Barrier, barrier_height
from cegis.candidate.rest import Rest
from cegis.candidate.stored import Fields, NetworkFields, Number, Stored
from cegis.language.document import Source
from cegis.support import limits
from cegis.support.types import Document, Tensor
from cegis.system.closed_loop import Controller
from cegis.system.features import Features, applied
from cegis.system.inputs import Projection
from cegis.system.model import Model

_ROUNDING = 2.0**-20  # of an input's largest magnitude: a few roundings in single precision


class _GateFields(Fields):
    start: Number
    slope: Annotated[Number, Field(gt=0)]
    planes: list[Annotated[int, Field(strict=True, ge=0)]] | None = Field(
        None, min_length=1, max_length=limits.PLANES
    )


class _Fields(Fields):
    horizon: int = Field(strict=True, ge=0, le=limits.HORIZON)
    rounding: list[Annotated[Number, Field(ge=0)]] = Field(max_length=limits.INPUTS)
    gate: dict | None = None
    network: dict | None = None
    rest: dict | None = None


@dataclass(frozen=True)
class Gate:
    """`clip(slope (g - start), 0, 1)`, where g is home's barrier, or the largest of some planes."""

    start: float
    slope: float
    planes: tuple[int, ...] | None = None

    def barrier(self, home: Barrier) -> Barrier:
        if self.planes is None:
            return home
        assert isinstance(home, Planes)
        return Planes(home.normals[list(self.planes)], home.offsets[list(self.planes)])

    def opening(self, algebra: Algebra[Value], barrier: Barrier, x: Sequence[Value]) -> Value:
        above = algebra.shift(barrier_height(algebra, barrier, x), Coefficient(-self.start))
        zero, one = (algebra.constant(above, Coefficient(end)) for end in (0.0, 1.0))
        return algebra.minimum(
            algebra.maximum(algebra.scale(above, Coefficient(self.slope)), zero), one
        )


@dataclass(frozen=True, eq=False)
class GatedController:
    """Home's c(x), plus the gate times a network."""

    kind: ClassVar[str] = "gated"
    is_periodic: ClassVar[bool] = False
    home: Controller
    barrier: Barrier  # the gate's
    network: Network
    gate: Gate = field(metadata=STATIC)
    features: Features | None = field(metadata=STATIC)

    @property
    def has_jumps(self) -> bool:
        return self.home.has_jumps

    @property
    def cost(self) -> Tensor:
        return self.home.cost

    @property
    def law(self) -> Projection:
        return self.home.law

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        opening = self.gate.opening(algebra, self.barrier, x)
        added = applied(self.network, self.features, algebra, x)
        terms = zip(self.home.linear_term(algebra, x), added, strict=True)
        return [algebra.add(own, algebra.multiply(opening, more)) for own, more in terms]

    def to_document(self) -> Document:
        planes = {} if self.gate.planes is None else {"planes": list(self.gate.planes)}
        gate = {"start": self.gate.start, "slope": self.gate.slope, **planes}
        return {"gate": gate, "network": self.network.to_document()}


@dataclass(frozen=True, eq=False)
class Backup:
    horizon: int
    rounding: tuple[float, ...]  # how far each input that is applied may be from the exact one
    learned: GatedController | None = None
    rest: Rest | None = None  # if home is placed at run time

    @staticmethod
    def plain(model: Model, horizon: int, rest: Rest | None = None) -> "Backup":
        rounding = _ROUNDING * np.abs(model.inputs.outer).max(0)
        return Backup(horizon, tuple(rounding.tolist()), rest=rest)

    def target(self, home: Candidate) -> Candidate:
        """The set that it steers to, and the controller that its network is added to."""
        return self.rest.braking if self.rest else home

    def controller(self, home: Candidate) -> Controller | None:
        return self.learned or self.target(home).controller

    def with_network(self, model: Model, home: Candidate, gate: Gate, network: Network) -> Self:
        home = self.target(home)
        assert home.controller is not None
        features = None if network.width == len(model.states) else model.features
        learned = GatedController(
            home.controller, gate.barrier(home.barrier), network, gate, features
        )
        return replace(self, learned=learned)

    def to_document(self) -> Document:
        learned = self.learned.to_document() if self.learned else {}
        rest = {"rest": self.rest.to_document()} if self.rest else {}
        return {"horizon": self.horizon, "rounding": list(self.rounding), **rest, **learned}

    @staticmethod
    def from_document(document: Document, model: Model, home: Candidate) -> "Backup":
        """Of a run's own records."""
        return Backup.read(Stored(document, ("backup",), model, Source("run"), read_barrier), home)

    @staticmethod
    def read(stored: Stored, home: Candidate) -> "Backup":
        file, inputs = stored.fields(_Fields), len(stored.model.inputs)
        stored.vector("rounding", file.rounding, inputs, "for each input")
        rest = None if file.rest is None else Rest.read(stored.part(file.rest, "rest"), home)
        backup = Backup(file.horizon, tuple(file.rounding), rest=rest)
        if file.gate is None and file.network is None:
            return backup
        if file.gate is None or file.network is None or not inputs:
            raise stored.error("a gate needs a network and an input. Give all, or leave both out.")
        gate, layers = (
            stored.part(file.gate, "gate").fields(_GateFields),
            stored.part(file.network, "network"),
        )
        count = len(home.barrier.offsets) if isinstance(home.barrier, Planes) else 0
        if gate.planes and max(gate.planes) >= count:
            raise stored.error(f"the barrier has {count} planes. Count from 0.", "gate", "planes")
        planes = tuple(gate.planes) if gate.planes else None
        network = layers.network(layers.fields(NetworkFields), inputs)
        return backup.with_network(
            stored.model, home, Gate(gate.start, gate.slope, planes), network
        )
