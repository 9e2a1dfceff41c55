"""The work of the loop's steps."""

import time
from dataclasses import replace
from functools import partial

from cegis.candidate.claims import Claim
from cegis.learn.portfolio import STRUCTURED
from cegis.learn.progress import Knowledge, Stage, Trained
from cegis.learn.weights import imported
from cegis.loop import outcomes, records, strategy
from cegis.loop.job import Job
from cegis.loop.race import Race
from cegis.loop.state import LoopState
from cegis.prover import estimates
from cegis.prover.escape import find_escape
from cegis.prover.methods import prove
from cegis.prover.paper.plan import ContradictedConstants, obstacle_to_sampling
from cegis.prover.proof import Proof
from cegis.prover.search import Searches
from cegis.prover.unrecoverable import find_unrecoverable_state
from cegis.result import Result
from cegis.support.types import Document


def begin(job: Job, state: LoopState) -> None:
    """Chooses the first family, and queues a given candidate for its proof."""
    if job.fixed:
        job.watcher.note("The controller is fixed: only the barrier is learned.")
        if refuted := _escape(job):
            state.result = refuted.to_dict()
            return
    if not (document := job.request.candidate):
        method, obstacle = job.settings.method, obstacle_to_sampling(job.model, None)
        if obstacle and method in ("grid", "probabilistic"):
            reason = f"No proof: {obstacle}. Use --method adaptive."
            state.result = Result("inconclusive", reason, method).to_dict()
            return
        strategy.enter(job, state, job.portfolio.families[0])
        return
    candidate = job.folder.candidate(document)
    state.pending = records.begun(job, state, candidate, {})
    if job.fixed:
        candidate = replace(candidate, controller=None)
    elif job.learns and candidate.controller:
        job.watcher.note(
            "If the given candidate fails, its controller is trained too, and changes."
        )
    state.stage = Stage(warm=True, family=strategy.family_of(job, candidate))
    state.pending["family"] = state.stage.family
    if job.learns and candidate.is_neural:
        state.knowledge = Knowledge(imported(candidate, job.learned_model, job.level))
    elif job.learns:
        state.knowledge = Knowledge(structure=candidate.to_document())


def _escape(job: Job) -> Result | None:
    search = partial(find_escape, job.folder.problem, job.fixed, job.settings.seed)
    if found := job.deadline.wait_for(search):
        return Result("refuted", found[1], "simulation", counterexamples=[found[0]])
    return None


def refutation(job: Job, state: LoopState) -> Result | None:
    """A safe state that no input can save. It is looked for before the slow families begin."""
    stage = state.stage
    if stage.family in STRUCTURED or stage.round or stage.attempt or state.best:
        return None
    if job.fixed:  # `begin` has simulated it
        return None
    learner = job.portfolio.neural
    safe = learner.sampler.unscaled(learner.sampler.safe)
    if lost := job.deadline.wait_for(lambda: find_unrecoverable_state(job.folder.problem, safe)):
        return Result("refuted", lost[1], "reachability", counterexamples=[lost[0]])
    return None if len(job.model.inputs) else _escape(job)


def learn(job: Job, state: LoopState, race: Race) -> tuple[Trained, Document]:
    """One round of training and falsifying, and the start of its record. May raise `Unsuited`."""
    if (family := state.stage.family) in STRUCTURED:
        started, learner = time.monotonic(), job.portfolio.structured(family)
        trained = job.deadline.wait_for(
            lambda: learner.round(state.knowledge, state.stage, state.iteration + 1)
        )
        seconds = time.monotonic() - started
    else:
        trained, seconds = race.round(state)
    metrics = {f"loss/{name}": value for name, value in trained.losses.items()}
    metrics["loss/total"] = sum(trained.losses.values())
    metrics["seconds/learn"] = seconds
    return trained, records.begun(job, state, job.completed(trained.candidate), metrics)


def certify(job: Job, state: LoopState, record: Document) -> Proof:
    """The searches go on from the state's frontiers, and the record gets the proof's metrics."""
    settings, risk_share = job.settings, 1.0
    if job.learns:
        # The shares of all attempts add up to at most 1.
        risk_share = 1 / ((state.proofs + 1) * (state.proofs + 2))
        settings = settings.model_copy(update={"max_cells": strategy.cell_budget(job, state)})
    if job.fixed and settings.method == "auto" and settings.lipschitz == "proven":
        settings = settings.model_copy(
            update={"method": "adaptive"}
        )  # it was not trained to be smooth
    searches = Searches(job.pool, state.frontiers, job.deadline, job.save, job.watcher.search)
    candidate = job.folder.candidate(record)
    try:
        proof = prove(job.folder.problem, candidate, settings, searches, risk_share)
    except ContradictedConstants as error:
        proof = Proof("inconclusive", str(error), Claim(job.level, settings.alpha_bar), {})
    record["metrics"] |= outcomes.proof_metrics(proof, searches.seconds)
    return proof


def publish(job: Job, record: Document, proof: Proof) -> Document:
    """Writes the certificate, and returns the result that it makes."""
    candidate, level = job.folder.candidate(record), proof.claim.level
    outcomes.write_certificate(
        job.folder.certificate, job.folder.problem, candidate, proof, job.request.policy_output
    )
    volume = record["metrics"]["volume"]
    if level != record["level"]:
        volume = estimates.volume(job.model, candidate, level)
    note = " The certificate holds the given controller, unchanged." if job.fixed else ""
    if job.learns and job.request.candidate and record["iteration"] > 1 and not job.fixed:
        note = " The given controller was trained further." * bool(candidate.controller)
    return outcomes.proof_result(proof).to_dict() | {
        "reason": proof.reason + note,
        "volume": volume,
        "barrier": candidate.barrier.kind,
    }
