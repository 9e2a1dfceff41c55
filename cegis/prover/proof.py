"""A proof under way: its searches, its record, and the verdict that follows from a failure."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.candidate.claims import CLAIMS, Claim, Points, conditions, required_claims
from cegis.language.problem import Problem
from cegis.prover import witness
from cegis.prover.inclusions import Inclusions
from cegis.prover.paper.plan import Plan
from cegis.prover.search import Searches
from cegis.prover.tally import KEPT, Tally
from cegis.prover.task import CellTest
from cegis.result import ACCEPTED, Verdict
from cegis.support import limits
from cegis.support.deadline import TimeUp
from cegis.support.types import Document


@dataclass
class Proof:
    verdict: Verdict
    reason: str
    claim: Claim
    details: Document  # the certificate's record of how it was proven
    counterexamples: list[Document] = field(default_factory=list)
    failing: dict[str, np.ndarray] = field(default_factory=dict)  # rows of severity and point
    out_of_budget: bool = False
    decided: float = 1.0  # the share of the box, where a search did not finish
    hopeless: bool = False  # the net is so far over its budget that no training will help


class Unproven(Exception):
    def __init__(self, proof: Proof) -> None:
        self.proof = proof


class Goal(NamedTuple):
    """What one search is for."""

    search: str  # its name in checkpoints, metrics and progress
    words: str
    claims: tuple[str, ...]  # that are proven once it has closed every cell
    counted: str = ""  # the count that is reported as `samples`
    remedy: str = ""


INCLUSIONS = Goal("inclusions", "`safe` and `unsafe`", ("safe", "unsafe"))


class Prover:
    """What every method works with. `risk_share` is this attempt's part of theta."""

    def __init__(self, problem: Problem, plan: Plan, searches: Searches, risk_share: float) -> None:
        self.problem, self.plan = problem, plan
        self.searches, self.risk_share = searches, risk_share
        self.model, self.candidate, self.settings = plan.model, plan.candidate, plan.settings
        self.claim = plan.claim
        self.details: Document = {}
        self.proven: set[str] = set()  # claims
        self.choice = ""  # why this method, if it was not asked for

    def conclude(self, verdict: Verdict, reason: str) -> Proof:
        if verdict in ACCEPTED and (missing := required_claims(self.model) - self.proven):
            verdict, reason = (
                "inconclusive",
                f"This method does not prove {', '.join(sorted(missing))}.",
            )
        return Proof(verdict, f"{reason} {self.choice}".strip(), self.claim, self.details)

    def certified(self) -> Proof:
        assume = self.problem.document.get("assume")
        claims = (
            "five claims about the true solution"
            if self.model.dynamics.is_continuous
            else "four claims"
        )
        lasting = f", ASSUMING that {assume}" if assume else ""
        return self.conclude("certified", f"All {claims} are proven{lasting}.")

    @property
    def has_too_many_pieces(self) -> bool:
        """For the compiled tests, which spell out each piece of a maximum."""
        pieces = self.candidate.barrier.pieces(Floats(np), list(self.model.states.middle[:, None]))
        return len(pieces) > limits.PARTS

    def require_inclusions(self) -> None:
        if self.has_too_many_pieces:
            reason = (
                f"A barrier of over {limits.PARTS} planes is proven only by --method adaptive, and "
                "only under a `linear` controller that does not saturate on its set."
            )
            raise Unproven(self.conclude("inconclusive", reason))
        self.require(INCLUSIONS, Inclusions(self.model, self.candidate, self.claim))

    def inner_level(self) -> float | None:
        """-delta/alpha, if that is a smaller set than S and not an empty one."""
        inner = -self.settings.delta / self.settings.alpha if self.settings.alpha else -math.inf
        return inner if self.plan.heights.min() < inner < self.claim.level else None

    def try_inner_level(self, inner: float, test: CellTest, limit: int) -> None:
        with suppress(TimeUp):  # the claims are proven already
            if self.searches.run("inner level", test, min(limit, self.settings.max_cells)).proven:
                self.details["invariant_level"] = inner

    def require(self, goal: Goal, test: CellTest, limit: int | None = None) -> Tally:
        """The tally of a search that closes every cell. Any other raises `Unproven`."""
        frontier = self.searches.run(goal.search, test, limit or self.settings.max_cells)
        tally = frontier.tally
        self.details.setdefault("cells", {})[goal.search] = tally["examined"]
        if goal.counted:
            self.details["samples"] = tally[goal.counted]
        if frontier.proven:
            self.proven.update(goal.claims)
            return tally
        failing = tally.failing or {"undecided": self._hardest(goal, test, tally)}
        self.refute(failing)
        reason, spent = self._doubt(goal, tally), not tally.failing
        proof = self.conclude("inconclusive", reason)
        raise Unproven(replace(proof, failing=failing, out_of_budget=spent, decided=tally.closed))

    def refute(self, failing: dict[str, np.ndarray]) -> None:
        """Raises `Unproven` if Arb confirms one of these failures."""
        points = {kind: rows[:, 1:] for kind, rows in failing.items()}
        confirm = partial(witness.confirmed, self.problem, self.candidate, self.claim, points)
        if examples := self.searches.deadline.wait_for(confirm):
            reason = " ".join(witness.explained(self.model, example) for example in examples)
            raise Unproven(
                replace(self.conclude("refuted", reason), counterexamples=examples, failing=failing)
            )

    def _hardest(self, goal: Goal, test: CellTest, tally: Tally) -> np.ndarray:
        """The centres of the open cells that come nearest to breaking a claim."""
        assert tally.open_centres is not None
        points = test.located(tally.open_centres)
        with np.errstate(all="ignore"):
            premise, excess = conditions(Points(np, self.model, self.candidate, self.claim, points))
        rows = [row.steps == CLAIMS[goal.claims[0]].steps for row in CLAIMS.values()]
        nearness = np.nan_to_num(np.minimum(excess, -premise)[rows].max(0))
        worst = np.argsort(-nearness, kind="stable")[:KEPT]
        return np.column_stack([nearness[worst], points.T[worst]])

    def _doubt(self, goal: Goal, tally: Tally) -> str:
        if not tally.failing:
            return (
                f"The proof of {goal.words} was still open after {tally['examined']:,} cells, "
                f"with {tally.closed:.2%} of the box decided. Raise max_cells or max_samples with "
                "--set, or use a candidate with a wider margin."
            )
        kind = "margin" if "margin" in tally.failing else next(iter(tally.failing))
        worst, *point = tally.failing[kind][0]
        where = self.model.domain.describe(point)
        if kind == "margin":
            return (
                f"Algorithm 1 failed: samples miss the margin delta = {self.settings.delta:g}, by "
                f"up to {worst:.3g} at {where}. That breaks no claim. Try --method adaptive, "
                "which needs no margin, or a smaller --delta."
            )
        if kind == "between":
            return (
                f"The proof of `between` fails near {where}: the solution comes nearer to the "
                "unsafe set or the box's edge than its enclosure allows. Leave a gap there."
            )
        return (
            f"The proof of {goal.words} cannot be decided near {where}: there it holds with no "
            "margin, or a function is undefined, overflows or has no bounded slope. Leave a gap "
            f"there{goal.remedy}."
        )
