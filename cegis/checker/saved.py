"""An unfinished search as plain data. Going on from it trusts that its proven part was proven."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cache
from hashlib import sha256
from pathlib import Path

from .cells import Region
from .document import Document, Json
from .exploring import Part, Report
from .plans import Plan

FORMAT = 1
Searched = tuple[Plan, list[list[str]]]  # a plan, and the boxes of its regions


def identity(*statement: object) -> str:
    """Of what is proven, and of the code that proves it."""
    return sha256(repr(statement).encode() + _sources()).hexdigest()


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))


def remaining(plans: list[Plan], data: object) -> list[Plan]:
    """The plans before the one whose work is saved have failed already."""
    return plans[place_of(plans, data) :]


def place_of(plans: list[Plan], data: object) -> int | None:
    marks, mark = list(map(identity, plans)), isinstance(data, Mapping) and data.get("plan")
    return marks.index(mark) if isinstance(mark, str) and mark in marks else None


def as_data(searched: Searched, so_far: Report) -> dict[str, Json]:
    proven = [hex(so_far.proven.numerator), hex(so_far.proven.denominator)]
    return {
        "format": FORMAT,
        "plan": identity(searched[0]),
        "key": identity(searched),
        "cells": so_far.cells,
        "proven": proven,
        "open": so_far.unfinished,
    }


def restored(data: Document, searched: Searched, regions: Sequence[Region]) -> Report | None:
    """None if it is of another statement, or damaged."""
    try:
        if (data["format"], data["key"]) != (FORMAT, identity(searched)):
            return None
        parts = [
            Part(tuple((int(i), int(d)) for i, d in p), tuple(c), int(r))
            for p, c, r in data["open"]
        ]
        so_far = Report(int(data["cells"]), Fraction(*(int(x, 16) for x in data["proven"])), parts)
        fits = all(
            part.region >= 0
            and len(part.pieces) == len(regions[part.region].box)
            and all(0 <= depth <= 60 and 0 <= index < 2**depth for index, depth in part.pieces)
            and set() < set(part.claims) <= set(regions[part.region].claims)
            for part in parts
        )
        return (
            so_far if fits and so_far.proven + sum(map(Part.share, parts)) == len(regions) else None
        )
    except (LookupError, TypeError, ValueError, ArithmeticError):
        return None
