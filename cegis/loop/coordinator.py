"""Alternates learning and proving. Every step is saved, so a resumed run repeats it exactly."""

import math
import time
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.certificate import Certificate, variable_order
from cegis.files import write_json
from cegis.learn.falsifier import KINDS
from cegis.learn.learner import Knowledge, Learner
from cegis.learn.points import with_failures
from cegis.learn.recipes import Stage
from cegis.learn.weights import imported
from cegis.loop import checkpoints, outcomes
from cegis.loop.folder import Request, RunFolder
from cegis.loop.state import LoopState
from cegis.loop.warm_up import warm_up
from cegis.prover import estimates
from cegis.prover.doom import find_doomed_state
from cegis.prover.levels import Rates
from cegis.prover.plan import ContradictedConstants
from cegis.prover.proof import Proof, prove
from cegis.prover.search import Searches
from cegis.result import ACCEPTED, Result
from cegis.settings import controller_cost
from cegis.support.deadline import Deadline, TimeUp
from workers import Pool

_ATTEMPTS = 10
_GROWTH_PATIENCE = 15  # iterations without a noticeable gain
_NOTICEABLE = 1.003


class Watcher(Protocol):
    """Sees the loop's events, and never steers it."""

    def iteration(self, record: dict[str, Any]) -> None: ...

    def search(self, name: str, closed: float, cells: int) -> None: ...


