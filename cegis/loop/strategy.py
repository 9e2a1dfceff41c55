"""What the loop tries next: the same again, a fresh attempt, another family, growth, or nothing.

Each function returns the next state.
"""

from dataclasses import replace

from cegis.learn import recipes
from cegis.learn.families import Family
from cegis.learn.points import with_failures
from cegis.learn.portfolio import NETWORK_REACH
from cegis.learn.progress import Knowledge, Stage
from cegis.loop import outcomes, small_home, smaller_safe_set
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.prover.proof import Proof
from cegis.result import Result
from cegis.support.types import Document

_WITHIN_REACH = 0.01  # of the box decided; with less, no wider margin brings the proof in budget
_NOTICEABLE = 1.003
_WORTH_A_LONG_PROOF = 1.05  # in many dimensions, a proof takes longer than a round of growth
# The volume term's weight seeks the most that can be trained without failures.
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 0.1, 1e-4, 2.0
_AFTER_FAILURE, _AFTER_SUCCESS = 0.6, 1.4


def cell_budget(job: Job, state: LoopState) -> int:
    return min(job.family(state).cell_budget(state.stage, bool(job.fixed)), job.settings.max_cells)


def is_worth_proving(job: Job, state: LoopState, volume: float) -> bool:
    gain = 1.0 if recipes.size_of(job.model).proofs_are_cheap else _WORTH_A_LONG_PROOF
    return not state.best or volume > gain * state.best["volume"]


def after_success(state: LoopState, result: Document, grows: bool) -> LoopState:
    if not state.best or result["volume"] > _NOTICEABLE * state.best["volume"]:
        state = replace(state, last_gain=state.iteration + 1)
    return replace(state, best=result, result=None if grows else result)


def after_failed_proof(job: Job, state: LoopState, proof: Proof) -> LoopState:
    stage, costly = state.stage, state.stage.costly_proofs + proof.out_of_budget
    stage = replace(stage, failed_proofs=stage.failed_proofs + 1, costly_proofs=costly)
    if job.family(state).is_convex and proof.out_of_budget and proof.decided < _WITHIN_REACH:
        stage = replace(stage, shares=(*stage.shares[:-1], 1.0))  # as far off as a candidate can be
    trouble = outcomes.unproven(proof, job.folder.record_path(state.iteration + 1))
    known = with_failures(state.knowledge.training_set, proof.failing, job.model)
    return replace(state.with_failures(known), stage=stage, trouble=trouble)


def after_iteration(job: Job, state: LoopState, failed: bool) -> LoopState:
    stage, family = state.stage, job.family(state)
    if stage.volume_weight:
        return _steer_growth(job, state, failed)
    if state.best and not failed:
        return _begin_growth(job, state)
    if job.settings.family != "auto" and not job.portfolio.holds(family.name):
        return leave(job, state, f"the settings ask for {job.settings.family}")
    if not family.stalled(stage):
        return state
    if stage.attempt + 1 < family.attempts():
        fresh = Stage(stage.attempt + 1, costly_proofs=stage.costly_proofs, family=family.name)
        return replace(state, stage=fresh, knowledge=Knowledge())
    stalled = f"{stage.attempt + 1} attempts from fresh weights stalled"
    return leave(job, state, state.trouble_in_brief if family.is_convex else stalled)


def enter(job: Job, state: LoopState, family: Family) -> LoopState:
    structure = state.knowledge.structure if family.extends_structure else None
    job.watcher.note(f"Trying the family: {family.name}")
    return replace(state, stage=Stage(family=family.name), knowledge=Knowledge(structure=structure))


def leave(job: Job, state: LoopState, cause: str) -> LoopState:
    """Goes on with the next family, if there is one."""
    cause, following = cause[0].lower() + cause[1:], job.portfolio.after(state.stage.family)
    if (
        job.family(state).is_convex
        and not (following and following.is_convex)
        and not state.best
        and not job.is_for_home
    ):
        is_first = not state.has_sought_offer
        state = smaller_safe_set.offered(job, state) if is_first else state
        if job.request.backup and not state.has_tried_small_home:
            left = [*state.left, f"{state.stage.family}: {cause}"]
            if is_first:
                job.watcher.note(f"Leaving the family {left[-1]}.")
            state = replace(state, left=left, interrupted=[state.stage.family, cause])
            is_offered = is_first and state.offer
            return (small_home.from_offer if is_offered else small_home.begun)(job, state)
    if following is None and job.is_for_home:
        return without_small_home(job, state, cause)
    if following and following.extends_structure and not state.knowledge.structure:
        following = None
    if following is None or (state.best and len(job.model.states) > NETWORK_REACH):
        return stop(job, state, cause, final=True)
    return _switch(job, state, following, cause)


def without_small_home(job: Job, state: LoopState, cause: str) -> LoopState:
    """Neither it nor its backup could be proven. The families go on where they were, if any do."""
    state = replace(state, backup=None)
    if not state.interrupted:
        return stop(job, state, cause, final=True)
    family, earlier = state.interrupted
    left = [*state.left[:-1], f"a small home with a backup: {cause}"]
    job.watcher.note(f"Leaving {left[-1]}.")
    state = replace(state, small_home=None, interrupted=None, left=left, stage=Stage(family=family))
    return leave(
        job.for_home(None), replace(state, knowledge=Knowledge(structure=state.structure)), earlier
    )


def _switch(job: Job, state: LoopState, following: Family, cause: str) -> LoopState:
    left = [*state.left, f"{state.stage.family}: {cause}"]
    job.watcher.note(f"Leaving the family {left[-1]}.")
    return enter(job, replace(state, left=left), following)


def _begin_growth(job: Job, state: LoopState) -> LoopState:
    stage, last = state.stage, job.portfolio.families[-1]
    if (
        job.family(state).is_convex
        and not last.is_convex
        and len(job.model.states) <= NETWORK_REACH
    ):
        return _switch(job, state, last, "a network can take the shape of a larger set")
    stage = Stage(stage.attempt, warm=True, volume_weight=_FIRST_WEIGHT, family=stage.family)
    # The earlier failures mark the edge of a smaller set.
    state = replace(state.with_failures({}), stage=stage, last_gain=state.iteration)
    return _steer_growth(job, state, failed=False)


def _steer_growth(job: Job, state: LoopState, failed: bool) -> LoopState:
    stage, waited = state.stage, state.iteration - state.last_gain
    weight = stage.volume_weight * (_AFTER_FAILURE if failed else _AFTER_SUCCESS)
    stage = replace(stage, volume_weight=min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT))
    state = replace(state, stage=stage)
    if waited >= job.family(state).growth_patience(has_gained=waited != stage.round):
        return stop(job, state, "it no longer grew", final=True)
    return state


def stop(job: Job, state: LoopState, cause: str, final: bool = False) -> LoopState:
    if state.best:
        result = state.best | {"reason": f"{state.best['reason']} Growth ended: {cause}."}
    else:
        reason = outcomes.gave_up(cause, state, final)
        reason += smaller_safe_set.described(state.offer) if state.offer else ""
        result = Result("inconclusive", reason, job.settings.method, offer=state.offer).to_dict()
    return replace(state, result=result, limit_reached=not final)
