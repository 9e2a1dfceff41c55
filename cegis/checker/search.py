"""Halves the box until every claim is proven on every cell, or a point breaks one."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from itertools import islice
from math import inf
from typing import Any, NamedTuple, Protocol

from flint import ctx

from . import ellipsoid, polytope, steering
from .barriers import Planes, Quadratic
from .certificate import POINT_BITS, load, serialise
from .claims import CLAIMS, AssumedCell, Cell, Judge, Region
from .intervals import Interval

CELL_BITS = 64
CELLS_PER_TASK = 200
LAST_TRIES = 66  # Points tried in a cell that cannot be halved.
MOST_PLANES = 64  # With more, a model of their maximum takes too long.
MOST_CELLS = 5_000_000
CELLS_AFTER_GIVING_UP = 3_000  # Spent on looking for a counterexample elsewhere.


@dataclass(frozen=True)
class Finding:
    verdict: str
    reason: str
    counterexamples: list[dict[str, Any]] = field(default_factory=list)
    cells: int = 0


class Pool(Protocol):
    def capacity(self) -> int: ...

    def submit(self, function: Callable[[Any, Any], Any], shared: Any, payload: Any) -> Future: ...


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
    counterexamples: list[dict[str, Any]] = field(default_factory=list)
    obstacle: str = ""


class Plan(NamedTuple):
    text: str  # the certificate
    structured: bool
    seconds: float = inf  # That finding the regions may take.


@lru_cache(maxsize=4)
def regions(plan: Plan) -> list[Region] | None:
    """Between them they cover the four claims. None if the barrier has no structure to use."""
    system, found = load(plan.text).system, _regions(plan)
    if found and "unassumed" in system.sets:
        found.append(
            Region(system.states.outer + system.disturbances.outer, ("safe",), AssumedCell)
        )
    return found


def _regions(plan: Plan) -> list[Region] | None:
    certificate = load(plan.text)
    system, barrier = certificate.system, certificate.barrier
    if not plan.structured:
        return [Region(system.states.outer + system.disturbances.outer, CLAIMS, Cell)]
    with ctx.workprec(POINT_BITS // 2):
        if isinstance(barrier, Quadratic):
            return ellipsoid.regions(certificate, barrier)
        if isinstance(barrier, Planes):
            return polytope.regions(certificate, barrier, time.monotonic() + plan.seconds)
    return None


def explore(shared: tuple[Plan, list[list[str]]], task: tuple[list[Part], float]) -> Report:
    """Works depth first through some parts, for a fixed number of cells or until time is up."""
    plan, boxes = shared
    certificate, deadline = load(plan.text), time.monotonic() + task[1]
    report = Report(unfinished=list(task[0]))
    try:
        found = regions(plan) or []
    except TimeoutError:
        return report
    if _boxes(found) != boxes:  # They rest on guesses, which another machine may make differently.
        return Report(obstacle="the workers do not agree on the boxes to search; use one machine")
    with ctx.workprec(CELL_BITS):
        while report.unfinished and report.cells < CELLS_PER_TASK and time.monotonic() < deadline:
            part = report.unfinished.pop()
            box, _, judge = found[part.region]
            cell = judge(certificate, part.sides(box))
            claims = cell.open_claims(part.claims)
            report.cells += 1
            if not claims:
                report.proven += part.share()
                continue
            halvings = [depth for _, depth in part.pieces]
            axis = steering.axis_to_halve(cell, halvings, claims)
            # Trying every third generation's centres is cheaper, and finds the same faults.
            if axis is None or sum(halvings) % 3 == 0:
                tries = LAST_TRIES if axis is None else 1
                report.counterexamples = _refute(cell, tries)
                if report.counterexamples:
                    break
            if axis is None:
                where = ", ".join(f"{x:.9g}" for x in next(steering.suspects(cell)))
                report.obstacle = (
                    f"{' and '.join(claims)} could be neither proven nor refuted near ({where}): "
                    "there may be no margin there, or an expression may be undefined"
                )
                break
            halves = part.halves(axis, claims)
            report.unfinished += halves if steering.worsens_along(cell, axis) else reversed(halves)
    return report


def _boxes(found: list[Region]) -> list[list[str]]:
    return [[str(side) for side in region.box] for region in found]


def _refute(cell: Judge, tries: int) -> list[dict[str, Any]]:
    states = cell.states
    for point in islice(steering.suspects(cell), tries):
        state, disturbance = list(point[:states]), list(point[states:])
        if claims := cell.certificate.broken_at(state, disturbance):
            where = {"state": state} | ({"disturbance": disturbance} if disturbance else {})
            return [{"claim": claim, **where} for claim in claims]
    return []


def _reports(
    shared: tuple[Plan, list[list[str]]],
    tasks: deque[list[Part]],
    pool: Pool | None,
    deadline: float,
) -> Iterator[Report]:
    """Runs a queue that grows meanwhile. Reports come in its order, whatever the pool does."""
    running: deque[Future] = deque()
    try:
        while (tasks or running) and (seconds := deadline - time.monotonic()) > 0:
            if pool is None:
                yield explore(shared, (tasks.popleft(), seconds))
                continue
            while tasks and len(running) < max(1, pool.capacity()):
                running.append(pool.submit(explore, shared, (tasks.popleft(), seconds)))
            if wait([running[0]], timeout=0.2).done or running[0].cancelled():
                yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def prove(
    document: Mapping[str, Any],
    pool: Pool | None = None,
    time_limit: float | None = None,
    progress: Callable[[float, int], None] | None = None,
) -> Finding:
    """Proves the four claims from the document's problem, weights and claim alone.

    `progress` receives the share of the box that is proven, and the number of cells so far.
    """
    deadline = time.monotonic() + (inf if time_limit is None else time_limit)
    text = serialise(document)
    try:
        barrier = load(text).barrier
    except (ValueError, RecursionError) as error:
        return Finding("inconclusive", f"The certificate cannot be checked: {error}.")
    finding = Finding(
        "inconclusive",
        f"No proof: over {MOST_PLANES} planes need NumPy, and a linear controller "
        "that does not saturate on their set.",
    )
    try:
        found = regions(plan := Plan(text, True, deadline - time.monotonic()))
    except TimeoutError:
        return Finding("inconclusive", "No proof: time ran out.")
    if found:
        finding = _search(plan, found, pool, deadline, progress)
        # A polytope's residual is bounded on a whole box, which may be too coarse.
        if finding.verdict != "inconclusive" or not isinstance(barrier, Planes):
            return finding
    if isinstance(barrier, Planes) and barrier.linear.layers[0][0].nrows() > MOST_PLANES:
        return finding
    return _search(plan := Plan(text, False), regions(plan) or [], pool, deadline, progress)


def _search(
    plan: Plan,
    found: list[Region],
    pool: Pool | None,
    deadline: float,
    progress: Callable[[float, int], None] | None,
) -> Finding:
    tasks = deque([Part(((0, 0),) * len(r.box), r.claims, index)] for index, r in enumerate(found))
    cells, proven, obstacle, most_cells = 0, Fraction(0), "", MOST_CELLS
    for report in _reports((plan, _boxes(found)), tasks, pool, deadline):
        cells, proven = cells + report.cells, proven + report.proven / len(found)
        if progress is not None:
            progress(float(proven), cells)
        if report.counterexamples:
            first = report.counterexamples[0]
            where = " with the ".join(f"{key} {first[key]}" for key in first if key != "claim")
            reason = f"The {where}, read as doubles, breaks the claim `{first['claim']}`."
            return Finding("refuted", reason, report.counterexamples, cells)
        if report.obstacle and not obstacle:
            obstacle, most_cells = report.obstacle, cells + CELLS_AFTER_GIVING_UP
        if cells >= most_cells:
            break
        middle = len(report.unfinished) // 2
        tasks.extend(filter(None, (report.unfinished[:middle], report.unfinished[middle:])))
    # Exact shares: a cell that was lost on the way leaves the sum short of 1.
    if proven == 1:
        assume = load(plan.text).system.problem.get("assume")
        lasting = "" if assume is None else f", ASSUMING that {assume}"
        return Finding("certified", f"All four claims are proven in Arb{lasting}.", [], cells)
    cause = "time ran out" if time.monotonic() >= deadline else f"stopped after {cells:,} cells"
    reason = obstacle or f"{cause}, with {float(proven):.2%} of the box proven"
    return Finding("inconclusive", f"No proof: {reason}.", [], cells)