class Coordinator:
    def __init__(
        self,
        folder: RunFolder,
        request: Request,
        state: LoopState,
        pool: Pool,
        watcher: Watcher,
        started: float,
    ) -> None:
        """`started` is when this process began its share of the run, on the monotonic clock."""
        self.folder, self.request, self.state = folder, request, state
        self.pool, self.watcher = pool, watcher
        self.problem, self.model, self.settings = (
            folder.problem,
            folder.problem.model,
            request.settings,
        )
        self._origin = started - state.seconds
        self._deadline = Deadline(self._origin + (self.settings.time_limit or math.inf))

    def run(self) -> None:
        """Until the state holds a result."""
        state = self.state
        try:
            if not state.iteration and not state.pending and not state.result:
                self._begin()
            while not state.result:
                self._deadline.check()
                if state.pending:
                    self._prove()
                elif state.iteration >= self.settings.max_iterations:
                    self._stop(f"max_iterations = {self.settings.max_iterations} was reached")
                else:
                    self._learn()
                self.save()
        except TimeUp:
            self._stop(f"the time limit of {self.settings.time_limit:.4g} s passed")
        self.save()

    def save(self) -> None:
        self.state.seconds = time.monotonic() - self._origin
        checkpoints.save(self.folder.checkpoints, self.state.to_tree())

    @cached_property
    def _level(self) -> float:
        """What the learner aims at. gamma_hat needs a candidate's L_f, and 1 is near enough."""
        settings = self.settings
        rates = Rates(settings.alpha, settings.alpha_bar, settings.delta)
        return rates.gamma_hat(1.0) if settings.level == "gamma-hat" else settings.level

    @cached_property
    def _learner(self) -> Learner:
        given = self.request.candidate and self.folder.candidate(self.request.candidate).controller
        cost = given.cost if given else controller_cost(self.settings, self.model)
        return Learner(self.model, self.settings, cost, self._level, self._deadline.check)

    def _begin(self) -> None:
        state, document = self.state, self.request.candidate
        if self.request.command == "run":
            sampler = self._learner.sampler
            if not document:
                warm_up(self.pool, self._learner)
            safe = sampler.unscaled(sampler.safe)
            if doomed := self._deadline.wait_for(lambda: find_doomed_state(self.problem, safe)):
                result = Result("refuted", doomed[1], "reachability", counterexamples=[doomed[0]])
                state.result = result.to_dict()
                return
        if document:
            candidate = self.folder.candidate(document)
            state.pending = self._record(candidate, {})
            state.stage.warm = True
            state.knowledge = Knowledge(imported(candidate, self.model, self._level))

    def _record(self, candidate: Candidate, metrics: dict[str, float]) -> dict[str, Any]:
        volume = estimates.volume(self.model, candidate, self._level)
        return {
            "iteration": self.state.iteration + 1,
            "level": self._level,
            "metrics": {"volume": volume, "attempt": self.state.stage.attempt + 1, **metrics},
            **candidate.to_document(),
        }

    def _learn(self) -> None:
        state, started = self.state, time.monotonic()
        lesson = self._deadline.wait_for(
            lambda: self._learner.round(state.knowledge, state.stage, state.iteration + 1)
        )
        state.knowledge, findings = lesson.knowledge, lesson.findings
        state.stage.round += 1
        state.stage.shares.append(findings.share)
        metrics = {f"loss/{name}": value for name, value in lesson.losses.items()}
        metrics |= {
            "loss/total": sum(lesson.losses.values()),
            "seconds/learn": time.monotonic() - started,
        }
        record = self._record(lesson.candidate, metrics)
        if findings.failing:
            state.trouble = outcomes.trouble(self.model, findings.failing)
            self._finish(record, "falsified", findings.failing)
        elif state.best and record["metrics"]["volume"] <= self._worth_proving():
            self._finish(record, "no larger", {})
        else:
            state.pending = record

    def _worth_proving(self) -> float:
        """The volume to beat. Proofs in many dimensions take longer than a round of growth."""
        assert self.state.best is not None
        return self.state.best["volume"] * (1.0 if len(self.model.states) < 4 else 1.05)

    def _prove(self) -> None:
        state, record, settings = self.state, self.state.pending, self.settings
        assert record is not None
        candidate, share = self.folder.candidate(record), 1.0
        if self.request.command == "run":
            # The shares of all attempts add up to at most 1.
            share = 1 / ((state.proofs + 1) * (state.proofs + 2))
            # A proof this long costs more than training a friendlier candidate.
            cells = 4000 * 4 ** len(self.model.domain) * 3**state.stage.costly_proofs
            settings = settings.model_copy(update={"max_cells": min(cells, settings.max_cells)})
        searches = Searches(
            self.pool, state.frontiers, self._deadline.at, self.save, self.watcher.search
        )
        try:
            proof = prove(self.problem, candidate, settings, searches, share)
        except ContradictedConstants as error:
            proof = Proof("inconclusive", str(error), Claim(self._level, settings.alpha_bar), {})
        record["metrics"] |= outcomes.proof_metrics(proof, searches.seconds)
        if proof.verdict in ACCEPTED:
            self._accept(candidate, proof, record)
        elif self.request.command == "certify":
            state.result = outcomes.proof_result(proof).to_dict()
            if proof.out_of_budget:  # its searches go on from here if the budget is raised
                state.limit_reached = True
                return
        else:
            state.knowledge.training_set = with_failures(
                state.knowledge.training_set, proof.failing, self.model
            )
            state.stage.failed_proofs += 1
            state.stage.costly_proofs += proof.out_of_budget
            state.trouble = proof.reason
            if proof.out_of_budget:
                path = self.folder.record_path(record["iteration"])
                state.trouble += f" `cegis certify PROBLEM {path}` tries that candidate alone."
        state.pending, state.frontiers, state.proofs = None, {}, state.proofs + 1
        self._finish(record, proof.verdict, proof.failing)
        if proof.verdict not in ACCEPTED and proof.hopeless and not state.best:
            self._stop("Algorithm 1 is out of reach")

    def _accept(self, candidate: Candidate, proof: Proof, record: dict[str, Any]) -> None:
        state = self.state
        details = proof.details | {"order": variable_order(self.model)}
        certificate = Certificate(self.problem, candidate, proof.claim, proof.verdict, details)
        write_json(self.folder.certificate, certificate.to_dict())
        volume = estimates.volume(self.model, candidate, proof.claim.level)
        if not state.best or volume > _NOTICEABLE * state.best["volume"]:
            state.last_gain = record["iteration"]
        state.best = outcomes.proof_result(proof).to_dict() | {"volume": volume}
        if not self.settings.grow or self.request.command == "certify":
            state.result = state.best
        elif not state.stage.pressure:
            state.stage = Stage(state.stage.attempt, warm=True, pressure=0.1)
            state.knowledge.training_set = {}  # they mark the edge of a smaller set

    def _finish(self, record: dict[str, Any], outcome: str, failing: dict[str, np.ndarray]) -> None:
        state, metrics = self.state, record["metrics"]
        metrics |= {f"failing/{kind}": len(failing.get(kind, ())) for kind in (*KINDS, "undecided")}
        metrics["worst_violation"] = max([0.0, *(float(rows[0, 0]) for rows in failing.values())])
        metrics["training_points"] = sum(map(len, state.knowledge.training_set.values()))
        if state.best:
            metrics["certified_volume"] = state.best["volume"]
        record["metrics"] = {name: value for name, value in metrics.items() if math.isfinite(value)}
        shown = {kind: rows[:: 1 + len(rows) // 200, 1:].tolist() for kind, rows in failing.items()}
        record |= {"outcome": outcome, "failing": shown}
        self.folder.write_record(record)
        state.iteration += 1
        self.watcher.iteration(record)
        if not state.result:
            self._steer(bool(failing))

    def _steer(self, failed: bool) -> None:
        state, stage = self.state, self.state.stage
        if stage.pressure:
            stage.pressure = min(max(stage.pressure * (0.6 if failed else 1.4), 1e-4), 2.0)
            # The first gain takes longest: the set overshoots, and then settles.
            patience = _GROWTH_PATIENCE * (
                2 if state.iteration - state.last_gain == stage.round else 1
            )
            if state.iteration - state.last_gain >= patience:
                self._stop("it no longer grew", final=True)
        elif stage.stalled and self.settings.recipe == "default":
            if stage.attempt + 1 >= _ATTEMPTS:
                self._stop(f"{_ATTEMPTS} attempts from fresh weights stalled", final=True)
            else:
                state.stage = Stage(stage.attempt + 1, costly_proofs=stage.costly_proofs)
                state.knowledge = Knowledge()

    def _stop(self, cause: str, final: bool = False) -> None:
        state = self.state
        state.limit_reached = not final
        if state.best:
            state.result = state.best | {"reason": f"{state.best['reason']} Growth ended: {cause}."}
        else:
            reason = outcomes.gave_up(cause, state.trouble, final, bool(state.pending))
            state.result = Result("inconclusive", reason, self.settings.method).to_dict()
