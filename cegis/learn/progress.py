"""What passes between the loop and a learner of any family."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.learn.points import TrainingSet
from cegis.learn.weights import Weights
from cegis.support.types import Document, Tensor


class Unsuited(Exception):
    """Why a family of barriers has nothing to offer for this problem."""


@dataclass(frozen=True)
class Stage:
    """How far the loop has come. It is stored in checkpoints."""

    attempt: int = 0  # starts from fresh weights so far
    round: int = 0  # of this attempt, or of growth
    warm: bool = False  # the weights were given or are certified, so no warm start is due
    shares: Sequence[float] = ()  # how much failed, in each round
    costly_proofs: int = 0  # that ran out of cells
    failed_proofs: int = 0
    volume_weight: float = 0.0  # positive while the set is grown
    family: str = "network"  # of the barrier

    def after_round(self, share: float) -> "Stage":
        return replace(self, round=self.round + 1, shares=(*self.shares, share))


@dataclass
class Knowledge:
    """All that a learner carries from one round to the next."""

    weights: Weights | None = None
    optimiser: list[Tensor] = field(default_factory=list)
    training_set: TrainingSet = field(default_factory=dict)
    # The latest structured candidate. Under `weights`, it is what the networks are added to.
    structure: Document | None = None


class Findings(NamedTuple):
    failing: dict[str, np.ndarray]  # by kind, rows of an excess and a point, worst first
    share: float  # of the starting points that fail
    margin: float  # the least that was seen


class Trained(NamedTuple):
    knowledge: Knowledge
    candidate: Candidate
    losses: dict[str, float]
    findings: Findings
