"""The work of the loop's steps. None changes the state that it is given."""

import time
from dataclasses import replace
from functools import partial

from cegis.candidate.claims import Claim
from cegis.learn.progress import Knowledge, Stage, Trained
from cegis.learn.weights import imported
from cegis.loop import backups, outcomes, own_barrier, records, resting, small_home, strategy
from cegis.loop.job import Job
from cegis.loop.race import Race
from cegis.loop.state import LoopState
from cegis.prover import estimates
from cegis.prover.escape import find_escape
from cegis.prover.methods import prove
from cegis.prover.paper.plan import ContradictedConstants, obstacle_to_sampling
from cegis.prover.proof import Proof
from cegis.prover.unrecoverable import find_unrecoverable_state
from cegis.result import Result
from cegis.support.types import Document


def begin(job: Job, state: LoopState) -> LoopState:
    """Chooses the first family, and queues a given candidate for its proof."""
    if job.fixed:
        job.watcher.note("The controller is fixed: only the barrier is learned.")
        if refuted := _escape(job):
            return replace(state, result=refuted.to_dict())
    search = resting.Search(job, state)
    if job.model.needs_world or (
        resting.is_an_option(job, state)
        and (search.standing or search.shifting)
        and job.deadline.wait_for(lambda: resting.is_the_only_option(job))
    ):
        if not state.has_tried_rest and (rest := search.found()):
            return backups.at_rest(job, state, rest)
        state = replace(state, has_tried_rest=True)
        if job.model.needs_world:
            trouble = state.trouble or resting.NO_HOME
            return strategy.stop(job, replace(state, trouble=trouble), "no backup was proven", True)
    if job.problem.needs_backup and job.request.candidate:  # the candidate is home
        mark = small_home.begun(job, state).small_home if job.learns else ""
        state, job = replace(state, small_home=mark), job.for_home(mark)
    elif job.problem.needs_backup:
        return small_home.begun(job, state)
    elif job.request.backup and not job.learns:
        state, job = replace(state, small_home=""), job.for_home("")
    if not (document := job.request.candidate):
        method, obstacle = job.settings.method, obstacle_to_sampling(job.model, None)
        if obstacle and method in ("grid", "probabilistic"):
            reason = f"No proof: {obstacle}. Use --method adaptive."
            return replace(state, result=Result("inconclusive", reason, method).to_dict())
        return strategy.enter(job, state, job.portfolio.families[0])
    given = job.folder.candidate(document)
    if own_barrier.is_wanted(job):
        if isinstance(found := own_barrier.with_controller(job, given), Result):
            return replace(state, result=found.to_dict())
        given = found
    trained = replace(given, controller=None) if job.fixed else given
    if job.learns and trained.controller:
        job.watcher.note(
            "If the given candidate fails, its controller is trained too, and changes."
        )
    family = job.portfolio.training(trained) if job.learns else given.barrier.kind
    state = replace(state, stage=Stage(warm=True, family=family))
    if job.learns and trained.is_neural:
        state = replace(state, knowledge=Knowledge(imported(trained, job.learned_model, job.level)))
    elif job.learns:
        state = replace(state, knowledge=Knowledge(structure=trained.to_document()))
    return replace(state, pending=records.begun(job, state, given, {}))


def _escape(job: Job) -> Result | None:
    if not job.problem.has_safe_set:
        return None
    search = partial(find_escape, job.problem, job.fixed, job.settings.seed)
    if found := job.deadline.wait_for(search):
        return Result("refuted", found[1], "simulation", counterexamples=[found[0]])
    return None


def refutation(job: Job, state: LoopState) -> Result | None:
    """A safe state that no input can save. It is looked for before the slow families begin."""
    stage = state.stage
    if job.family(state).is_convex or stage.round or stage.attempt or state.best:
        return None
    if job.fixed or job.is_for_home:  # `begin` has simulated it; a mark is not the user's safe set
        return None
    learner = job.deadline.wait_for(lambda: job.portfolio.neural)
    safe = learner.sampler.unscaled(learner.sampler.safe)
    if lost := job.deadline.wait_for(lambda: find_unrecoverable_state(job.problem, safe)):
        return Result("refuted", lost[1], "reachability", counterexamples=[lost[0]])
    return None if len(job.model.inputs) else _escape(job)


def learn(job: Job, state: LoopState, race: Race) -> tuple[Trained, Document]:
    """One round of training and falsifying, and the start of its record. May raise `Unsuited`."""
    if (family := job.family(state)).is_convex:
        started = time.monotonic()
        trained = job.deadline.wait_for(
            lambda: family.round(state.knowledge, state.stage, state.iteration + 1)
        )
        seconds = time.monotonic() - started
    else:
        trained, seconds = race.round(state)
    metrics = {f"loss/{name}": value for name, value in trained.losses.items()}
    metrics["loss/total"] = sum(trained.losses.values())
    metrics["seconds/learn"] = seconds
    return trained, records.begun(job, state, job.completed(trained.candidate), metrics)


def certify(job: Job, state: LoopState, record: Document) -> tuple[LoopState, Proof]:
    """The proof of the pending record, which gets its metrics."""
    settings, risk_share = job.settings, 1.0
    if job.learns:
        # The shares of all attempts add up to at most 1.
        risk_share = 1 / ((state.proofs + 1) * (state.proofs + 2))
        settings = settings.model_copy(update={"max_cells": strategy.cell_budget(job, state)})
    if job.fixed and settings.method == "auto" and settings.lipschitz == "proven":
        settings = settings.model_copy(
            update={"method": "adaptive"}
        )  # it was not trained to be smooth
    candidate = job.folder.candidate(record)
    with job.searches(state) as searches:
        try:
            proof = prove(job.problem, candidate, settings, searches, risk_share)
        except ContradictedConstants as error:
            proof = Proof("inconclusive", str(error), Claim(job.level, settings.alpha_bar), {})
    if own_barrier.is_wanted(job) and not job.learns:
        proof = own_barrier.about_the_barrier(job, candidate, proof)
    metrics = record["metrics"] | outcomes.proof_metrics(proof, searches.seconds)
    return replace(
        state, pending=record | {"metrics": metrics}, frontiers=searches.frontiers
    ), proof


def publish(job: Job, record: Document, proof: Proof) -> Document:
    """Returns the proof's result. Unless it is only a small home's, the certificate is written."""
    candidate, level = job.folder.candidate(record), proof.claim.level
    if not job.is_for_home:
        outcomes.write_certificate(
            job.folder.certificate, job.problem, candidate, proof, job.request.policy_output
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
        "share": estimates.share(job.folder.problem.model, volume),
        "barrier": candidate.barrier.kind,
    }
