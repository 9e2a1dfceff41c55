"""The loop: learn, falsify, certify, and add the failing points to the training set.

Every step is saved, so a resumed run repeats it exactly. `phases.py` does the work of a step, and
`strategy.py` chooses what the learner tries next.
"""

import math
import time

from cegis.learn.points import with_failures
from cegis.learn.progress import Unsuited
from cegis.loop import checkpoints, outcomes, phases, records, strategy
from cegis.loop.folder import Request, RunFolder
from cegis.loop.job import Job, Watcher
from cegis.loop.race import Race
from cegis.loop.records import Failing
from cegis.loop.state import LoopState
from cegis.result import ACCEPTED
from cegis.support.deadline import Deadline, TimeUp
from cegis.support.pools import Pool
from cegis.support.types import Document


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
        deadline = Deadline(self._origin + (request.settings.time_limit or math.inf))
        self.job = Job(folder, request, pool, watcher, deadline, self.save)
        self._race = Race(self.job)

    def run(self) -> None:
        """Until the state holds a result."""
        job, state, settings = self.job, self.state, self.job.settings
        try:
            if not (state.iteration or state.pending or state.result or state.left):
                phases.begin(job, state)
            while not state.result:
                job.deadline.check()
                if state.pending:
                    self._certify(state.pending)
                elif state.iteration >= (most := settings.max_iterations):
                    strategy.stop(job, state, f"max_iterations = {most} was reached")
                else:
                    self._learn()
                self.save()
        except TimeUp:
            strategy.stop(job, state, f"the time limit of {settings.time_limit:.4g} s passed")
        finally:
            self._race.close()
        self._race.attempts.end(state)
        self.save()

    def _learn(self) -> None:
        """A candidate goes on to its proof only if the falsifier finds nothing."""
        job, state = self.job, self.state
        if refuted := phases.refutation(job, state):
            state.result = refuted.to_dict()
            return
        self._race.attempts.enter(job, state.stage)
        try:
            trained, record = phases.learn(job, state, self._race)
        except Unsuited as cause:
            self._race.attempts.left(job, state.stage, str(cause))
            return strategy.leave(job, state, str(cause))
        state.knowledge = trained.knowledge
        state.stage.count_round(trained.findings.share)
        if failing := trained.findings.failing:
            state.trouble = outcomes.trouble(job.model, failing, bool(job.fixed))
            self._end_iteration(record, "falsified", failing)
        elif strategy.is_worth_proving(job, state, record["metrics"]["volume"]):
            state.pending = record
        else:
            self._end_iteration(record, "no larger", {})

    def _certify(self, record: Document) -> None:
        job, state = self.job, self.state
        proof = phases.certify(job, state, record)
        if proof.verdict in ACCEPTED:
            strategy.after_success(job, state, phases.publish(job, record, proof))
        elif job.learns:
            known = state.knowledge.training_set
            state.knowledge.training_set = with_failures(known, proof.failing, job.model)
            strategy.after_failed_proof(state, proof)
            state.trouble = outcomes.unproven(proof, job.folder.record_path(record["iteration"]))
        else:
            state.result = outcomes.proof_result(proof).to_dict()
            if proof.out_of_budget:  # its searches go on from here if the budget is raised
                state.limit_reached = True
                return
        state.pending, state.frontiers, state.proofs = None, {}, state.proofs + 1
        self._end_iteration(record, proof.verdict, proof.failing)
        if proof.hopeless and not (state.best or state.result):
            strategy.stop(job, state, "Algorithm 1 is out of reach")

    def _end_iteration(self, record: Document, outcome: str, failing: Failing) -> None:
        job, state = self.job, self.state
        record = records.finished(record, outcome, failing, state)
        stage, attempts = state.stage, self._race.attempts
        if job.learns:
            record["race"] = attempts.took_turn(job, stage, record)
        job.folder.write_record(record)
        state.iteration += 1
        job.watcher.iteration(record)
        if not state.result:
            strategy.after_iteration(job, state, failed=bool(failing))
            if job.learns and (state.stage is not stage or state.result):
                attempts.left(job, stage, state.trouble_in_brief)

    def save(self) -> None:
        self.state.seconds = time.monotonic() - self._origin
        checkpoints.save(self.job.folder.checkpoints, self.state.to_tree())
