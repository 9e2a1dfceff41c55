"""Halves the box until every claim is proven on every cell, or a point breaks one."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from importlib.util import find_spec
from itertools import groupby
from math import inf
from typing import Any, NamedTuple, Protocol

from . import ellipsoid, polytope, saved
from .barriers import Planes, Quadratic
from .budget import CELL_BITS, REGION_BITS, precision, until
from .certificate import load, serialise
from .claims import CLAIMS, AssumedCell, Cell, Region
from .exploring import Part, Report, examine

CELLS_PER_TASK = 200
MOST_PLANES = 64  # With more, a model of their maximum takes too long.
MOST_CELLS, MOST_CELLS_IN_BATCHES = 5_000_000, 500_000_000
CELLS_AFTER_GIVING_UP = 3_000  # Spent on looking for a counterexample elsewhere.
HALVINGS_BEFORE_FINER_BOUNDS = 14
SECONDS_BETWEEN_SAVES = 10.0
SECONDS_TO_END_A_CELL = 0.5  # After the time limit. A task that takes longer loses its work.


@dataclass(frozen=True)
class Finding:
    verdict: str
    reason: str
    counterexamples: list[dict[str, Any]] = field(default_factory=list)
    cells: int = 0
    method: str = "arb"  # or "batches", if cells were bounded in NumPy's doubles


class Pool(Protocol):
    def capacity(self) -> int: ...

    def submit(self, function: Callable[[Any, Any], Any], shared: Any, payload: Any) -> Future: ...


class Store(Protocol):
    def load(self) -> Mapping[str, Any] | None: ...

    def save(self, data: Mapping[str, Any]) -> None: ...


class Plan(NamedTuple):
    text: str  # the certificate
    structured: bool
    in_batches: bool = False
    is_last: bool = True  # No try with finer bounds follows.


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
        claims = CLAIMS if system.exact else CLAIMS[:4]
        return [Region(system.states.outer + system.disturbances.outer, claims, Cell)]
    if system.exact and system.updates:  # its solution does not follow the chord of a step
        return None
    with precision(REGION_BITS):
        if isinstance(barrier, Quadratic):
            return ellipsoid.regions(certificate, barrier)
        if isinstance(barrier, Planes):
            return polytope.regions(certificate, barrier)
    return None


def explore(shared: tuple[Plan, list[list[str]]], task: tuple[list[Part], float]) -> Report:
    """Works depth first through some parts, for a fixed number of cells or until time is up."""
    deadline = time.monotonic() + task[1]
    try:
        with until(deadline + SECONDS_TO_END_A_CELL):
            return _explore(*shared, task[0], deadline)
    except TimeoutError:
        return Report(unfinished=list(task[0]))


def _explore(plan: Plan, boxes: list[list[str]], parts: list[Part], deadline: float) -> Report:
    certificate, found, report = (
        load(plan.text),
        regions(plan) or [],
        Report(unfinished=list(parts)),
    )
    if _boxes(found) != boxes:  # They rest on guesses, which another machine may make differently.
        return Report(obstacle="the workers do not agree on the boxes to search; use one machine")
    with precision(CELL_BITS):
        region, last = found[parts[0].region], parts[-1]
        if plan.in_batches:
            from .batch import search as batches

            is_shallow = max(depth for _, depth in last.pieces) < batches.MOST_HALVINGS
            if is_shallow and batches.judge_of(certificate, region):
                batches.explore(certificate, region, report, deadline)
                depths = (depth for part in report.unfinished for _, depth in part.pieces)
                if not plan.is_last and max(depths, default=0) > HALVINGS_BEFORE_FINER_BOUNDS:
                    report.obstacle = "the bounds on the true solution seem too coarse"
                return report
        while report.unfinished and report.cells < CELLS_PER_TASK and time.monotonic() < deadline:
            halves = examine(certificate, region, report.unfinished.pop(), report)
            report.unfinished += halves
            if report.counterexamples or report.obstacle:
                break
    return report


def _boxes(found: list[Region]) -> list[list[str]]:
    return [[str(side) for side in region.box] for region in found]


def prove(
    document: Mapping[str, Any],
    pool: Pool | None = None,
    time_limit: float | None = None,
    progress: Callable[[float, int], None] | None = None,
    *,
    arb_only: bool = False,
    store: Store | None = None,
) -> Finding:
    """Proves the four claims from the document's problem, weights and claim alone.

    `progress` receives the share of the box that is proven, and the number of cells so far.
    Unless `arb_only`, doubles close what cells they can, if NumPy is there. `store` keeps the
    unfinished work, and is trusted.
    """
    deadline = time.monotonic() + (inf if time_limit is None else time_limit)
    try:
        with until(deadline):
            return _prove(document, pool, deadline, progress, arb_only, store)
    except TimeoutError:
        return Finding("inconclusive", "No proof: time ran out.")


def _prove(
    document: Mapping[str, Any],
    pool: Pool | None,
    deadline: float,
    progress: Callable[[float, int], None] | None,
    arb_only: bool,
    store: Store | None,
) -> Finding:
    try:
        certificate = load(serialise(document))
    except (ValueError, RecursionError) as error:
        return Finding("inconclusive", f"The certificate cannot be checked: {error}.")
    system, barrier, earlier = (
        certificate.system,
        certificate.barrier,
        store.load() if store else None,
    )
    finding = Finding(
        "inconclusive",
        f"No proof: over {MOST_PLANES} planes need NumPy, and a linear controller "
        "that does not saturate on their set.",
    )
    has_many = isinstance(barrier, Planes) and barrier.linear.layers[0][0].nrows() > MOST_PLANES
    in_batches = not arb_only and find_spec("numpy") is not None
    # The first prover's bounds on a flow may have been far tighter than it aimed for.
    counts = (0, 2 * system.exact.substeps) if system.exact else (0,)
    plans = [
        Plan(serialise(document, count), structured, in_batches, is_last=count == counts[-1])
        for structured in ((True,) if has_many else (True, False))
        for count in counts
    ]
    # The plans before the one whose work is saved have failed already.
    marks = [saved.identity(plan) for plan in plans] if earlier else []
    mark = earlier.get("plan") if isinstance(earlier, Mapping) else None
    for plan in plans[marks.index(mark) if mark in marks else 0 :]:
        if found := regions(plan):
            finding = _Search(plan, found, store, earlier).run(pool, deadline, progress)
            # A polytope's residual is bounded on a whole box, which may be too coarse.
            # A shape's `between` takes no account of the steps that `assume` excuses.
            is_coarse = isinstance(barrier, Planes) or (system.exact and system.assumes)
            is_final = plan.is_last and not is_coarse
            if is_final or finding.verdict != "inconclusive" or time.monotonic() >= deadline:
                break
    return finding


class _Search:
    """Tasks form a tree, and their reports are merged in its order, whatever the pool does."""

    def __init__(
        self,
        plan: Plan,
        found: list[Region],
        store: Store | None,
        earlier: Mapping[str, Any] | None,
    ) -> None:
        self.plan, self.count, self.store = plan, len(found), store
        self.shared, self.system = (plan, _boxes(found)), load(plan.text).system
        self.method = "arb"
        if plan.in_batches:
            from .batch.search import judge_of

            if any(judge_of(load(plan.text), region) for region in found):
                self.method = "batches"
        self.key = saved.identity(plan, self.shared[1]) if store else ""
        self.mark = saved.identity(plan) if store else ""
        whole = [Part(((0, 0),) * len(r.box), r.claims, index) for index, r in enumerate(found)]
        self.total = saved.restored(earlier, self.key, found) or Report(unfinished=whole)
        by_region = (list(parts) for _, parts in groupby(self.total.unfinished, lambda p: p.region))
        # Tasks still to run, and reports that wait for their turn.
        self.entries: list[list[Part] | Report] = list(by_region)
        self.running: dict[Future, list[Part]] = {}
        self.most_cells = MOST_CELLS_IN_BATCHES if plan.in_batches else MOST_CELLS

    def run(
        self, pool: Pool | None, deadline: float, progress: Callable[[float, int], None] | None
    ) -> Finding:
        last_save = time.monotonic()
        try:
            while self._merge() and (seconds := deadline - time.monotonic()) > 0:
                self._advance(pool, seconds)
                if progress is not None:
                    so_far = self._so_far()
                    progress(float(so_far.proven / self.count), so_far.cells)
                if time.monotonic() - last_save > SECONDS_BETWEEN_SAVES:
                    self._save()
                    last_save = time.monotonic()
        finally:
            for future in self.running:
                future.cancel()
            self._save()
        return replace(self._finding(time.monotonic() >= deadline), method=self.method)

    def _merge(self) -> bool:
        """Whether the search goes on."""
        total = self.total
        while self.entries and not total.counterexamples and total.cells < self.most_cells:
            if not isinstance(report := self.entries[0], Report):
                return True
            del self.entries[0]
            total.cells, total.proven = total.cells + report.cells, total.proven + report.proven
            total.counterexamples = report.counterexamples
            if report.obstacle and not total.obstacle:
                total.obstacle = report.obstacle
                self.most_cells = total.cells + CELLS_AFTER_GIVING_UP * self.plan.is_last
        return False

    def _advance(self, pool: Pool | None, seconds: float) -> None:
        started = set(map(id, self.running.values()))
        waiting = [e for e in self.entries if isinstance(e, list) and id(e) not in started]
        if pool is None:
            return self._collect(waiting[0], explore(self.shared, (waiting[0], seconds)))
        for task in waiting[: max(max(1, pool.capacity()) - len(self.running), 0)]:
            self.running[pool.submit(explore, self.shared, (task, seconds))] = task
        wait(self.running, timeout=0.2, return_when=FIRST_COMPLETED)
        for future in [future for future in self.running if future.done()]:
            self._collect(self.running.pop(future), future.result())

    def _collect(self, task: list[Part], report: Report) -> None:
        place, rest = next(i for i, e in enumerate(self.entries) if e is task), report.unfinished
        # In turn, so that both get their share of the large cells. The deepest is last.
        tasks = filter(None, (rest[::-2][::-1], rest[-2::-2][::-1]))
        self.entries[place : place + 1] = [replace(report, unfinished=[]), *tasks]

    def _so_far(self) -> Report:
        reports = [self.total, *(entry for entry in self.entries if isinstance(entry, Report))]
        return Report(sum(r.cells for r in reports), sum((r.proven for r in reports), Fraction(0)))

    def _save(self) -> None:
        """Where a cell was given up, the shares do not add up, and it will not be restored."""
        parts = [part for entry in self.entries if isinstance(entry, list) for part in entry]
        if self.store and parts:
            data = saved.as_data(self.key, replace(self._so_far(), unfinished=parts))
            self.store.save(data | {"plan": self.mark})

    def _finding(self, is_late: bool) -> Finding:
        total = self.total
        if total.counterexamples:
            first = total.counterexamples[0]
            where = " with the ".join(f"{key} {first[key]}" for key in first if key != "claim")
            reason = f"The {where}, read as doubles, breaks the claim `{first['claim']}`."
            return Finding("refuted", reason, total.counterexamples, total.cells)
        # Exact shares: a cell that was lost on the way leaves the sum short.
        if total.proven == self.count:
            system = self.system
            assume = system.problem.get("assume")
            claims = "five claims about the true solution" if system.exact else "four claims"
            means = "by the second prover" if self.plan.in_batches else "in Arb"
            lasting = "" if assume is None else f", ASSUMING that {assume}"
            return Finding(
                "certified", f"All {claims} are proven {means}{lasting}.", [], total.cells
            )
        cause = "time ran out" if is_late else f"stopped after {total.cells:,} cells"
        share = float(self._so_far().proven / self.count)
        reason = total.obstacle or f"{cause}, with {share:.2%} of the box proven"
        return Finding("inconclusive", f"No proof: {reason}.", [], total.cells)
