"""The kinds of barrier. Each gives h at a point, and a model of h over a cell."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, Protocol

from flint import arb

from .document import Document
from .models import AnyModel
from .network import Angles, Network


class Barrier(Protocol):
    is_periodic: bool  # then it may be taken at a step's end before that is wrapped

    def at(self, point: Sequence[arb]) -> arb: ...

    def over(self, state: Sequence[AnyModel]) -> tuple[AnyModel, Any]:
        """Besides the model, a row that shares out its remainder among the axes."""


def finite(number: float | str) -> arb:
    if not (value := arb(float(number))).is_finite():
        raise ValueError("a weight is not a finite number")
    return value


class Neural:
    def __init__(self, description: Document, states: int, angles: Angles) -> None:
        self.network = Network(description, states, 1, angles)
        self.is_periodic = bool(self.network.angles)

    def at(self, point: Sequence[arb]) -> arb:
        return self.network.at(point)[0]

    def over(self, state: Sequence[AnyModel]) -> tuple[AnyModel, Any]:
        (model,), blame = self.network.over(state)
        return model, blame


class Quadratic:
    """|matrix (x - centre)|^2 - offset."""

    is_periodic = False

    def __init__(self, description: Document, states: int, angles: Angles) -> None:
        rows = description["matrix"]
        self.linear = Network.affine(rows, [0.0] * len(rows), states)
        self.centre = list(map(finite, description["centre"]))
        self.offset = finite(description.get("offset", 1.0))
        if len(self.centre) != states:
            raise ValueError(f"a centre should have {states} entries")

    def coordinates(self, state: Sequence[AnyModel]) -> list[AnyModel]:
        return self.linear.over([x.shift(-c) for x, c in zip(state, self.centre, strict=True)])[0]

    def at(self, point: Sequence[arb]) -> arb:
        moved = [x - c for x, c in zip(point, self.centre, strict=True)]
        return sum((z * z for z in self.linear.at(moved)), -self.offset)

    def over(self, state: Sequence[AnyModel]) -> tuple[AnyModel, Any]:
        model = reduce(add, (z * z for z in self.coordinates(state))).shift(-self.offset)
        return model, model.blame(len(state))


class Planes:
    """max(normals x - offsets)."""

    is_periodic = False

    def __init__(self, description: Document, states: int, angles: Angles) -> None:
        offsets = [-float(offset) for offset in description["offsets"]]
        self.linear = Network.affine(description["normals"], offsets, states)

    def at(self, point: Sequence[arb]) -> arb:
        return reduce(arb.max, self.linear.at(point))

    def over(self, state: Sequence[AnyModel]) -> tuple[AnyModel, Any]:
        model = reduce(type(state[0]).maximum, self.linear.over(state)[0])
        return model, model.blame(len(state))


class Combined:
    """The sum or the maximum of its parts."""

    def __init__(self, description: Document, states: int, angles: Angles) -> None:
        self.parts = [read_barrier(part, states, angles) for part in description["parts"]]
        self.is_periodic = all(part.is_periodic for part in self.parts)
        self.adds = description["kind"] == "sum"

    def at(self, point: Sequence[arb]) -> arb:
        return reduce(arb.__add__ if self.adds else arb.max, (p.at(point) for p in self.parts))

    def over(self, state: Sequence[AnyModel]) -> tuple[AnyModel, Any]:
        models, blames = zip(*(part.over(state) for part in self.parts), strict=True)
        model = reduce(add if self.adds else type(state[0]).maximum, models)
        return model, sum(blames, model.blame(len(state)))


KINDS: dict[str, Callable[[Document, int, Angles], Barrier]] = {
    "network": Neural,
    "quadratic": Quadratic,
    "planes": Planes,
    "maximum": Combined,
    "sum": Combined,
}


def read_barrier(description: Document, states: int, angles: Angles = ()) -> Barrier:
    return KINDS[description.get("kind", "network")](description, states, angles)
