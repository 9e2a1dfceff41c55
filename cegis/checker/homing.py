"""The claim `safe` by tubes: the safe set is halved until every piece's tube comes home."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from .bending import harm
from .cells import Cell, Region
from .certificate import Certificate
from .exploring import MOST_HALVINGS_IN_BATCHES, Part, Report
from .extensions import extension
from .intervals import Interval, exactly
from .safe_set import safe_hull
from .tubes import Outcome

BATCH, PROBES = 384, 8  # tubes at a time, and single states among them
ROUNDS = 8  # in a task, at most
MOST_LAG = 10  # No side is halved this many times more than another.
Follower = Callable[[Certificate, Sequence[Sequence[Interval]]], list[Outcome]]


def regions(certificate: Certificate) -> list[Region]:
    return [Region(safe_hull(certificate.system), ("safe",), Cell)]


def is_batched(certificate: Certificate, in_batches: bool) -> bool:
    return in_batches and extension("batch.zonotopes:takes")(certificate)


def follower(certificate: Certificate, in_batches: bool) -> Follower:
    return extension("batch." * is_batched(certificate, in_batches) + "zonotopes:follow")


def explore(
    certificate: Certificate, region: Region, report: Report, deadline: float, in_batches: bool
) -> None:
    """Works depth first through the report's parts, until there are enough to share out."""
    size = BATCH if is_batched(certificate, in_batches) else 1
    with suppress(TimeoutError):
        for turn in range(ROUNDS):
            count = len(report.unfinished)
            if not count or (turn and count >= max(2 * size, 8)) or time.monotonic() > deadline:
                return
            _round(certificate, region, report, size, follower(certificate, in_batches))
            if report.obstacle or report.counterexamples:
                return


def _round(
    certificate: Certificate, region: Region, report: Report, size: int, follow: Follower
) -> None:
    """The report changes only once the tubes are known, so running out of time loses no part."""
    assert certificate.backup
    system, parts, rest = certificate.system, report.unfinished[-size:], certificate.backup.rest
    boxes = {part: part.sides(region.box) for part in parts}
    owed = [part for part in parts if system.is_in("safe", boxes[part]) is not False]
    # A tube in Arb is dear, and the safe part of a cell may be in home, if that has a fixed place.
    if size == 1 and not rest:
        owed = [p for p in owed if region.test(certificate, boxes[p]).open_claims(p.claims)]
    states = _probes(certificate, region, owed, size)
    starts = [*(boxes[part] for part in owed), *(list(map(exactly, x)) for x in states)]
    outcomes = follow(certificate, starts) if starts else []
    failed = {part: found for part, found in zip(owed, outcomes, strict=False) if found.doubt}
    lost = [pair for pair in zip(states, outcomes[len(owed) :], strict=True) if pair[1].doubt]
    if lost:
        state, outcome = min(lost, key=lambda pair: pair[1].steps)
        report.counterexamples = extension("trajectories:never_home")(certificate, state)
        report.obstacle = f"from the safe state {state}, {doubt_of(outcome)}"
    del report.unfinished[-size:]
    report.cells += len(parts)
    report.proven += sum(part.share() for part in parts if part not in failed)
    # A batch costs little more than one tube, so a few pieces are halved several times over.
    times = min(max((size // max(len(failed), 1)).bit_length() - 2, 1), 3)
    for part, outcome in failed.items():
        scores = list(outcome.scores)
        if rest:  # It fails by its distance from harm.
            sides = zip(scores, harm(system), boxes[part], strict=True)
            scores = [score + 0.1 * slope * float(b - a) for score, slope, (a, b) in sides]
        halves = _halves(part, scores, region.box, times)
        report.unfinished += halves
        if not halves:
            near = [float(low + high) / 2 for low, high in boxes[part]]
            report.obstacle = report.obstacle or f"from near {near}, {doubt_of(outcome)}"


def doubt_of(outcome: Outcome) -> str:
    return f"at step {outcome.steps:,} the backup's tube {outcome.doubt}"


def _probes(
    certificate: Certificate, region: Region, parts: Sequence[Part], size: int
) -> list[list[float]]:
    """Safe states, towards the parts' outer corners. If one's own tube fails, halving is no use."""
    system, states = certificate.system, []
    for part in parts[:: len(parts) // PROBES + 1]:
        if size == 1 and sum(depth for _, depth in part.pieces) % 4 != 2:
            continue
        outer = [0.5 if not d else 0.001 if 2 * i < 2**d else 0.999 for i, d in part.pieces]
        for shares in (outer, [0.5] * len(outer), [1 - t for t in outer]):
            sides = zip(part.sides(region.box), shares, strict=True)
            state = [float(low) + t * float(high - low) for (low, high), t in sides]
            point = list(map(exactly, state))
            if system.states.contain(point) and system.is_in("safe", point):
                states.append(state)
                break
    return states


def _halves(part: Part, scores: list[float], box: Sequence[Interval], times: int) -> list[Part]:
    """Parts that together are this one; or none, if it is too small to halve."""
    parts = [part]
    for _ in range(times):
        depths = {i: d for i, (_, d) in enumerate(parts[0].pieces) if box[i].low < box[i].high}
        limit = min(min(depths.values(), default=0) + MOST_LAG, MOST_HALVINGS_IN_BATCHES)
        if not (allowed := [axis for axis in depths if depths[axis] < limit]):
            break
        axis = max(allowed, key=lambda i: (scores[i], -depths[i]))
        scores[axis] /= 2
        parts = [half for whole in parts for half in whole.halves(axis, part.claims)]
    return parts if len(parts) > 1 else []
