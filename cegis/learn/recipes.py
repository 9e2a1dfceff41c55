"""The network learner's presets. Heights are of order one, and states are scaled to [-1, 1]."""

from typing import NamedTuple

import numpy as np

from cegis.learn.loss import Objective
from cegis.learn.progress import Stage
from cegis.settings import Settings
from cegis.system.model import Model


class Schedule(NamedTuple):
    steps: int = 2000  # of Adam, in a round
    rate: float = 5e-3  # in the first round
    cooling: float = 0.7  # later rounds mend small faults, and must not make new ones
    least_rate: float = 1e-3

    def rate_in(self, round: int) -> float:
        return max(self.rate * self.cooling**round, self.least_rate)


class Recipe(NamedTuple):
    """One attempt from fresh weights."""

    name: str
    alpha: float = 0.03  # the decay rate that is trained for; which one suits a plant is unknown
    relief: float = 1.0  # of all margins, in case the safe set is near what can be kept at all
    extra_width: int = 0
    schedule: Schedule = Schedule()


_LONGER, _LONGEST = Schedule(steps=3000), Schedule(steps=4000)
ATTEMPTS = (
    Recipe("default"),
    Recipe("fast decay", alpha=0.08),
    Recipe("half margins, slow decay", 0.015, 0.5, 16, _LONGER),
    Recipe("half margins", 0.03, 0.5, 16, _LONGER),
    Recipe("quarter margins, fast decay", 0.08, 0.25, 32, _LONGEST),
    Recipe("quarter margins, slow decay", 0.015, 0.25, 32, _LONGEST),
    Recipe("least margins", 0.03, 0.125, 32, _LONGEST),
    Recipe("least margins, fast decay", 0.08, 0.125, 32, _LONGEST),
    Recipe("least margins, slow decay", 0.015, 0.125, 32, _LONGEST),
    Recipe("least margins again", 0.03, 0.125, 32, _LONGEST),
)
# A loop that survives by going round an angle must let h rise on the way, and has little to spare.
_CIRCLING = Recipe("circling", 0.1, 0.4, 16)
_ATTEMPTS_WITH_ANGLES = tuple(a for recipe in ATTEMPTS[::2] for a in (_CIRCLING, recipe))


class Size(NamedTuple):
    """A proof's cells multiply with each state, so smoothness is worth more in a larger system."""

    width: int
    regulariser: float
    bound_weight: float
    proofs_are_cheap: bool
    growth_margin: float = 0.0  # where they are, margins shrink to this for the sake of volume


_SIZES = {  # by the least number of states
    1: Size(16, 1e-6, 0.0, True, growth_margin=0.01),
    3: Size(16, 1e-6, 0.0, True, growth_margin=0.02),
    4: Size(32, 2e-5, 3e-3, False),
    5: Size(32, 4e-5, 1e-2, False),
}


class Growth(NamedTuple):
    schedule: Schedule = Schedule(3000, 2e-3, 0.85, 5e-4)  # gentle: the start is certified
    least_width: int = 32  # the largest set has corners that 16 units round off
    alpha: float = 0.05
    decay_margin: float = 0.15  # of the growth margin


class Paper(NamedTuple):
    """As Mulagaleti and Del Prete train."""

    objective: Objective = Objective(
        safe_weight=1.0,
        safe_margin=0.0,
        alpha=0.01,
        escape=np.inf,
        regulariser=0.0,
        paper_regulariser=0.00025,
    )
    schedule: Schedule = Schedule(6000, 1e-2, 0.85, 3e-4)
    polish: int = 200
    width: int = 10
    samples: int = 20_000


GROWTH, PAPER = Growth(), Paper()
_DEFAULT = Objective()
_STEERING_WEIGHT = 0.1  # enough to use the whole input range, too little to bend the set
_SMOOTHING = 1.5  # of the regularisers and the decay margin, for each proof that was too long
_MOST_MARGIN_GAIN = 2.0  # a wider decay margin than this cannot be trained
_BRISK_STEP = 0.04  # of the box's half-width: the step that the margins are meant for
_SLOWEST_PACE = 1e-3  # below this, margins drown in float32

