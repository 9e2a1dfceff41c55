"""The loop: learn, falsify, certify, and add the failing points to the training set.

Every step is saved, so a resumed run repeats it exactly. `phases.py` does the work of a step, and
`strategy.py` chooses what the learner tries next.
"""

import math
import time
from dataclasses import replace

from cegis.certificate import Certificate
from cegis.learn.progress import Unsuited
from cegis.loop import backups, checkpoints, outcomes, phases, records, strategy
from cegis.loop.folder import Request, RunFolder
from cegis.loop.job import Job, Watcher
from cegis.loop.race import Race
from cegis.loop.records import Failing
from cegis.loop.state import LoopState
from cegis.result import ACCEPTED
from cegis.support.deadline import Deadline, TimeUp
from cegis.support.pools import Pool
from cegis.support.types import Document

_PROGRESS = 0.01  # of the box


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
        self.state, self._origin = state, started - state.seconds
        self._limit = self._origin + (request.settings.time_limit or math.inf)
        self._job = Job(folder, request, pool, watcher, Deadline(), self.save, self._advanced)
        self._race, self._decided = Race(self._job), dict[str, float]()
        self._note_progress()

    @property
    def job(self) -> Job:
        """For the problem that the state is working on."""
        if (job := self._job.for_home(self.state.small_home)) is not self._job:
            self._race.close()
            self._job, self._race = job, Race(job)
        return job

    def run(self) -> LoopState:
        """Until the state holds a result."""
        job, settings = self.job, self.job.settings
        try:
            if not (
                (state := self.state).iteration
                or state.pending
                or state.result
                or state.left
                or state.small_home
                or state.has_tried_rest
            ):
                self.state = phases.begin(job, state)
            while not self.state.result:
                job.deadline.check()
                self.save(self._extended(self._step(self.state)))
        except TimeUp:
            stalled = time.monotonic() < self._limit
            cause = f"it made no progress for {settings.patience:.4g} s"
            cause = cause if stalled else f"the time limit of {settings.time_limit:.4g} s passed"
            self.state = strategy.stop(self.job, replace(self.state, stalled=stalled), cause)
        finally:
            self._race.close()
        self._race.attempts.end(self.state)
        self.save(self.state)
        return self.state

    def _step(self, state: LoopState) -> LoopState:
        if state.backup:
            after = backups.Phase(self.job, state).step()
            if after.best is not state.best:
                self._note_progress()
            return after
        if state.starts_over:
            return phases.begin(self.job, replace(state, starts_over=False))
        if state.pending:
            return self._certify(state, state.pending)
        if state.iteration >= (most := self.job.settings.max_iterations):
            return strategy.stop(self.job, state, f"max_iterations = {most} was reached")
        return self._learn(state)

    def _extended(self, state: LoopState) -> LoopState:
        """A certificate of home alone does not end a run that is to have a backup."""
        result = state.result
        if (
            not (self.job.request.backup and result and result["verdict"] in ACCEPTED)
            or "horizon" in result
        ):
            return state
        return backups.begun(state, Certificate.load(self.job.folder.certificate), result)

    def _learn(self, state: LoopState) -> LoopState:
        """A candidate goes on to its proof only if the falsifier finds nothing."""
        job = self.job
        if refuted := phases.refutation(job, state):
            return replace(state, result=refuted.to_dict())
        self._race.attempts.enter(job, state.stage)
        try:
            trained, record = phases.learn(job, state, self._race)
        except Unsuited as cause:
            self._race.attempts.left(job, state.stage, str(cause))
            return strategy.leave(job, state, str(cause))
        stage = state.stage.after_round(trained.findings.share)
        state = replace(state, knowledge=trained.knowledge, stage=stage)
        if failing := trained.findings.failing:
            state = replace(state, trouble=outcomes.trouble(job.model, failing, bool(job.fixed)))
            return self._end_iteration(state, record, "falsified", failing)
        if strategy.is_worth_proving(job, state, record["metrics"]["volume"]):
            return replace(state, pending=record)
        return self._end_iteration(state, record, "no larger", {})

    def _certify(self, state: LoopState, record: Document) -> LoopState:
        job = self.job
        state, proof = phases.certify(job, state, record)
        record = state.pending or record
        if proof.verdict in ACCEPTED:
            result, home = phases.publish(job, record, proof), job.folder.candidate(record)
            if job.is_for_home:  # it says nothing yet of the user's safe set, so it is no result
                state = backups.begun(state, (home, proof), result)
            else:
                grows = job.learns and job.settings.grow
                if grows and job.request.backup and not state.best:
                    grows = not backups.gains_more_than_growth(
                        job, home, proof.claim.level, result["volume"]
                    )
                state = strategy.after_success(state, result, grows)
            self._note_progress()
        elif job.learns:
            state = strategy.after_failed_proof(job, state, proof)
        else:
            if job.is_for_home and job.folder.problem.model.goal:
                proof = outcomes.against_goal(proof)
            state = replace(state, result=outcomes.proof_result(proof).to_dict())
            if proof.out_of_budget:  # its searches go on from here if the budget is raised
                return replace(state, limit_reached=True)
        state = replace(state, pending=None, frontiers={}, proofs=state.proofs + 1)
        state = self._end_iteration(state, record, proof.verdict, proof.failing)
        if proof.hopeless and not (state.best or state.result):
            return strategy.stop(job, state, "Algorithm 1 is out of reach")
        return state

    def _end_iteration(
        self, state: LoopState, record: Document, outcome: str, failing: Failing
    ) -> LoopState:
        job, stage, attempts = self.job, state.stage, self._race.attempts
        record = records.finished(record, outcome, failing, state)
        if job.learns:
            record["race"] = attempts.took_turn(job, stage, record)
        job.folder.write_record(record)
        self.state = state = replace(state, iteration=state.iteration + 1)  # if time runs out below
        job.watcher.iteration(record)
        if state.result or state.backup:
            return state
        state = strategy.after_iteration(job, state, failed=bool(failing))
        if state.result or (state.stage.family, state.stage.attempt) != (
            stage.family,
            stage.attempt,
        ):
            attempts.left(job, stage, state.trouble_in_brief)
        return state

    def _advanced(self, search: str, decided: float, cells: int) -> None:
        if decided >= self._decided.get(search, 0.0) + _PROGRESS:
            self._decided[search] = decided
            self._note_progress()
        self._job.watcher.search(search, decided, cells)

    def _note_progress(self) -> None:
        """A run that learns has stalled if it has no certificate to show for `patience` seconds,
        nor a proof that gets further than any before it."""
        patience = self._job.settings.patience if self._job.learns else math.inf
        self._job.deadline.at = min(self._limit, time.monotonic() + patience)

    def save(self, state: LoopState) -> None:
        self.state = replace(state, seconds=time.monotonic() - self._origin)
        checkpoints.save(self._job.folder.checkpoints, self.state.to_tree())
