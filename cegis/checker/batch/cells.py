"""`Cell` for a batch of cells. An answer is True only for the cells on which it is proven."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from ..cases import every_case
from ..certificate import Certificate
from ..claims import CLAIMS, statement
from ..closed_loop import ClosedLoop
from ..graph import COMPARISONS, Condition
from ..steering import MOST_LAG
from ..taylor import Shares
from .controller import projection
from .models import Batch, Space
from .tables import Array

HUGE = 1e100  # a remainder that says nothing
Answers = tuple[Array, Array]  # certainly true, and certainly false


def truth(condition: Condition, compare: Callable[[int], Answers], count: int) -> Answers:
    operation, parts = condition
    if operation in COMPARISONS:
        return compare(parts[0])
    answers = np.array([truth(part, compare, count) for part in parts], bool).reshape(-1, 2, count)
    true, false = answers[:, 0], answers[:, 1]
    if operation == "not":
        return false[0], true[0]
    return (true.all(0), false.any(0)) if operation == "and" else (true.any(0), false.all(0))


def _sign(model: Batch, constraint: Batch) -> Answers:
    """Where it is below 0, and where above, at the points with `constraint <= 0`."""
    clear = np.abs(model.centre) > (model.reach + model.tail) * (1 + 1e-9)
    if clear.all():
        return model.centre < 0, model.centre > 0
    return model.upper_where(constraint) < 0, (-model).upper_where(constraint) < 0


def along_axes(middle: np.ndarray, radius: np.ndarray, space: Space) -> list[Batch]:
    units = np.eye(space.axes)[..., None]
    return [
        Batch.of(m, unit * r, 0, 0.0, space)
        for m, r, unit in zip(middle, radius, units, strict=False)
    ]


class Cells(ClosedLoop[Batch, np.ndarray]):
    """Only `open_claims` bears on a verdict. `scores`, `suspect` and `is_blank` steer."""

    lag, follows_the_flow = MOST_LAG, True
    needed: np.ndarray  # the cells on which the claim at hand is open

    def __init__(self, certificate: Certificate, middle: np.ndarray, radius: np.ndarray) -> None:
        self.system, self.sides = certificate.system, len(middle)
        super().__init__(certificate, self.enclosures(middle, radius))
        self.scores = np.zeros_like(middle)
        self.suspect = np.zeros(middle.shape[1])  # above 0 where the centre seems to fail
        self.is_blank, self.kept = np.zeros(middle.shape[1], bool), np.arange(middle.shape[1])

    def enclosures(self, middle: np.ndarray, radius: np.ndarray) -> list[Batch]:
        return along_axes(middle, radius, Space(self.sides + len(self.system.inputs.ends)))

    def open_claims(self, wanted: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """For each claim, the cells on which it is wanted and not proven."""
        outside = ((-self.excess).upper() < 0) | self._is_false("assume", self.variables)
        rest = {c: x & ~(outside & (CLAIMS[c].about != "box")) for c, x in wanted.items()}
        of_steps = [claim for claim in rest if CLAIMS[claim].about == "step"]
        for claim in rest:
            if claim not in of_steps:
                rest[claim] = self._left_open(claim, rest[claim])
        self.note_remainder(self.shares)
        # A step is dear, so it is bounded only on the cells that need it.
        if len(cells := np.flatnonzero(np.any([rest[claim] for claim in of_steps], 0))):
            scores, suspect = self.scores, self.suspect
            self._narrow_to(cells)
            for claim, left in self._in_every_case({c: rest[c][cells] for c in of_steps}).items():
                rest[claim][cells] = left
            scores[:, cells], suspect[cells] = self.scores, self.suspect
            self.scores, self.suspect = scores, suspect
        return rest

    def _in_every_case(self, wanted: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The cells on which each claim about a step fails in some case."""
        before, left = dict(vars(self)), {claim: np.zeros_like(x) for claim, x in wanted.items()}
        for case in every_case():
            steering = {"scores": self.scores, "suspect": self.suspect}
            vars(self).clear()  # all that the last case has cached
            vars(self).update(before | steering)
            with case.followed():
                _ = self.held
            for claim in left:
                left[claim] |= self._left_open(claim, wanted[claim] & ~left[claim])
            is_closing = np.any([wanted[claim] & ~left[claim] for claim in left], 0)
            case.used = int(np.max(case.used * is_closing))
        return left

    def _left_open(self, claim: str, needed: np.ndarray) -> np.ndarray:
        self.needed = needed
        return needed & ~self.proves(claim) if needed.any() else needed

    def proves(self, claim: str) -> np.ndarray:
        return statement(claim)(self)

    def _narrow_to(self, cells: np.ndarray) -> None:
        self.kept = self.kept[cells]
        self.variables = [x.take(cells) for x in self.variables]
        self.height, self.excess = self.height.take(cells), self.excess.take(cells)
        self.scores, self.suspect = self.scores[:, cells], self.suspect[cells]

    def inputs(self) -> list[Batch]:
        if not self.cost:
            return []
        project = projection(self.certificate.controller)
        assert project, "the search gives such an input set to Arb"
        return self.actuated(project(self.cost))

    def is_at_most_zero_or(self, goal: Batch, otherwise: Callable[[], np.ndarray]) -> np.ndarray:
        holds = goal.upper() <= 0
        self.needed = self.needed & ~holds
        return holds | otherwise()

    def avoids(self, name: str, constraint: Batch) -> np.ndarray:
        return self._avoids(name, self._compared(name, self.variables), constraint)

    def step_avoids(self, name: str) -> np.ndarray:
        known = self._step if name == "between" else self._compared(name, self.held)
        return self._is_defined & self._avoids(name, known, self.excess)

    def step_meets(self, goals: Callable[[list[Batch]], Iterable[Batch]]) -> np.ndarray:
        proven = np.all([self.needed, *map(self._holds_on_s, goals(self.image))], 0)
        return self._is_defined & (proven | self._ends_unassumed)

    def is_plainly_inside(self, beyond: Batch, side: int, axis: int) -> bool:
        return bool((beyond.centre + beyond.reach + beyond.tail + 1e-9 * beyond.size <= 0).all())

    def note_remainder(self, shares: Shares) -> None:
        self.scores += shares[: self.sides]

    def _holds_on_s(self, goal: Batch) -> np.ndarray:
        holds, needed = goal.upper_where(self.excess) <= 0, self.needed
        self._score(goal, needed & ~holds)
        self.is_blank[self.kept] |= needed & ~holds & ~(goal.error < HUGE)
        fails = needed & (self.excess.centre + self.excess.error <= 0) & ~self._ends_unassumed
        self.suspect = np.fmax(self.suspect, np.where(fails, goal.centre, 0))
        return holds

    def _score(self, goal: Batch, unproven: np.ndarray) -> None:
        """How much halving each side may help. The weights are empirical."""
        slopes, both = np.abs(goal.linear), np.abs(goal.quadratic + goal.quadratic.swapaxes(0, 1))
        scores = slopes[: self.sides] / 10 + both[: self.sides, : self.sides].sum(1) / 4
        for slope, cost in zip(slopes[self.sides :], vars(self).get("cost", ()), strict=False):
            shares = np.abs(cost.linear[: self.sides])
            scores += slope * shares / (shares.sum(0) + 1e-300)
        self.scores += np.where(unproven, scores, 0)

    def _compared(self, name: str, variables: Sequence[Batch]) -> dict[int, Batch]:
        return self._evaluated(
            self.system.sets[name].nodes(), variables, self.system.set_nodes[name]
        )

    def _evaluated(
        self, outputs: list[int], variables: Sequence[Batch], nodes: Sequence[int] = ()
    ) -> dict[int, Batch]:
        graph = self.system.graph
        models = self.excess.of_graph(graph, nodes or graph.needed_by(outputs), outputs, variables)
        return dict(zip(outputs, models, strict=True))

    def _is_false(self, name: str, variables: Sequence[Batch]) -> np.ndarray:
        ends = {node: model.ends() for node, model in self._compared(name, variables).items()}
        count = len(self.excess.centre)
        return truth(self.system.sets[name], lambda n: (ends[n][1] < 0, ends[n][0] > 0), count)[1]

    def _avoids(self, name: str, known: Mapping[int, Batch], constraint: Batch) -> np.ndarray:
        condition, needed, count = self.system.sets[name], self.needed, len(self.needed)
        models = {node: known[node] for node in condition.nodes()}
        answers = {node: _sign(model, constraint) for node, model in models.items()}
        avoids = truth(condition, answers.__getitem__, count)[1]
        for node, (true, false) in answers.items():
            self._score(models[node], needed & ~avoids & ~true & ~false)
        at_centre = truth(condition, lambda n: (models[n].centre < 0, models[n].centre > 0), count)[
            0
        ]
        self.suspect = np.fmax(self.suspect, np.where(needed & at_centre, -constraint.centre, 0))
        return avoids

    @cached_property
    def _is_defined(self) -> np.ndarray:
        return np.isfinite(sum(model.error for model in (*self.image, *(self.cost or ()))))

    @cached_property
    def _ends_unassumed(self) -> np.ndarray:
        if not self.system.assumes:
            return np.zeros(len(self.excess.centre), bool)
        return self._is_false("assume", self.system.wrapping(self.image) or ())

    @cached_property
    def _step(self) -> dict[int, Batch]:
        """The next state, and what `between` compares."""
        between = self.system.sets.get("between")
        wanted = [*self.arrival, *(between.nodes() if between and self.follows_the_flow else ())]
        return self._evaluated(wanted, self.held)

    @cached_property
    def image(self) -> list[Batch]:
        return [self._step[node] for node in self.arrival]
