"""One cell in Arb: it is proven, refuted or halved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from . import steering
from .cells import Region
from .certificate import Certificate
from .claims import CLAIMS
from .document import Json
from .intervals import Interval

MOST_HALVINGS_IN_BATCHES = 30  # of one side; beyond these, only Arb goes on
LAST_TRIES = 66  # Points tried in a cell that cannot be halved.


class Part(NamedTuple):
    """A cell and its open claims. Along each axis it is piece `index` of `2**depth`."""

    pieces: tuple[tuple[int, int], ...]  # (index, depth)
    claims: tuple[str, ...]
    region: int = 0

    def share(self) -> Fraction:
        return Fraction(1, 2 ** sum(depth for _, depth in self.pieces))

    def sides(self, box: Sequence[Interval]) -> list[Interval]:
        return [
            Interval(*(low + (high - low) * end / 2**depth for end in (index, index + 1)))
            for (low, high), (index, depth) in zip(box, self.pieces, strict=True)
        ]

    def halves(self, axis: int, claims: tuple[str, ...]) -> list["Part"]:
        before, (index, depth), after = (
            self.pieces[:axis],
            self.pieces[axis],
            self.pieces[axis + 1 :],
        )
        pieces = ((*before, (2 * index + half, depth + 1), *after) for half in (0, 1))
        return [Part(half, claims, self.region) for half in pieces]


@dataclass
class Report:
    cells: int = 0
    proven: Fraction = Fraction(0)
    unfinished: list[Part] = field(default_factory=list)
    counterexamples: list[dict[str, Json]] = field(default_factory=list)
    obstacle: str = ""


def examine(certificate: Certificate, region: Region, part: Part, report: Report) -> list[Part]:
    """The halves that are left to prove. With a finding there are none, and the report has it."""
    cell = region.test(certificate, part.sides(region.box))
    claims = cell.open_claims(part.claims)
    report.cells += 1
    if not claims:
        report.proven += part.share()
        return []
    if "between" in claims and (obstacle := steering.closed_seam(cell)):
        report.obstacle = obstacle
        return []
    halvings = [depth for _, depth in part.pieces]
    axis = steering.axis_to_halve(cell, halvings, claims)
    # Trying every third generation's centres is cheaper, and finds the same faults.
    if axis is None or sum(halvings) % 3 == 0:
        report.counterexamples = steering.refute(cell, LAST_TRIES if axis is None else 1)
        if report.counterexamples:
            return []
    if axis is None:
        where = ", ".join(f"{x:.9g}" for x in next(steering.suspects(cell)))
        names = " and ".join(CLAIMS[claim].part_of or claim for claim in claims)
        report.obstacle = (
            f"{names} could be neither proven nor refuted near ({where}): "
            "there may be no margin there, or an expression may be undefined"
        )
        return []
    halves = part.halves(axis, claims)
    return halves if steering.worsens_along(cell, axis) else halves[::-1]
