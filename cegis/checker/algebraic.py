"""Barriers that are formulas: a quadratic, planes, and sums or maxima of other barriers."""

from collections.abc import Sequence
from functools import reduce
from operator import add

from flint import arb

from .barriers import read_barrier
from .document import Document
from .network import Network
from .system import System
from .taylor import M, Shares


def finite(number: float | str) -> arb:
    if not (value := arb(float(number))).is_finite():
        raise ValueError("a weight is not a finite number")
    return value


class Quadratic:
    """|matrix (x - centre)|^2 - offset."""

    is_periodic = False

    def __init__(self, description: Document, system: System) -> None:
        rows, states = description["matrix"], len(system.states.ends)
        self.linear = Network.affine(rows, [0.0] * len(rows), states)
        self.centre = list(map(finite, description["centre"]))
        self.offset = finite(description.get("offset", 1.0))
        if len(self.centre) != states:
            raise ValueError(f"a centre should have {states} entries")

    def coordinates(self, state: Sequence[M]) -> list[M]:
        return self.linear.over([x.shift(-c) for x, c in zip(state, self.centre, strict=True)])[0]

    def at(self, point: Sequence[arb]) -> arb:
        moved = [x - c for x, c in zip(point, self.centre, strict=True)]
        return sum((z * z for z in self.linear.at(moved)), -self.offset)

    def over(self, state: Sequence[M]) -> tuple[M, Shares]:
        model = reduce(add, (z * z for z in self.coordinates(state))).shift(-self.offset)
        return model, model.remainder_shares(len(state))


class Planes:
    """max(normals x - offsets)."""

    is_periodic = False

    def __init__(self, description: Document, system: System) -> None:
        offsets = [-float(offset) for offset in description["offsets"]]
        self.linear = Network.affine(description["normals"], offsets, len(system.states.ends))

    def at(self, point: Sequence[arb]) -> arb:
        return reduce(arb.max, self.linear.at(point))

    def over(self, state: Sequence[M]) -> tuple[M, Shares]:
        model = reduce(type(state[0]).maximum, self.linear.over(state)[0])
        return model, model.remainder_shares(len(state))


class Combined:
    """The sum or the maximum of its parts."""

    def __init__(self, description: Document, system: System) -> None:
        self.parts = [read_barrier(part, system) for part in description["parts"]]
        self.is_periodic = all(part.is_periodic for part in self.parts)
        self.adds = description["kind"] == "sum"

    def at(self, point: Sequence[arb]) -> arb:
        return reduce(arb.__add__ if self.adds else arb.max, (p.at(point) for p in self.parts))

    def over(self, state: Sequence[M]) -> tuple[M, Shares]:
        models, all_shares = zip(*(part.over(state) for part in self.parts), strict=True)
        model = reduce(add if self.adds else type(state[0]).maximum, models)
        return model, sum(all_shares, model.remainder_shares(len(state)))
