"""The families of barriers, and the order in which a problem tries them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.learn.learner import Learner
from cegis.learn.structured.ellipsoid import EllipsoidLearner
from cegis.learn.structured.learner import StructuredLearner
from cegis.learn.structured.plant import Plant
from cegis.learn.structured.polytope import PolytopeLearner
from cegis.settings import Settings
from cegis.system.model import Model

STRUCTURED: dict[str, type[StructuredLearner]] = {
    "quadratic": EllipsoidLearner,
    "planes": PolytopeLearner,
}
HYBRID = "quadratic+network"
_QUICK_NETWORK = 4  # states up to which a network is likelier to succeed than planes are
NETWORK_REACH = 6  # states beyond which a network's proof is too long to grow a set with


@dataclass(frozen=True, eq=False)
class Portfolio:
    model: Model
    settings: Settings
    cost: np.ndarray
    level: float
    pause: Callable[[], None]

    @cached_property
    def families(self) -> list[str]:
        """Cheapest first. Where planes suit, their set is larger, by far in many dimensions."""
        if (chosen := self.settings.family) != "auto":
            return ["quadratic", HYBRID] if chosen == HYBRID else [chosen]
        large = len(self.model.states) > NETWORK_REACH
        if (large or self._plant.is_linear) and self.model.unsafe.is_piecewise_linear:
            return ["planes", "quadratic", "network"]
        planes = self._plant.is_linear or len(self.model.states) > _QUICK_NETWORK
        return ["quadratic", *["planes"] * planes, "network"]

    def after(self, family: str) -> str | None:
        families = self.families
        later = families[families.index(family) + 1 :] if family in families else families
        return later[0] if later else None

    def structured(self, family: str) -> StructuredLearner:
        return STRUCTURED[family](self._plant, self.settings, self.cost, self.level, self.pause)

    @cached_property
    def neural(self) -> Learner:
        return Learner(self.model, self.settings, self.cost, self.level, self.pause)

    @cached_property
    def _plant(self) -> Plant:
        return Plant(self.model)