_STALL_ROUNDS = 3  # that must halve the failures
_FEW_FAILURES = 2e-3  # a share that more rounds usually remove
_PATIENT_ROUNDS, _MORE_PER_ATTEMPT, _MOST_ROUNDS = 8, 2, 20


class Round(NamedTuple):
    objective: Objective
    steps: int
    rate: float
    polish: int
    width: int


def size_of(model: Model) -> Size:
    return _SIZES[max(least for least in _SIZES if least <= len(model.states))]


def recipe_of(model: Model, stage: Stage) -> Recipe:
    return (_ATTEMPTS_WITH_ANGLES if model.periodic else ATTEMPTS)[stage.attempt]


def stalled(stage: Stage) -> bool:
    """The latest rounds have not halved the failures, and they are not few."""
    recent, earlier = stage.shares[-_STALL_ROUNDS:], stage.shares[:-_STALL_ROUNDS]
    if not earlier:
        return False
    rounds, allowed = len(stage.shares), _PATIENT_ROUNDS + _MORE_PER_ATTEMPT * stage.attempt
    patient = min(recent) < _FEW_FAILURES and rounds < allowed
    return not patient and (min(recent) > 0.5 * min(earlier) or rounds > _MOST_ROUNDS)


def pace(model: Model, states: np.ndarray) -> float:
    """1 if a step moves a typical state briskly, and less for a slower one."""
    rng = np.random.default_rng(0)
    u, w = (box.sample(rng, len(states)) for box in (model.inputs, model.noise))
    moves = np.abs(model.next_states(states, u, w) - states) / model.states.half
    moves = np.nan_to_num(moves, nan=1.0).max(1)
    return float(np.clip(np.median(moves) / _BRISK_STEP, _SLOWEST_PACE, 1.0))


def paper_round(settings: Settings, stage: Stage) -> Round:
    return Round(
        PAPER.objective._replace(margin=settings.delta, volume_weight=stage.volume_weight),
        settings.steps or PAPER.schedule.steps,
        PAPER.schedule.rate_in(stage.round),
        PAPER.polish if settings.polish is None else settings.polish,
        settings.width or PAPER.width,
    )


def default_round(
    settings: Settings, stage: Stage, model: Model, pace: float, alpha: float
) -> Round:
    """`alpha` is the highest decay rate that the coming proof accepts."""
    recipe = recipe_of(model, stage)
    size, smoothing = size_of(model), _SMOOTHING**stage.costly_proofs
    margin = _DEFAULT.margin * pace * recipe.relief * min(smoothing, _MOST_MARGIN_GAIN)
    objective = Objective(
        decay_weight=_DEFAULT.decay_weight / pace,
        safe_margin=_DEFAULT.safe_margin * recipe.relief,
        unsafe_margin=_DEFAULT.unsafe_margin * recipe.relief,
        alpha=min(recipe.alpha * pace, alpha),
        margin=margin,
        escape=_DEFAULT.escape * recipe.relief,
        regulariser=size.regulariser * recipe.relief * smoothing,
        steering_weight=_STEERING_WEIGHT / pace,
        bound_weight=size.bound_weight * recipe.relief * smoothing,
        volume_weight=stage.volume_weight,
    )
    schedule, width = recipe.schedule, size.width + recipe.extra_width
    if stage.volume_weight:
        schedule, width = GROWTH.schedule, max(width, GROWTH.least_width)
    if stage.volume_weight and size.proofs_are_cheap:
        objective = objective._replace(
            alpha=min(GROWTH.alpha * pace, alpha),
            margin=min(GROWTH.decay_margin * size.growth_margin * pace, margin),
            unsafe_margin=size.growth_margin,
            escape=size.growth_margin,
            regulariser=0.0,
        )
    steps, rate = settings.steps or schedule.steps, schedule.rate_in(stage.round)
    return Round(objective, steps, rate, settings.polish or 0, settings.width or width)
