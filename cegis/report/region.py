"""Which states a picture or a table counts as in the set. In NumPy, so nothing is compiled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.candidate.rest import Rest
from cegis.certificate import Certificate
from cegis.system.model import Model
from cegis.system.sets import find_members
from cegis.tubes.batches import NEVER, arrivals, simulated_arrivals
from cegis.tubes.tube import Recovery

_SETTLING = 200  # steps


@dataclass(frozen=True, eq=False)
class Region:
    """The set of a certificate or of a candidate. Methods take a column for each state.

    Live parameters are at the middle of their ranges, and there are no obstacles.
    """

    model: Model
    candidate: Candidate
    level: float
    backup: Backup | None = None
    is_proven: bool = False  # so it holds the safe set

    def __post_init__(self) -> None:
        vars(self)["model"] = self.model.at(self.model.live.middle)

    @staticmethod
    def of(certificate: Certificate) -> "Region":
        parts = certificate.problem.model, certificate.candidate, certificate.claim.level
        return Region(*parts, certificate.backup, True)

    @property
    def resting(self) -> Rest | None:
        """If home is placed wherever the plant comes to rest."""
        return self.backup.rest if self.backup else None

    @cached_property
    def driven(self) -> Candidate:
        """With the controller that acts on the whole set."""
        own = self.backup.controller(self.candidate) if self.backup else self.candidate.controller
        return replace(self.candidate, controller=own)

    def allowed(self, x: np.ndarray) -> np.ndarray:
        return (self.model.margin("hazard", x.T) > 0) & (self.model.margin("assume", x.T) <= 0)

    def heights(self, x: np.ndarray) -> np.ndarray:
        """At most the level in home, which without a backup is the whole set. Of a home that is
        placed at run time they say only whether a state is slow enough."""
        heights = (self.resting.braking if self.resting else self.candidate).height(np, x)
        unassumed = self.model.margin("assume", x.T) > 0
        return np.where(unassumed, self.level + np.abs(heights - self.level) + 1e-9, heights)

    def contains(self, x: np.ndarray, by_tubes: bool = True) -> np.ndarray:
        """As `Certificate.contains`. Without tubes, a calm trajectory stands in for each."""
        inside = (self.heights(x) <= self.level) & (self.resting is None)
        if self.backup is None:
            return inside
        if self.is_proven:
            inside |= self.model.margin("safe", x.T) <= 0
        recovery = Recovery(self.model, self.candidate, self.level, self.backup)
        kept = ~inside & self.allowed(x)
        if kept.any():
            kept[kept] = simulated_arrivals(recovery, x[:, kept]) != NEVER
        if by_tubes and kept.any():
            kept[kept] = arrivals(recovery, x[:, kept], x[:, kept]) != NEVER
        return inside | kept

    @cached_property
    def _start(self) -> np.ndarray:
        return (self.resting.centre if self.resting else self._deep_state())[:, None]

    @cached_property
    def equilibrium(self) -> np.ndarray | None:
        """Where the calm closed loop settles from a state deep in the set, if it does."""
        model, x = self.model, self._start
        for _ in range(_SETTLING * bool(self.heights(x)[0] <= self.level)):
            before = x
            x = self.driven.successor(np, model, np.vstack([x, model.noise.middle[:, None]]))
            if (np.abs(x - before)[:, 0] <= 1e-5 * model.states.half).all():
                return x[:, 0]
        return None

    @cached_property
    def rest(self) -> np.ndarray:
        """The equilibrium, or else that deep state; in short numbers if those are in the set."""
        box, x = (
            self.model.states,
            self._start[:, 0] if self.equilibrium is None else self.equilibrium,
        )
        unit = 10 ** np.floor(np.log10(box.half / 50))
        choices = box.clip(np.round(x / unit) * unit) + 0.0, x
        inside = (y for y in choices if self.contains(y[:, None], by_tubes=False)[0])
        return next(inside, self._start[:, 0])

    def _deep_state(self) -> np.ndarray:
        model, box, rng = self.model, self.model.states, np.random.default_rng(0)
        middle = box.middle[:, None]
        if self.heights(middle)[0] <= self.level or model.margin("safe", middle.T)[0] <= 0:
            return box.middle
        members = find_members(lambda points: model.margin("safe", points), box, rng)
        if not len(members):
            members = find_members(lambda points: self.heights(points.T) - self.level, box, rng)
        return members[self.heights(members.T).argmin()] if len(members) else box.middle
