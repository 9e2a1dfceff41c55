"""The families of barriers, and the order in which a problem tries them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.learn.families import Convex, Family, Networks, NetworksOnStructure, Regulator
from cegis.learn.learner import Learner
from cegis.learn.structured.ellipsoid import EllipsoidLearner
from cegis.learn.structured.learner import StructuredLearner
from cegis.learn.structured.plant import Plant
from cegis.learn.structured.polytope import PolytopeLearner
from cegis.learn.structured.regulator import RegulatorLearner
from cegis.settings import Settings
from cegis.system.model import Model

_CONVEX: dict[str, type[StructuredLearner]] = {
    "quadratic": EllipsoidLearner,
    "planes": PolytopeLearner,
}
HYBRID, _REGULATOR = "quadratic+network", "regulator"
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
    def families(self) -> list[Family]:
        return list(map(self.family, self._names()))

    def _names(self) -> list[str]:
        """Cheapest first. Where planes suit, their set is larger, by far in many dimensions."""
        if (chosen := self.settings.family) != "auto":
            return ["quadratic", HYBRID] if chosen == HYBRID else [chosen]
        large = len(self.model.states) > NETWORK_REACH
        if (large or self._plant.is_linear) and self.model.unsafe.is_piecewise_linear:
            return ["planes", "quadratic", "network"]
        # Planes can lie along a relay's switching surface, which an ellipsoid must leave room for.
        planes = (
            any(self._plant.gaps)
            or self._plant.is_linear
            or len(self.model.states) > _QUICK_NETWORK
        )
        return ["quadratic", *["planes"] * planes, "network"]

    def family(self, name: str) -> Family:
        parts = name, self.model, self.settings
        if name in _CONVEX:
            return Convex(
                *parts, _CONVEX[name](self._plant, self.settings, self.cost, self.level, self.pause)
            )
        return (NetworksOnStructure if name == HYBRID else Networks)(*parts, lambda: self.neural)

    def holds(self, name: str) -> bool:
        return any(family.name == name for family in self.families)

    def after(self, name: str) -> Family | None:
        names = [family.name for family in self.families]
        return next(iter(self.families[names.index(name) + 1 if name in names else 0 :]), None)

    def training(self, candidate: Candidate) -> str:
        """The family that can train a given candidate further."""
        kind = candidate.barrier.kind
        return kind if candidate.is_neural or (kind in _CONVEX and self.holds(kind)) else HYBRID

    @cached_property
    def neural(self) -> Learner:
        return Learner(self.model, self.settings, self.cost, self.level, self.pause)

    @cached_property
    def _plant(self) -> Plant:
        return Plant(self.model)


@dataclass(frozen=True, eq=False)
class HomePortfolio(Portfolio):
    """For a home that need not hold the safe set."""

    whole: Model
    starts: Callable[[], tuple[np.ndarray, np.ndarray]]
    is_last_resort: bool  # else the other families have had their turn, or will have it

    def _names(self) -> list[str]:
        if not self.is_last_resort:
            return [_REGULATOR]
        return [_REGULATOR] * (self.settings.family in ("auto", "quadratic")) + super()._names()

    def family(self, name: str) -> Family:
        return self._regulator if name == _REGULATOR else super().family(name)

    @cached_property
    def _regulator(self) -> Family:
        parts = self._plant, self.settings, self.cost, self.level, self.pause
        return Regulator(
            _REGULATOR,
            self.model,
            self.settings,
            RegulatorLearner(*parts, self.whole, self.starts()),
        )
