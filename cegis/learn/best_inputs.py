"""For a given barrier: how well inputs keep it, and the states where they do worst. In floats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import UNDEFINED, Claim, Points
from cegis.candidate.protocols import Barrier
from cegis.support.types import ArrayModule, Document, Tensor
from cegis.system import sets
from cegis.system.closed_loop import ClosedLoop
from cegis.system.dynamics import Step
from cegis.system.inputs import Projection
from cegis.system.model import Model

_CORNERS, _GUESSES, _REFINEMENTS = 8, 8, 7  # of the noise; of the inputs
_CLIMBERS, _CLIMBS = 128, 24
_EDGE_STEPS = 40  # of bisection, so that a margin of 0 on the edge is seen as that


@dataclass(frozen=True, eq=False)
class _Asking:
    """A controller that asks for the given columns, whatever it sees."""

    kind: ClassVar[str] = "asking"
    is_periodic: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False
    wanted: Tensor
    cost: Tensor
    law: Projection

    def linear_term(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return -self.cost @ self.wanted

    def to_document(self) -> Document:
        raise NotImplementedError("it is never stored")


@dataclass(frozen=True, eq=False)
class _Under(Points):
    inputs: Tensor

    @cached_property
    def _step(self) -> Step[Tensor]:
        x, w, _ = self.model.loop_variables.split(self.points)
        return ClosedLoop(self.model, None).step(Floats(self.xp), x, w, u=self.inputs)


@dataclass(frozen=True, eq=False)
class Keeping:
    """States and inputs are columns, unless they are called rows."""

    model: Model
    barrier: Barrier
    claim: Claim
    cost: np.ndarray

    @cached_property
    def law(self) -> Projection:
        return self.model.input_set.projection(self.cost)

    def outside(self, rows: np.ndarray) -> np.ndarray:
        """At most 0 for the rows that are states of S."""
        above = Candidate(self.barrier, None).height(np, rows.T) - self.claim.level
        return np.nan_to_num(np.maximum(above, self.model.assumed(np, list(rows.T))), nan=1.0)

    @cached_property
    def members(self) -> np.ndarray:
        """Rows that are spread over S."""
        return sets.sample_set(self.outside, self.model.states, np.random.default_rng(0), 2048)

    @cached_property
    def depth(self) -> float:
        """Of h below the level. It makes a rise comparable with a share of the box."""
        heights = Candidate(self.barrier, None).height(np, self.members.T)
        return float(np.quantile(self.claim.level - heights, 0.9)) + 1e-100

    @cached_property
    def noises(self) -> np.ndarray:
        """Rows of disturbances and errors: their middle, and corners in opposite pairs."""
        box = self.model.noise
        if 2 ** len(box) <= 2 * _CORNERS:
            return np.vstack([box.middle, *(box.corners() if len(box) else ())])
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS, len(box)))
        return box.clip(box.middle + box.half * np.vstack([0 * signs[:1], signs, -signs]))

    @cached_property
    def gusts(self) -> np.ndarray:
        """The different rows of disturbances among them."""
        rows = dict.fromkeys(map(tuple, self.noises[:, : len(self.model.disturbances)]))
        return np.array(list(rows)).reshape(len(rows), len(self.model.disturbances))

    def states(self, rng: np.random.Generator) -> np.ndarray:
        """Of S, most of them on its edge."""
        box, members = self.model.states, self.members
        far = box.middle + 3 * box.half * rng.uniform(-1, 1, members.shape)
        edge = sets.bisect(self.outside, members, box.clip(far), _EDGE_STEPS)
        corners = sets.into_corners(self.outside, box, rng, members[:512])
        return np.vstack([members[:1536], edge, corners]).T

    def allowed(self, xp: ArrayModule, seen: Tensor, wanted: Tensor) -> Tensor:
        loop = ClosedLoop(self.model, _Asking(wanted, self.cost, self.law))
        return loop.control(Floats(xp), seen)

    def with_noises(self, xp: ArrayModule, x: Tensor, noises: np.ndarray | None = None) -> Tensor:
        """Every state with the first noise, then every state with the next."""
        noises = self.noises if noises is None else noises
        return xp.concatenate([xp.tile(x, (1, len(noises))), noises.T.repeat(x.shape[1], 1)])

    def excess(self, xp: ArrayModule, points: Tensor, inputs: Tensor) -> Tensor:
        """Above 0 where the step under these inputs breaks a claim."""
        at = _Under(xp, self.model, Candidate(self.barrier, None), self.claim, points, inputs)
        worst = xp.maximum(at.rise() / self.depth, at.beyond_box())
        if self.model.dynamics.is_continuous:
            worst = xp.maximum(worst, at.harm_between())
        worst = xp.where(worst < UNDEFINED, worst, UNDEFINED)
        is_excused = (self.model.assumed(xp, list(at.successor)) > 0) & (worst < UNDEFINED)
        return xp.where(is_excused, -1.0, worst)

    def under(self, candidate: Candidate, x: np.ndarray) -> np.ndarray:
        """Each state's excess under a controller, with its worst noise."""
        points, loop = self.with_noises(np, x), candidate.loop(self.model)
        state, _, errors = self.model.loop_variables.split(points)
        inputs = loop.control(Floats(np), loop.measured(Floats(np), state, errors))
        return self.excess(np, points, inputs).reshape(-1, x.shape[1]).max(0)

    def best(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's least excess that a search over the inputs finds, and that input."""
        box, count = self.model.inputs, x.shape[1]
        points = self.with_noises(np, x, self.gusts)
        least, chosen = np.full(count, np.inf), np.zeros((len(box), count))

        def attempt(wanted: np.ndarray) -> None:
            u = np.asarray(self.allowed(np, x, wanted + np.zeros(count)))
            found = self.excess(np, points, np.tile(u, len(self.gusts))).reshape(-1, count).max(0)
            chosen[:] = np.where(found < least, u, chosen)
            least[:] = np.minimum(least, found)

        guesses = box.sample(np.random.default_rng(0), _GUESSES * len(box))
        for guess in np.vstack([box.middle, box.corners()[:16], guesses]):
            attempt(guess[:, None])
        for length in 0.5 * 0.4 ** np.arange(_REFINEMENTS):
            for move in np.vstack([np.diag(box.half), -np.diag(box.half)]):
                attempt(chosen + length * move[:, None])
        return least, chosen

    def climbed(
        self, measure: Callable[[np.ndarray], np.ndarray], x: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """States of S where a measure peaks, by a random walk, and its values. Worst first."""
        box, values = self.model.states, measure(x)
        order = np.argsort(-values, kind="stable")
        starts = np.r_[
            order[: _CLIMBERS // 2], rng.choice(order[: len(order) // 4 + 1], _CLIMBERS // 2)
        ]
        rows, values = x.T[starts], values[starts]
        for length in np.geomspace(0.3, 1e-3, _CLIMBS):
            # A trial that leaves S comes back to its edge, from a state a little further in.
            inward = rows + length * (rng.choice(self.members, len(rows)) - rows)
            inward = np.where(self.outside(inward)[:, None] <= 0, inward, rows)
            trial = box.clip(rows + length * self.members.std(0) * rng.normal(size=rows.shape))
            trial = sets.bisect(self.outside, inward, trial, _EDGE_STEPS)
            found = measure(trial.T)
            rows, values = (
                np.where((found > values)[:, None], trial, rows),
                np.maximum(found, values),
            )
        order = np.argsort(-values, kind="stable")
        return rows[order].T, values[order]
