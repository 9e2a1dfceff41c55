"""The methods, as sequences of searches, and the verdict that follows from them."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim, conditions
from cegis.problem.problem import Problem
from cegis.prover import estimates, witness
from cegis.prover.adaptive import Adaptive
from cegis.prover.inclusions import Inclusions
from cegis.prover.levels import Constants
from cegis.prover.net import InnerLevel, Net
from cegis.prover.plan import Plan
from cegis.prover.probabilistic import RandomNet
from cegis.prover.search import Searches
from cegis.prover.tally import KEPT, Tally
from cegis.prover.task import CellTest
from cegis.result import Verdict
from cegis.settings import Settings
from cegis.support.deadline import TimeUp

_GOALS = {
    "inclusions": "`safe` and `unsafe`",
    "constants": "the Lipschitz constants and `box`",
    "net": "`decay`",
    "adaptive": "`decay` and `box`",
}
# Beyond this, auto does better with local bounds than by proving constants.
_AUTO_CONSTANT_CELLS = 1_000_000


@dataclass
class Proof:
    verdict: Verdict
    reason: str
    claim: Claim
    details: dict[str, Any]  # the certificate's record of how it was proven
    counterexamples: list[dict[str, Any]] = field(default_factory=list)
    failing: dict[str, np.ndarray] = field(default_factory=dict)  # rows of severity and point
    out_of_budget: bool = False
    hopeless: bool = False  # the net is so far over its budget that no training will help


class _Unproven(Exception):
    def __init__(self, proof: Proof) -> None:
        self.proof = proof


def prove(
    problem: Problem,
    candidate: Candidate,
    settings: Settings,
    searches: Searches,
    risk_share: float = 1.0,
) -> Proof:
    """`risk_share` is this attempt's part of theta. Raises `TimeUp` past the deadline."""
    return _Prover(problem, Plan(problem.model, candidate, settings), searches, risk_share).prove()


