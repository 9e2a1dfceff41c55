"""What the loop tries next: the same again, a fresh attempt, another family, growth, or nothing."""

from cegis.candidate.candidate import Candidate
from cegis.learn import recipes
from cegis.learn.portfolio import HYBRID, NETWORK_REACH, STRUCTURED
from cegis.learn.progress import Knowledge, Stage
from cegis.loop import outcomes, smaller_safe_set
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.prover.proof import Proof
from cegis.result import Result
from cegis.support.types import Document

# A longer proof costs more than training a friendlier candidate.
_CELLS, _CELLS_PER_AXIS, _CELLS_PER_COSTLY_PROOF = 4000, 4, 3
_STRUCTURED_CELLS = 20_000  # few enough for the second prover too
_FIXED_CELLS = 8  # training cannot make a given controller smoother
_CHEAP_AXES = 6  # beyond these, a cell costs about the cube of their number
_WITHIN_REACH = 0.01  # of the box decided; with less, no wider margin brings the proof in budget
_STRUCTURED_PATIENCE = 4
_GROWTH_PATIENCE = 15  # iterations without a noticeable gain
_NOTICEABLE = 1.003
_WORTH_A_LONG_PROOF = 1.05  # in many dimensions, a proof takes longer than a round of growth
# The volume term's weight seeks the most that can be trained without failures.
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 0.1, 1e-4, 2.0
_AFTER_FAILURE, _AFTER_SUCCESS = 0.6, 1.4


def cell_budget(job: Job, state: LoopState) -> int:
    cells = _CELLS * _CELLS_PER_AXIS ** len(job.model.cell_domain)
    cells *= _FIXED_CELLS if job.fixed else 1
    if state.stage.family in STRUCTURED:
        cells = int(_STRUCTURED_CELLS * min(_CHEAP_AXES / len(job.model.cell_domain), 1) ** 3)
    return min(cells * _CELLS_PER_COSTLY_PROOF**state.stage.costly_proofs, job.settings.max_cells)


def is_worth_proving(job: Job, state: LoopState, volume: float) -> bool:
    gain = 1.0 if recipes.size_of(job.model).proofs_are_cheap else _WORTH_A_LONG_PROOF
    return not state.best or volume > gain * state.best["volume"]


def after_success(job: Job, state: LoopState, result: Document) -> None:
    if not state.best or result["volume"] > _NOTICEABLE * state.best["volume"]:
        state.last_gain = state.iteration + 1
    state.best = result
    if not (job.learns and job.settings.grow):
        state.result = result


def after_failed_proof(state: LoopState, proof: Proof) -> None:
    stage = state.stage
    stage.failed_proofs += 1
    stage.costly_proofs += proof.out_of_budget
    if stage.family in STRUCTURED and proof.out_of_budget and proof.decided < _WITHIN_REACH:
        stage.shares[-1:] = [1.0]  # as far off as a candidate can be


def after_iteration(job: Job, state: LoopState, failed: bool) -> None:
    stage = state.stage
    if stage.volume_weight:
        _steer_growth(job, state, failed)
    elif state.best and not failed:
        _begin_growth(job, state)
    elif job.settings.family != "auto" and stage.family not in job.portfolio.families:
        leave(job, state, f"the settings ask for {job.settings.family}")
    elif stage.family in STRUCTURED:
        if job.portfolio.structured(stage.family).stalled(stage):
            leave(job, state, state.trouble_in_brief)
    elif recipes.stalled(stage) and job.settings.recipe == "default":
        if stage.attempt + 1 < len(recipes.ATTEMPTS) and stage.family == "network":
            state.stage = Stage(stage.attempt + 1, costly_proofs=stage.costly_proofs)
            state.knowledge = Knowledge()
        else:
            leave(job, state, f"{stage.attempt + 1} attempts from fresh weights stalled")


def family_of(job: Job, candidate: Candidate) -> str:
    """The one that can train a given candidate further."""
    if candidate.is_neural or not job.learns:
        return candidate.barrier.kind
    kind = candidate.barrier.kind
    return kind if kind in STRUCTURED and kind in job.portfolio.families else HYBRID


def enter(job: Job, state: LoopState, family: str) -> None:
    structure = state.knowledge.structure if family == HYBRID else None
    state.stage, state.knowledge = Stage(family=family), Knowledge(structure=structure)
    job.watcher.note(f"Trying the family: {family}")


def leave(job: Job, state: LoopState, cause: str) -> None:
    """Goes on with the next family, if there is one."""
    family, cause = state.stage.family, cause[0].lower() + cause[1:]
    following = job.portfolio.after(family)
    if family in STRUCTURED and following not in STRUCTURED and not state.best:
        for tried in [name for name in job.portfolio.families if name in STRUCTURED]:
            state.offer = smaller_safe_set.better(job, state, tried)
    if following == HYBRID and not state.knowledge.structure:  # nothing to add a network to
        following = None
    if following is None or (state.best and len(job.model.states) > NETWORK_REACH):
        return stop(job, state, cause, final=True)
    _switch(job, state, following, cause)


def _switch(job: Job, state: LoopState, following: str, cause: str) -> None:
    state.left.append(f"{state.stage.family}: {cause}")
    job.watcher.note(f"Leaving the family {state.left[-1]}.")
    enter(job, state, following)


def _begin_growth(job: Job, state: LoopState) -> None:
    stage, last = state.stage, job.portfolio.families[-1]
    networks_follow = last not in STRUCTURED and len(job.model.states) <= NETWORK_REACH
    if stage.family in STRUCTURED and networks_follow:
        return _switch(job, state, last, "a network can take the shape of a larger set")
    state.stage = Stage(stage.attempt, warm=True, volume_weight=_FIRST_WEIGHT, family=stage.family)
    state.knowledge.training_set = {}  # they mark the edge of a smaller set
    state.last_gain = state.iteration
    _steer_growth(job, state, failed=False)


def _steer_growth(job: Job, state: LoopState, failed: bool) -> None:
    stage = state.stage
    weight = stage.volume_weight * (_AFTER_FAILURE if failed else _AFTER_SUCCESS)
    stage.volume_weight = min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT)
    # A network's first gain takes longest: the set overshoots, and then settles.
    waited = state.iteration - state.last_gain
    patience = _GROWTH_PATIENCE * (2 if waited == stage.round else 1)
    if waited >= (_STRUCTURED_PATIENCE if stage.family in STRUCTURED else patience):
        stop(job, state, "it no longer grew", final=True)


def stop(job: Job, state: LoopState, cause: str, final: bool = False) -> None:
    state.limit_reached = not final
    if state.best:
        state.result = state.best | {"reason": f"{state.best['reason']} Growth ended: {cause}."}
    else:
        reason = outcomes.gave_up(cause, state.trouble, final, bool(state.pending))
        reason += smaller_safe_set.described(state.offer) if state.offer else ""
        result = Result("inconclusive", reason, job.settings.method, offer=state.offer)
        state.result = result.to_dict()
