"""The families of barriers. Each proposes candidates, and says when to give up on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from cegis.learn import recipes
from cegis.learn.learner import Learner
from cegis.learn.progress import Knowledge, Stage, Trained
from cegis.learn.structured.learner import StructuredLearner
from cegis.settings import Settings
from cegis.system.model import Model

# A longer proof costs more than training a friendlier candidate.
_CELLS, _CELLS_PER_AXIS, _PER_COSTLY_PROOF = 4000, 4, 3
_FIXED_CELLS = 8  # training cannot make a given controller smoother
_STRUCTURED_CELLS = 20_000  # few enough for the second prover too
_CHEAP_AXES = 6  # beyond these, a cell costs about the cube of their number


@dataclass(frozen=True, eq=False)
class Family(ABC):
    name: str
    model: Model
    settings: Settings

    # A convex set from control theory. Its rounds are quick, and run in the coordinator.
    is_convex: ClassVar[bool] = False

    @property
    def extends_structure(self) -> bool:
        """Whether it trains on top of the candidate of the family before it."""
        return False

    @abstractmethod
    def round(self, knowledge: Knowledge, stage: Stage, iteration: int) -> Trained:
        """A pure function of its arguments. Raises `Unsuited` if it has nothing to offer."""

    @abstractmethod
    def stalled(self, stage: Stage) -> bool: ...

    def attempts(self) -> int:
        """How often it starts from fresh weights."""
        return 1

    @abstractmethod
    def cell_budget(self, stage: Stage, has_fixed_controller: bool) -> int: ...

    @abstractmethod
    def growth_patience(self, has_gained: bool) -> int:
        """Rounds of growth without a noticeable gain, after which it ends."""

    def recipe(self, stage: Stage) -> str:
        """How this attempt differs from the family's others, in words."""
        return ""


@dataclass(frozen=True, eq=False)
class Convex(Family):
    learner: StructuredLearner

    is_convex = True

    def round(self, knowledge: Knowledge, stage: Stage, iteration: int) -> Trained:
        return self.learner.round(knowledge, stage, iteration)

    def stalled(self, stage: Stage) -> bool:
        return self.learner.stalled(stage)

    def cell_budget(self, stage: Stage, has_fixed_controller: bool) -> int:
        cells = int(_STRUCTURED_CELLS * min(_CHEAP_AXES / len(self.model.cell_domain), 1) ** 3)
        return cells * _PER_COSTLY_PROOF**stage.costly_proofs

    def growth_patience(self, has_gained: bool) -> int:
        return 4


class Regulator(Convex):
    def cell_budget(self, stage: Stage, has_fixed_controller: bool) -> int:
        """Shrinking costs less than a long proof does."""
        return super().cell_budget(Stage(), has_fixed_controller) // 8


@dataclass(frozen=True, eq=False)
class Networks(Family):
    learner: Callable[[], Learner]  # which takes a while to build

    def round(self, knowledge: Knowledge, stage: Stage, iteration: int) -> Trained:
        return self.learner().round(knowledge, stage, iteration)

    def stalled(self, stage: Stage) -> bool:
        return recipes.stalled(stage) and self.settings.recipe == "default"

    def attempts(self) -> int:
        return len(recipes.ATTEMPTS)

    def cell_budget(self, stage: Stage, has_fixed_controller: bool) -> int:
        cells = _CELLS * _CELLS_PER_AXIS ** len(self.model.cell_domain)
        cells *= _FIXED_CELLS if has_fixed_controller else 1
        return cells * _PER_COSTLY_PROOF**stage.costly_proofs

    def growth_patience(self, has_gained: bool) -> int:
        """The first gain takes longest: the set overshoots, and then settles."""
        return 15 if has_gained else 30

    def recipe(self, stage: Stage) -> str:
        is_default = self.settings.recipe == "default"
        name = recipes.recipe_of(self.model, stage).name if is_default else "paper"
        return f"start {stage.attempt + 1}, {name}"


class NetworksOnStructure(Networks):
    @property
    def extends_structure(self) -> bool:
        return True

    def attempts(self) -> int:
        return 1
