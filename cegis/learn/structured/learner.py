"""What the learners of an ellipsoid and of a polytope share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.candidate.claims import CLAIMS, Claim, violations
from cegis.language.document import Source
from cegis.learn.points import with_failures
from cegis.learn.progress import Findings, Knowledge, Stage, Trained, Unsuited
from cegis.learn.structured.plant import Plant, scaled, unscaled
from cegis.settings import Settings
from cegis.system.model import Model

Arrays = TypeVar("Arrays", bound=tuple)

_RECALLED = 32  # of the latest failures
_FAR_OFF = 0.5  # a miss that more rounds do not mend
_MOST_FAILED_ROUNDS, _MOST_FAILED_PROOFS = 3, 3


@dataclass(frozen=True, eq=False)
class StructuredLearner(ABC):
    """A round is a pure function of its arguments. `pause` is called often, and may raise."""

    plant: Plant
    settings: Settings
    cost: np.ndarray
    level: float
    pause: Callable[[], None]

    @property
    def model(self) -> Model:
        return self.plant.model

    @abstractmethod
    def train(
        self, knowledge: Knowledge, stage: Stage, rng: np.random.Generator, holds_safe: bool
    ) -> Trained:
        """Without `holds_safe`, the set need not hold the safe set."""

    def round(
        self, knowledge: Knowledge, stage: Stage, iteration: int, holds_safe: bool = True
    ) -> Trained:
        """Raises `Unsuited` if this family has nothing to offer."""
        rng = np.random.default_rng([self.settings.seed, iteration])
        self.plant.require_convexity()
        try:
            with np.errstate(all="ignore"):
                trained = self.train(knowledge, stage, rng, holds_safe)
        except np.linalg.LinAlgError:
            raise Unsuited("its set collapsed") from None
        points = with_failures(knowledge.training_set, trained.findings.failing, self.model)
        known = replace(knowledge, training_set=points, structure=trained.candidate.to_document())
        return trained._replace(knowledge=known)

    def stalled(self, stage: Stage) -> bool:
        misses = [share for share in stage.shares if share > 0]
        hopeless = len(misses) >= _MOST_FAILED_ROUNDS or max(misses, default=0) > _FAR_OFF
        return hopeless or stage.failed_proofs >= _MOST_FAILED_PROOFS

    def earlier(self, knowledge: Knowledge) -> Candidate | None:
        document = knowledge.structure
        return parse_candidate(document, self.model, Source("checkpoint")) if document else None

    def recalled(self, knowledge: Knowledge, term: str) -> np.ndarray:
        domain = self.model.domain
        return scaled(
            domain, knowledge.training_set.get(term, np.zeros((0, len(domain))))[-_RECALLED:]
        )

    def require_finite(self, arrays: Arrays) -> Arrays:
        if not all(np.isfinite(array).all() for array in arrays):
            raise Unsuited("its training diverged")
        return arrays

    def findings(self, candidate: Candidate, x: np.ndarray, w: np.ndarray, miss: float) -> Findings:
        """At rows of scaled states, with the rows of w in turn. `miss` says how far off it is."""
        model, failing = self.model, {}
        points = np.hstack([x, w[np.arange(len(x)) % len(w)]])
        points = model.domain.clip(unscaled(model.domain, points))
        claim = Claim(self.level, self.settings.alpha_bar)
        for name, excess in zip(CLAIMS, violations(model, candidate, claim, points.T), strict=True):
            worst = np.argsort(-excess, kind="stable")[: (excess > 0).sum()]
            if len(worst):
                failing[name] = np.column_stack([excess, points])[worst]
        return Findings(failing, max(float(miss), 1e-9) if failing else 0.0, 0.0)
