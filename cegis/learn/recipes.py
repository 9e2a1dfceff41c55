"""The training presets: what a round does, given how far the loop has come."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cegis.learn.loss import Objective
from cegis.problem.model import Model
from cegis.settings import Settings

PAPER_SAMPLES = 20_000


@dataclass
class Stage:
    """How far the loop has come. It is stored in checkpoints."""

    attempt: int = 0  # starts from fresh weights so far
    round: int = 0  # of this attempt, or of growth
    warm: bool = False  # the weights were given or are certified, so no warm start is due
    shares: list[float] = field(default_factory=list)  # of failing probes, in each round
    costly_proofs: int = 0  # that ran out of cells
    failed_proofs: int = 0
    pressure: float = 0.0  # the volume term's weight; positive while the set is grown

    @property
    def stalled(self) -> bool:
        """Three rounds have not halved the failures, and they are not few."""
        recent, earlier = self.shares[-3:], self.shares[:-3]
        if not earlier:
            return False
        patient = min(recent) < 2e-3 and len(self.shares) < 8 + 2 * self.attempt
        return not patient and (min(recent) > 0.5 * min(earlier) or len(self.shares) > 20)


class Round(NamedTuple):
    objective: Objective
    steps: int
    rate: float
    polish: int
    width: int


def pace(model: Model, states: np.ndarray) -> float:
    """1 if a step moves a typical state by 4% of the box's half-width or more, less if slower."""
    rng = np.random.default_rng(0)
    u, w = (box.sample(rng, len(states)) for box in (model.inputs, model.disturbances))
    moves = np.abs(model.next_states(states, u, w) - states) / model.states.half
    moves = np.nan_to_num(moves, nan=1.0).max(1)
    return float(np.clip(np.median(moves) / 0.04, 1e-3, 1.0))


def paper_round(settings: Settings) -> Round:
    objective = Objective(
        safe_weight=1.0,
        safe_margin=0.0,
        alpha=0.01,
        margin=settings.delta,
        escape=np.inf,
        regulariser=0.0,
        paper_regulariser=0.00025,
    )
    polish = 200 if settings.polish is None else settings.polish
    return Round(objective, settings.steps or 6000, 1e-2, polish, settings.width or 10)


def default_round(
    settings: Settings, stage: Stage, states: int, pace: float, alpha: float
) -> Round:
    """`alpha` is the highest decay rate that the coming proof accepts."""
    # Later attempts ask for less, in case the safe set lies close to what can be kept at all.
    relief = 0.5 ** min(stage.attempt // 2, 3)
    smoothing = 1.5**stage.costly_proofs
    margin = 0.01 * pace * relief * min(smoothing, 2.0)
    objective = Objective(
        decay_weight=10.0 / pace,
        safe_margin=0.03 * relief,
        unsafe_margin=0.1 * relief,
        alpha=min((0.03, 0.08, 0.015)[stage.attempt % 3] * pace, alpha),
        margin=margin,
        escape=0.05 * relief,
        regulariser=(1e-6 if states < 4 else 2e-5 if states == 4 else 4e-5) * relief * smoothing,
        steering_weight=0.1 / pace,
        bound_weight=(0.0 if states < 4 else 3e-3 if states == 4 else 1e-2) * relief * smoothing,
    )
    width = (16 if states < 4 else 32) + 16 * min(stage.attempt // 2, 2)
    steps, rate = 2000 + 1000 * min(stage.attempt // 2, 2), max(5e-3 * 0.7**stage.round, 1e-3)
    if stage.pressure:
        objective = objective._replace(volume_weight=stage.pressure)
        steps, rate, width = 3000, max(2e-3 * 0.85**stage.round, 5e-4), max(width, 32)
        if states < 4:  # proofs are cheap here, so margins and smoothness give way to volume
            slim = 0.01 if states < 3 else 0.02
            objective = objective._replace(
                alpha=min(0.05 * pace, alpha),
                margin=min(0.15 * slim * pace, margin),
                unsafe_margin=slim,
                escape=slim,
                regulariser=0.0,
            )
    return Round(
        objective, settings.steps or steps, rate, settings.polish or 0, settings.width or width
    )
