"""A barrier that came without a controller: finds one, or a state where no input keeps it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cegis import checker
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.candidate.loading import SOUGHT
from cegis.learn.barrier_controller import candidates
from cegis.learn.best_inputs import Keeping
from cegis.loop.job import Job
from cegis.prover import witness
from cegis.prover.proof import Proof
from cegis.result import Result
from cegis.settings import controller_cost
from cegis.support.types import Document

_NO_MARGIN = 1e-9  # of the barrier's depth
_REMEDIES = {
    "decay": "Make the set smaller there, or widen the input limits.",
    "box": "Leaving the ranges of the states counts as unsafe, so the set must end before them.",
    "between": "Leave more room to the unsafe set, or sample faster.",
}
_FAILURES = {
    "decay": "the barrier rises more than the claim allows",
    "box": "the next state is undefined or outside the box",
    "between": "the solution is unsafe or out of the box in mid-step",
}


def is_wanted(job: Job) -> bool:
    return bool((job.request.candidate or {}).get(SOUGHT))


def _keeping(job: Job, given: Candidate) -> Keeping:
    cost, claim = controller_cost(job.settings, job.model), Claim(job.level, job.settings.alpha_bar)
    return Keeping(job.model, given.barrier, claim, (cost + cost.T) / 2)


def with_controller(job: Job, given: Candidate) -> Candidate | Result:
    """A result only under `certify`. A run trains on from a candidate that fails."""
    job.watcher.note("Looking for a controller that keeps the given barrier.")

    def search() -> Candidate | Result:
        with np.errstate(all="ignore"):
            return _search(job, given)

    return job.deadline.wait_for(search)


def _search(job: Job, given: Candidate) -> Candidate | Result:
    keeping, rng = _keeping(job, given), np.random.default_rng(job.settings.seed)
    if not len(keeping.members):
        return given  # its proof refutes `safe`
    states = keeping.states(rng)
    if not job.learns and _holds_an_unsafe_state(job, states):
        return given
    worst, excess = keeping.climbed(lambda x: keeping.best(x)[0], states, rng)
    if excess[0] > -_NO_MARGIN and not job.learns:
        if lost := _lost(job, keeping, worst.T[excess > 0]):
            return Result("refuted", lost[1], "all inputs", counterexamples=[lost[0]])
        if excess[0] < _NO_MARGIN:
            reason = (
                "No state was found where the barrier fails. But near "
                f"{job.model.states.describe(worst[:, 0], 6)} the best input keeps it with no "
                "margin at all, which no bound can confirm. On the edge of the set, some input "
                "must lower h: design for a little less than the actuator has, such as 99%."
            )
            return Result("inconclusive", reason, "all inputs")
    best: tuple[Candidate, float, np.ndarray] | None = None
    for found in candidates(keeping, np.hstack([states, worst]), rng, job.deadline.check):
        best = found if best is None or found[1] < max(best[1], 0) else best
        if excess[0] > 0:  # more training will hardly help, so let the proof or the run go on
            break
    assert best is not None
    return best[0]


def _holds_an_unsafe_state(job: Job, states: np.ndarray) -> bool:
    """Then no controller helps, and the proof says so at once."""
    return bool((job.model.margin("unsafe", states.T) < 0).any())


def _lost(job: Job, keeping: Keeping, states: np.ndarray) -> tuple[Document, str] | None:
    """A counterexample among these rows, confirmed in Arb, and its explanation."""
    model, (level, rate) = job.model, keeping.claim
    # Not that of home, in which a step that is off the goal between samples would count as lost.
    problem = {key: value for key, value in job.folder.problem.document.items() if key != "goal"}
    inward = states[:3] + 1e-3 * (keeping.members.mean(0) - states[:3])
    trials = model.states.clip(np.vstack([inward.round(3), inward.round(6), states[:3]])) + 0.0
    # A state that must leave the set says more than one that only nears its edge too quickly.
    for alpha_bar in dict.fromkeys((1.0, rate)):
        asked = replace(keeping, claim=Claim(level, alpha_bar))
        document = {"problem": problem, "claim": asked.claim._asdict()}
        document["barrier"] = keeping.barrier.to_document()
        for state in trials[asked.best(trials.T)[0] > 0] if len(trials) else ():
            with suppress(ValueError):  # what Arb cannot read, it does not confirm
                if claims := checker.lost_claims(document, state.tolist(), keeping.gusts.tolist()):
                    return _explained(job, state, claims, alpha_bar)
    return None


def _explained(job: Job, state: np.ndarray, claims: list[str], rate: float) -> tuple[Document, str]:
    failures = _FAILURES | ({"decay": "the next state is outside the set"} if rate == 1 else {})
    claim = "decay" if "decay" in claims else claims[0]
    remedy = _REMEDIES[claim]
    if claim == "decay" and rate < 1:
        remedy = "If it only has to stay in the set, use --alpha-bar 1."
    example = {"claim": claim, "state": state.tolist()}
    gust = " some disturbance follows under which" * bool(len(job.model.disturbances))
    return example, (
        f"No controller keeps this barrier. At {witness.located(job.model, example)}, a state of "
        f"its set, whatever the input,{gust} {' or '.join(map(failures.__getitem__, claims))}. "
        f"{remedy}"
    )


def about_the_barrier(job: Job, given: Candidate, proof: Proof) -> Proof:
    """A step that fails under our controller refutes only that controller."""
    steps = [e for e in proof.counterexamples if e["claim"] in _FAILURES]
    if not steps:
        return proof
    if others := [e for e in proof.counterexamples if e not in steps]:
        reason = " ".join(witness.explained(job.model, example) for example in others)
        return replace(proof, reason=reason, counterexamples=others)
    with np.errstate(all="ignore"):
        lost = _lost(job, _keeping(job, given), np.array([example["state"] for example in steps]))
    if lost:
        return replace(proof, reason=lost[1], counterexamples=[lost[0]])
    reason = (
        "No controller was found, and no state where every input fails. The best one fails at "
        f"{witness.located(job.model, steps[0])}. Leave more margin there, try another --seed, or "
        "give a controller with --controller."
    )
    return replace(proof, verdict="inconclusive", reason=reason, counterexamples=[])