class _Prover:
    def __init__(self, problem: Problem, plan: Plan, searches: Searches, risk_share: float) -> None:
        self.problem, self.plan, self.searches, self.risk_share = (
            problem,
            plan,
            searches,
            risk_share,
        )
        self.model, self.candidate, self.settings = plan.model, plan.candidate, plan.settings
        self.claim = plan.claim
        self.details: dict[str, Any] = {"method": self.settings.method}
        self.choice = ""

    def prove(self) -> Proof:
        method: str = self.settings.method
        if method == "auto":
            method = self._choose()
        self.details["method"] = method
        try:
            self._require("inclusions", Inclusions(self.model, self.candidate, self.claim))
            if method == "adaptive":
                return self._adaptive()
            try:
                return self._algorithm_1(random=method == "probabilistic")
            except _Unproven as failure:
                if self.settings.method != "auto" or failure.proof.verdict == "refuted":
                    raise
            self.choice = "Method: adaptive, since Algorithm 1 was tried and did not succeed."
            self.details = {"method": "adaptive"}
            return self._adaptive()
        except _Unproven as failure:
            return failure.proof

    def _choose(self) -> str:
        plan, limit = self.plan, self.settings.auto_samples
        if self.settings.lipschitz != "proven":
            self.choice = "Method: grid, since only Algorithm 1 uses Lipschitz constants."
            return "grid"
        if self.settings.always_adaptive:
            self.choice = (
                "Method: adaptive, since growth uses up the margin that Algorithm 1 needs."
            )
            return "adaptive"
        size = plan.net(plan.expected, plan.sampled.lowest).predicted_samples(plan.heights)
        size *= 10 ** len(self.model.disturbances)  # each costs a bound in place of a value
        if size > limit:
            method, why = "adaptive", f"Algorithm 1 would cost {size:.2g} samples, over {limit:.2g}"
        elif estimates.misses_margin(self.model, self.candidate, self.claim.level, plan.rates):
            method, why = "adaptive", "some states miss the margin delta that Algorithm 1 needs"
        else:
            method, why = "grid", f"the predicted net of {size:.2g} samples is affordable"
        self.choice = f"Method: {method}, since {why}."
        return method

    def _proof(self, verdict: Verdict, reason: str, **more: Any) -> Proof:
        return Proof(verdict, f"{reason} {self.choice}".strip(), self.claim, self.details, **more)

    def _adaptive(self) -> Proof:
        tally = self._require("adaptive", Adaptive(self.model, self.candidate, self.claim))
        if (inner := self._inner_level()) is not None:
            test = Adaptive(self.model, self.candidate, Claim(inner, 1.0))
            self._try_inner_level(inner, test, min(2 * tally["examined"], 50_000))
        return self._proof("certified", "All four claims are proven.")

    def _algorithm_1(self, random: bool) -> Proof:
        plan, settings = self.plan, self.settings

        def affordable(constants: Constants, lowest: float, first: bool = False) -> Net | RandomNet:
            net: Net | RandomNet = plan.net(constants, lowest)
            net = plan.random_net(constants, lowest, self.risk_share) if random else net
            size = net.predicted_samples(plan.heights)
            budget = 4 * settings.auto_samples if settings.method == "auto" else math.inf
            if size > min(budget, settings.max_samples):
                need = f"about {size:.2g} samples" if size < math.inf else "infinitely many samples"
                reason = (
                    f"The net would need {need}, over max_samples = {settings.max_samples:.2g}, "
                    f"with L_h = {constants.barrier:.4g} and L_f = {constants.closed_loop:.4g}. "
                    "Try --method adaptive, or a larger --delta, --alpha-bar or max_samples."
                )
                hopeless = first and size > 10 * settings.max_samples
                raise _Unproven(
                    self._proof("inconclusive", reason, out_of_budget=True, hopeless=hopeless)
                )
            return net

        affordable(plan.expected, plan.sampled.lowest, first=True)
        limit = _AUTO_CONSTANT_CELLS if settings.method == "auto" else None
        finished = self._require("constants", plan.lipschitz_test(), limit)
        net = affordable(plan.constants(finished), -finished.peaks["depth"])
        self._record(net)
        tally = self._require("net", net, 8 * settings.max_samples)
        if not random and (inner := self._inner_level()) is not None:
            test = InnerLevel(
                self.model, self.candidate, self.claim, net.constants, net.rates, inner
            )
            self._try_inner_level(inner, test, min(2 * tally["examined"], 2_000_000))
        holds = "All four claims hold"
        if random:
            self.details["confidence"] = confidence = (1 - settings.theta) ** (len(net.levels) - 1)
            holds += f" with confidence {confidence:.9g}"
        if settings.lipschitz != "proven":
            source = "sampled" if settings.lipschitz == "sampled" else "given"
            where = "L_h on the whole box, L_f on and near the set"
            reason = f"{holds} if the {source} Lipschitz constants are true ({where})."
            return self._proof("conditional", reason)
        if random:
            return self._proof("probable", f"{holds}.")
        return self._proof("certified", "All four claims are proven.")

    def _record(self, net: Net | RandomNet) -> None:
        constants, source = net.constants, self.settings.lipschitz
        self.details |= vars(net.rates) | {
            "lipschitz": {"barrier": constants.barrier, "closed_loop": constants.closed_loop},
            "constants": "given" if isinstance(source, tuple) else source,
            "barrier_anywhere": constants.barrier_anywhere,
            "reach": constants.reach,
            "scale": constants.scale.tolist(),
            "gamma_0": float(net.levels[0]),
            "gamma_hat": net.rates.gamma_hat(constants.closed_loop),
            "levels": net.levels.tolist(),
            "segments": len(net.levels) - 1,
        }
        if isinstance(net, RandomNet):
            self.details |= {"theta": net.theta, "risk_bound": net.bound}

    def _inner_level(self) -> float | None:
        """-delta/alpha, if that is a smaller set than S and not an empty one."""
        inner = -self.settings.delta / self.settings.alpha if self.settings.alpha else -math.inf
        return inner if self.plan.heights.min() < inner < self.claim.level else None

    def _try_inner_level(self, inner: float, test: CellTest, limit: int) -> None:
        with suppress(TimeUp):  # the claims are proven already
            if self.searches.run("inner level", test, limit).proven:
                self.details["invariant_level"] = inner

    def _require(self, name: str, test: CellTest, limit: int | None = None) -> Tally:
        frontier = self.searches.run(name, test, limit or self.settings.max_cells)
        tally = frontier.tally
        self.details.setdefault("cells", {})[name] = tally["examined"]
        if name in ("net", "adaptive"):
            self.details["samples"] = tally["samples" if name == "net" else "examined"]
        if frontier.proven:
            return tally
        failing = tally.failing or {"undecided": self._hardest(name, test, tally)}
        points = {kind: rows[:, 1:] for kind, rows in failing.items()}
        examples = witness.confirmed(self.problem, self.candidate, self.claim, points)
        if examples:
            reason = " ".join(witness.explained(self.model, example) for example in examples)
            raise _Unproven(
                self._proof("refuted", reason, counterexamples=examples, failing=failing)
            )
        reason, spent = self._doubt(name, tally), not tally.failing
        raise _Unproven(self._proof("inconclusive", reason, failing=failing, out_of_budget=spent))

    def _hardest(self, name: str, test: CellTest, tally: Tally) -> np.ndarray:
        """The centres of the open cells that come nearest to breaking a claim."""
        assert tally.open_centres is not None
        points = test.located(tally.open_centres)
        with np.errstate(all="ignore"):
            premise, excess = conditions(np, self.model, self.candidate, self.claim, points)
        rows = slice(0, 2) if name == "inclusions" else slice(2, 4)
        nearness = np.nan_to_num(np.minimum(excess, -premise)[rows].max(0))
        worst = np.argsort(-nearness, kind="stable")[:KEPT]
        return np.column_stack([nearness[worst], points.T[worst]])

    def _doubt(self, name: str, tally: Tally) -> str:
        if not tally.failing:
            return (
                f"The proof of {_GOALS[name]} was still open after {tally['examined']:,} cells, "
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
        return (
            f"The proof of {_GOALS[name]} cannot be decided near {where}: there it holds with no "
            "margin, or a function is undefined, overflows or has no bounded slope. Leave a gap "
            "there" + (", or try --method adaptive." if name == "constants" else ".")
        )
