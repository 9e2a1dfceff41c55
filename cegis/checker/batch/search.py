"""Halves many cells at a time. Those that doubles cannot decide are handed to Arb."""

import time
from fractions import Fraction

import numpy as np
from flint import arb

from ..cells import Region
from ..certificate import Certificate
from ..claims import CLAIMS
from ..exploring import MOST_HALVINGS_IN_BATCHES, Part, Report, examine
from ..steering import refute
from .cells import Cells
from .controller import projection
from .tables import ROUNDING, TINY, split

BATCHES_PER_TASK = 16
COEFFICIENTS = 32_000  # in a batch's models, so that they stay in the cache
SPOT_CHECKS = 8  # batches between two in which Arb tries the smallest open cells
DIVE = 150  # cells that it follows depth first, in each batch
BLANK_HALVINGS, BLANK_CREDIT = 3, 4  # it also tries cells of which doubles know nothing


def takes(certificate: Certificate, region: Region) -> bool:
    is_projected = not certificate.has_inputs or projection(certificate.controller) is not None
    return is_projected and region.batch_test is not None


def explore(certificate: Certificate, region: Region, report: Report, deadline: float) -> None:
    """Works depth first through the report's parts, which are all of this region."""
    sides, number = len(region.box), report.unfinished[0].region
    assert region.batch_test
    size = max(COEFFICIENTS // (sides + len(certificate.system.inputs.ends) + 1) ** 2, 8)
    # One column a cell: its indices, its depths, and whether each claim is open.
    stack, report.unfinished = _packed(report.unfinished), []
    for turn in range(BATCHES_PER_TASK):
        if (
            not stack.size
            or report.counterexamples
            or report.obstacle
            or time.monotonic() > deadline
        ):
            break
        stack, cells = stack[:, :-size], stack[:, -size:]
        index, depth, wanted = np.split(cells, [sides, 2 * sides])
        with np.errstate(all="ignore"):
            found: Cells = region.batch_test(certificate, *_sides(region, index, depth))
            left = found.open_claims(dict(zip(CLAIMS, wanted.astype(bool), strict=True)))
            wanted[...] = [left[claim] for claim in CLAIMS]
        still = np.asarray(wanted.any(0))
        report.cells += len(still)
        for halvings, count in zip(
            *np.unique(depth.sum(0)[~still], return_counts=True), strict=True
        ):
            report.proven += Fraction(int(count), 2 ** int(halvings))
        cells, suspect = cells[:, still], np.nan_to_num(found.suspect[still])
        axis = _axes(found, still, cells, sides)
        if (suspect > 0).any():
            (part,) = _unpacked(cells[:, [suspect.argmax()]], number)
            report.counterexamples = refute(region.test(certificate, part.sides(region.box)), 1)

        is_blank = found.is_blank[still]
        credit = 1 if turn % SPOT_CHECKS == SPOT_CHECKS - 1 else 0
        mine, rest = _try_in_arb(
            certificate, region, number, cells, is_blank, credit, report, deadline
        )
        stack = np.hstack(
            [
                stack,
                _halves(cells[:, mine], axis[mine], sides),
                *([_packed(rest)] if rest else []),
            ]
        )
        if report.unfinished:
            break
    report.unfinished[:0] = _unpacked(stack, number)


def _try_in_arb(
    certificate: Certificate,
    region: Region,
    number: int,
    cells: np.ndarray,
    is_blank: np.ndarray,
    credit: int,
    report: Report,
    deadline: float,
) -> tuple[np.ndarray, list[Part]]:
    """Arb's intervals are exact, so it may close cells that no halving would.

    It takes the deep cells, and others while that pays. Returns which are left, and its halves.
    """
    sides = len(region.box)
    depth, left, rest = cells[sides : 2 * sides], np.ones(cells.shape[1], bool), list[Part]()
    is_deep = depth.max(0, initial=0) >= MOST_HALVINGS_IN_BATCHES
    is_blank = is_blank & (depth.sum(0) >= BLANK_HALVINGS * sides)
    credits, dive = [credit, BLANK_CREDIT], DIVE
    for cell in np.argsort(-depth.sum(0) - 10_000 * is_deep, kind="stable").tolist():
        kind = int(is_blank[cell])
        if not (is_deep[cell] or credits[kind] > 0):
            continue
        if report.counterexamples or report.obstacle or time.monotonic() > deadline:
            break
        halves = examine(certificate, region, _unpacked(cells[:, [cell]], number)[0], report)
        left[cell] = False
        credits[kind] += -1 if halves else kind
        # A batch widens as it descends, and would take long to reach the tip of a spike.
        while kind and halves and dive and not (report.counterexamples or report.obstacle):
            halves += examine(certificate, region, halves.pop(), report)
            dive -= 1
        for half in halves:
            is_shallow = max(depth for _, depth in half.pieces) < MOST_HALVINGS_IN_BATCHES
            (rest if is_shallow else report.unfinished).append(half)
    return left, rest


def _sides(region: Region, index: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Middles and radii of boxes that hold the exact cells."""
    parts = [[split(arb(low + high) / 2), split(arb(high - low) / 2)] for low, high in region.box]
    (middle, middle_error), (half, half_error) = np.array(parts).transpose(1, 2, 0)[..., None]
    share = np.ldexp(1.0, -depth)
    room = middle_error + 2 * half_error + ROUNDING / 1024 * (np.abs(middle) + half) + TINY
    return middle + half * ((2 * index + 1) * share - 1), half * share + room


def _axes(found: Cells, still: np.ndarray, cells: np.ndarray, sides: int) -> np.ndarray:
    depth, is_step = cells[sides : 2 * sides], [claim.about == "step" for claim in CLAIMS.values()]
    of_a_step = cells[2 * sides :][is_step].any(0)
    relevant = (np.arange(sides) < found.states)[:, None] | of_a_step
    allowed = relevant & (depth < np.where(relevant, depth, 99).min(0, initial=99) + found.lag)
    scores = np.nan_to_num(found.scores[:, still], nan=0.0, posinf=0.0)
    return np.where(allowed, scores * (1 - 1e-9 * depth) - 1e-200 * depth, -np.inf).argmax(0)


def _halves(cells: np.ndarray, axis: np.ndarray, sides: int) -> np.ndarray:
    halves, axis = cells.repeat(2, axis=1), axis.repeat(2)
    each = np.arange(len(axis))
    halves[axis, each] = 2 * halves[axis, each] + each % 2
    halves[sides + axis, each] += 1
    return halves


def _packed(parts: list[Part]) -> np.ndarray:
    pieces = np.array([part.pieces for part in parts], np.int64)
    claims = [[claim in part.claims for claim in CLAIMS] for part in parts]
    return np.hstack([pieces[..., 0], pieces[..., 1], claims]).T.copy()


def _unpacked(cells: np.ndarray, region: int) -> list[Part]:
    sides = (len(cells) - len(CLAIMS)) // 2
    return [
        Part(
            tuple(zip(row[:sides], row[sides : 2 * sides], strict=True)),
            tuple(claim for claim, wanted in zip(CLAIMS, row[2 * sides :], strict=True) if wanted),
            region,
        )
        for row in cells.T.tolist()
    ]
