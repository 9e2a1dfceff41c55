"""What the loop tries next: the same again, a fresh attempt, growth, or nothing."""

from cegis.learn import recipes
from cegis.learn.progress import Knowledge, Stage
from cegis.loop import outcomes
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.result import Result
from cegis.support.types import Document

# A longer proof costs more than training a friendlier candidate.
_CELLS, _CELLS_PER_AXIS, _CELLS_PER_COSTLY_PROOF = 4000, 4, 3
_GROWTH_PATIENCE = 15  # iterations without a noticeable gain
_NOTICEABLE = 1.003
_WORTH_A_LONG_PROOF = 1.05  # in many dimensions, a proof takes longer than a round of growth
# The volume term's weight seeks the most that can be trained without failures.
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 0.1, 1e-4, 2.0
_AFTER_FAILURE, _AFTER_SUCCESS = 0.6, 1.4


def cell_budget(job: Job, state: LoopState) -> int:
    cells = _CELLS * _CELLS_PER_AXIS ** len(job.model.domain)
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
    elif not state.stage.volume_weight:
        state.stage = Stage(state.stage.attempt, warm=True, volume_weight=_FIRST_WEIGHT)
        state.knowledge.training_set = {}  # they mark the edge of a smaller set


def after_iteration(job: Job, state: LoopState, failed: bool) -> None:
    stage = state.stage
    if stage.volume_weight:
        weight = stage.volume_weight * (_AFTER_FAILURE if failed else _AFTER_SUCCESS)
        stage.volume_weight = min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT)
        # The first gain takes longest: the set overshoots, and then settles.
        waited = state.iteration - state.last_gain
        if waited >= _GROWTH_PATIENCE * (2 if waited == stage.round else 1):
            stop(job, state, "it no longer grew", final=True)
    elif recipes.stalled(stage) and job.settings.recipe == "default":
        if stage.attempt + 1 >= len(recipes.ATTEMPTS):
            stop(job, state, f"{stage.attempt + 1} attempts from fresh weights stalled", final=True)
        else:
            state.stage = Stage(stage.attempt + 1, costly_proofs=stage.costly_proofs)
            state.knowledge = Knowledge()


def stop(job: Job, state: LoopState, cause: str, final: bool = False) -> None:
    state.limit_reached = not final
    if state.best:
        state.result = state.best | {"reason": f"{state.best['reason']} Growth ended: {cause}."}
    else:
        reason = outcomes.gave_up(cause, state.trouble, final, bool(state.pending))
        state.result = Result("inconclusive", reason, job.settings.method).to_dict()
