"""Halves the box until every claim is proven on every cell, or a point breaks one."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from importlib.util import find_spec
from itertools import groupby
from math import inf
from typing import Protocol

from .budget import CELL_BITS, precision, until
from .cells import Region
from .certificate import load
from .document import Document, Json
from .exploring import MOST_HALVINGS_IN_BATCHES, Part, Report, examine
from .extensions import extension
from .plans import MOST_PLANES, Plan, plans, regions, uncovered

CELLS_PER_TASK = 200
MOST_CELLS, MOST_CELLS_IN_BATCHES = 5_000_000, 500_000_000
MOST_TUBES = 1_000_000
CELLS_AFTER_GIVING_UP = 3_000  # Spent on looking for a counterexample elsewhere.
HALVINGS_BEFORE_FINER_BOUNDS = 14
SECONDS_BETWEEN_SAVES = 10.0
SECONDS_TO_END_A_CELL = 0.5  # After the time limit. A task that takes longer loses its work.


@dataclass(frozen=True)
class Finding:
    verdict: str
    reason: str
    counterexamples: list[dict[str, Json]] = field(default_factory=list)
    cells: int = 0
    method: str = "arb"  # or "batches", if cells were bounded in NumPy's doubles


class Pool(Protocol):
    def capacity(self) -> int: ...

    def submit(self, function: Callable, shared: object, payload: object) -> Future: ...


class Store(Protocol):
    def load(self) -> Document | None: ...

    def save(self, data: Document) -> None: ...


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
        if plan.by_tubes:
            extension("homing:explore")(certificate, region, report, deadline, plan.in_batches)
            return report
        if _is_batched(plan, region) and max(d for _, d in last.pieces) < MOST_HALVINGS_IN_BATCHES:
            extension("batch.search:explore")(certificate, region, report, deadline)
            depths = (depth for part in report.unfinished for _, depth in part.pieces)
            if not plan.is_finest and max(depths, default=0) > HALVINGS_BEFORE_FINER_BOUNDS:
                report.obstacle = "the bounds on the true solution seem too coarse"
            return report
        while report.unfinished and report.cells < CELLS_PER_TASK and time.monotonic() < deadline:
            halves = examine(certificate, region, report.unfinished.pop(), report)
            report.unfinished += halves
            if report.counterexamples or report.obstacle:
                break
    return report


def _is_batched(plan: Plan, region: Region) -> bool:
    if plan.by_tubes:
        return extension("homing:is_batched")(load(plan.text), plan.in_batches)
    return plan.in_batches and extension("batch.search:takes")(load(plan.text), region)


def _boxes(found: list[Region]) -> list[list[str]]:
    return [[str(side) for side in region.box] for region in found]


def prove(
    document: Document,
    pool: Pool | None = None,
    time_limit: float | None = None,
    progress: Callable[[float, int], None] | None = None,
    *,
    arb_only: bool = False,
    store: Store | None = None,
    state: str | Sequence[float] | None = None,
) -> Finding:
    """Proves the claims from the document's problem, weights and claim alone.

    `progress` receives the share of the box that is proven, and the number of cells so far.
    Unless `arb_only`, doubles close what cells they can, if NumPy is there. `store` keeps the
    unfinished work, and is trusted. With a `state`, `certified` also says that it is in the set;
    one that cannot be read raises ValueError.
    """
    deadline = time.monotonic() + (inf if time_limit is None else time_limit)
    in_batches = not arb_only and find_spec("numpy") is not None

    def attempt(ways: list[Plan]) -> Finding:
        finding = Finding(
            "inconclusive",
            f"No proof: over {MOST_PLANES} planes need NumPy, and a linear controller "
            "that does not saturate on their set.",
        )
        for plan in extension("saved:remaining")(ways, earlier) if earlier else ways:
            if found := regions(plan):
                finding = _Search(plan, found, store, earlier).run(pool, deadline, progress)
                is_late = time.monotonic() >= deadline
                if plan.is_final or finding.verdict != "inconclusive" or is_late:
                    break
        return finding

    with until(deadline), suppress(TimeoutError):
        try:
            ways = plans(document, in_batches)
            if document["problem"].get("obstacles") and not (document.get("backup") or {}).get(
                "rest"
            ):
                raise ValueError("obstacles need backup.rest")
        except (ValueError, RecursionError) as error:
            return Finding("inconclusive", f"The certificate cannot be checked: {error}.")
        earlier = store.load() if store else None
        point = None if state is None else extension("members:read_state")(document, state)
        if document.get("backup") is None:
            finding = attempt(ways)
        else:
            finding = extension("stages:prove")(document, in_batches, attempt, earlier)
        if point is None or finding.verdict != "certified":
            return finding
        return extension("members:confirm")(document, point, in_batches, finding)
    return Finding("inconclusive", "No proof: time ran out.")


def all_proven(plan: Plan) -> str:
    certificate = load(plan.text)
    system, backup = certificate.system, certificate.backup
    safe, goal, assume = map(system.problem.get, ("safe", "goal", "assume"))
    extras = (safe is not None, goal is not None, system.exact, backup and backup.gate)
    count = ("three", "four", "five", "six", "seven")[sum(map(bool, extras))]
    claims = f"{count} claims" + " about the true solution" * bool(system.exact)
    means = "by the second prover" if plan.in_batches else "in Arb"
    lasting = "" if assume is None else f", ASSUMING that {assume}"
    return f"All {claims} are proven {means}{lasting}."


class _Search:
    """Tasks form a tree, and their reports are merged in its order, whatever the pool does."""

    def __init__(
        self,
        plan: Plan,
        found: list[Region],
        store: Store | None,
        earlier: Document | None,
    ) -> None:
        self.plan, self.regions, self.count, self.store = plan, found, len(found), store
        self.shared = plan, _boxes(found)
        self.method = "batches" if any(_is_batched(plan, region) for region in found) else "arb"
        whole = [Part(((0, 0),) * len(r.box), r.claims, index) for index, r in enumerate(found)]
        restored = earlier and extension("saved:restored")(earlier, self.shared, found)
        self.total: Report = restored or Report(unfinished=whole)
        by_region = (list(parts) for _, parts in groupby(self.total.unfinished, lambda p: p.region))
        # Tasks still to run, and reports that wait for their turn.
        self.entries: list[list[Part] | Report] = list(by_region)
        self.running: dict[Future, list[Part]] = {}
        self.most_cells = MOST_CELLS_IN_BATCHES if plan.in_batches else MOST_CELLS
        self.most_cells = MOST_TUBES if plan.by_tubes else self.most_cells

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
                looks_on = self.plan.is_finest and not self.plan.by_tubes
                self.most_cells = total.cells + CELLS_AFTER_GIVING_UP * looks_on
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
            so_far = replace(self._so_far(), unfinished=parts)
            self.store.save(extension("saved:as_data")(self.shared, so_far))

    def _finding(self, is_late: bool) -> Finding:
        total = self.total
        if total.counterexamples:
            first = total.counterexamples[0]
            where = " with the ".join(f"{key} {first[key]}" for key in first if key != "claim")
            reason = f"The {where}, read as doubles, breaks the claim `{first['claim']}`."
            return Finding("refuted", reason, total.counterexamples, total.cells)
        if missing := uncovered(self.plan, self.regions):
            return Finding("inconclusive", f"No proof: no region covers the claim `{missing[0]}`.")
        # Exact shares: a cell that was lost on the way leaves the sum short.
        if total.proven == self.count:
            return Finding("certified", all_proven(self.plan), [], total.cells)
        cause = "time ran out" if is_late else f"stopped after {total.cells:,} cells"
        share = float(self._so_far().proven / self.count)
        whole = "safe set's box" if self.plan.by_tubes else "box"
        reason = total.obstacle or f"{cause}, with {share:.2%} of the {whole} proven"
        return Finding("inconclusive", f"No proof: {reason}.", [], total.cells)
