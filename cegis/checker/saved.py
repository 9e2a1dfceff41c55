"""An unfinished search as plain data. Going on from it trusts that its proven part was proven."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from hashlib import sha256
from pathlib import Path
from typing import Any

from .claims import Region
from .exploring import Part, Report

FORMAT = 1


def identity(*statement: object) -> str:
    """Of what is proven, and of the code that proves it."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return sha256(b"".join([repr(statement).encode(), *sources])).hexdigest()


def as_data(key: str, so_far: Report) -> dict[str, Any]:
    proven = [hex(so_far.proven.numerator), hex(so_far.proven.denominator)]
    return {
        "format": FORMAT,
        "key": key,
        "cells": so_far.cells,
        "proven": proven,
        "open": so_far.unfinished,
    }


def restored(data: Mapping[str, Any] | None, key: str, regions: Sequence[Region]) -> Report | None:
    """None if it is of another statement, or damaged."""
    try:
        if data is None or (data["format"], data["key"]) != (FORMAT, key):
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
