"""`Cell` for a batch of cells. A `proves_` method is True only where its claim holds."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from flint import arb

from ..certificate import Certificate
from ..claims import CLAIMS
from ..graph import COMPARISONS, Condition
from ..steering import MOST_LAG
from . import controller
from .models import Array, Batch, Space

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


class Cells:
    """Only `open_claims` bears on a verdict. `scores`, `suspect` and `is_blank` steer."""

    lag, follows_the_flow = MOST_LAG, True

    def __init__(self, certificate: Certificate, middle: np.ndarray, radius: np.ndarray) -> None:
        self.certificate, self.system = certificate, certificate.system
        self.states, self.sides = len(self.system.states.ends), len(middle)
        self.variables = self.enclosures(middle, radius)
        self.height, self.blame = certificate.barrier.over(self.variables[: self.states])
        self.excess = self.height.shift(-certificate.level)
        self.scores = np.zeros_like(middle)
        self.suspect = np.zeros(middle.shape[1])  # above 0 where the centre seems to fail
        self.is_blank, self.kept = np.zeros(middle.shape[1], bool), np.arange(middle.shape[1])
        self.arrival = certificate.arrival

    def enclosures(self, middle: np.ndarray, radius: np.ndarray) -> list[Batch]:
        return along_axes(middle, radius, Space(self.sides + len(self.system.inputs.ends)))

    def open_claims(self, wanted: np.ndarray) -> np.ndarray:
        """Both have a row for each of CLAIMS."""
        rest = dict(zip(CLAIMS, wanted.copy(), strict=True))
        outside = ((-self.excess).upper() < 0) | self._is_false("assume", self.variables)
        for claim in CLAIMS[1:]:
            rest[claim] &= ~outside
        if rest["safe"].any():
            rest["safe"] &= ~(self.excess.upper() <= 0)
            rest["safe"] &= ~self._avoids(
                "safe", self._compared("safe", self.variables), -self.excess, rest["safe"]
            )
        if rest["unsafe"].any():
            rest["unsafe"] &= ~self._avoids(
                "unsafe", self._compared("unsafe", self.variables), self.excess, rest["unsafe"]
            )
        self.scores += self.blame[: self.sides]
        if len(cells := np.flatnonzero(np.any([rest[claim] for claim in CLAIMS[2:]], 0))):
            scores, suspect = self.scores, self.suspect
            self._narrow_to(cells)
            for claim in CLAIMS[2:]:
                if (needed := rest[claim][cells]).any():
                    rest[claim][cells] = needed & ~getattr(self, f"proves_{claim}")(needed)
            scores[:, cells], suspect[cells] = self.scores, self.suspect
            self.scores, self.suspect = scores, suspect
        return np.array(list(rest.values()))

    def _narrow_to(self, cells: np.ndarray) -> None:
        self.kept = self.kept[cells]
        self.variables = [x.take(cells) for x in self.variables]
        self.height, self.excess = self.height.take(cells), self.excess.take(cells)
        self.scores, self.suspect = self.scores[:, cells], self.suspect[cells]

    def proves_box(self, needed: np.ndarray) -> np.ndarray:
        proven, free = needed.copy(), self.system.free_faces
        for axis, (model, (low, high)) in enumerate(
            zip(self.image, self.system.states.inner, strict=True)
        ):
            for side, goal in enumerate([(-model).shift(arb(low)), model.shift(-arb(high))]):
                if (side, axis) not in free and not (
                    goal.centre + goal.reach + goal.tail + 1e-9 * goal.size <= 0
                ).all():
                    proven &= self._holds_on_s(goal, needed)
        return self._is_defined & (proven | self._breaks_assumption)

    def proves_between(self, needed: np.ndarray) -> np.ndarray:
        return self._is_defined & self._avoids("between", self._step, self.excess, needed)

    def proves_decay(self, needed: np.ndarray) -> np.ndarray:
        certificate, (after, blame) = self.certificate, self.certificate.barrier.over(self.image)
        self.scores += blame[: self.sides]
        proven = self._holds_on_s(after - self.height.scale(certificate.retention), needed)
        if not certificate.level.is_zero():
            proven &= self._holds_on_s(after.shift(-certificate.level), needed)
        return self._is_defined & (proven | self._breaks_assumption)

    def _holds_on_s(self, goal: Batch, needed: np.ndarray) -> np.ndarray:
        holds = goal.upper_where(self.excess) <= 0
        self._blame(goal, needed & ~holds)
        self.is_blank[self.kept] |= needed & ~holds & ~(goal.error < HUGE)
        fails = needed & (self.excess.centre + self.excess.error <= 0) & ~self._breaks_assumption
        self.suspect = np.fmax(self.suspect, np.where(fails, goal.centre, 0))
        return holds

    def _blame(self, goal: Batch, unproven: np.ndarray) -> None:
        """How much halving each side may help. The weights are empirical."""
        slopes, both = np.abs(goal.linear), np.abs(goal.quadratic + goal.quadratic.swapaxes(0, 1))
        scores = slopes[: self.sides] / 10 + both[: self.sides, : self.sides].sum(1) / 4
        for slope, cost in zip(slopes[self.sides :], vars(self).get("cost", ()), strict=False):
            shares = np.abs(cost.linear[: self.sides])
            scores += slope * shares / (shares.sum(0) + 1e-300)
        self.scores += np.where(unproven, scores, 0)

    def _compared(self, name: str, variables: Sequence[Batch]) -> dict[int, Batch]:
        graph, nodes, compared = (
            self.system.graph,
            self.system.set_nodes[name],
            self.system.sets[name].nodes(),
        )
        return dict(
            zip(compared, self.excess.of_graph(graph, nodes, compared, variables), strict=True)
        )

    def _is_false(self, name: str, variables: Sequence[Batch]) -> np.ndarray:
        ends = {node: model.ends() for node, model in self._compared(name, variables).items()}
        count = len(self.excess.centre)
        return truth(self.system.sets[name], lambda n: (ends[n][1] < 0, ends[n][0] > 0), count)[1]

    def _avoids(
        self, name: str, known: Mapping[int, Batch], constraint: Batch, needed: np.ndarray
    ) -> np.ndarray:
        """Whether the condition of that name is false wherever `constraint <= 0`."""
        condition, count = self.system.sets[name], len(needed)
        models = {node: known[node] for node in condition.nodes()}
        answers = {node: _sign(model, constraint) for node, model in models.items()}
        avoids = truth(condition, answers.__getitem__, count)[1]
        for node, (true, false) in answers.items():
            self._blame(models[node], needed & ~avoids & ~true & ~false)
        at_centre = truth(condition, lambda n: (models[n].centre < 0, models[n].centre > 0), count)[
            0
        ]
        self.suspect = np.fmax(self.suspect, np.where(needed & at_centre, -constraint.centre, 0))
        return avoids

    @cached_property
    def _is_defined(self) -> np.ndarray:
        return np.isfinite(sum(model.error for model in (*self.image, *self.cost)))

    @cached_property
    def _breaks_assumption(self) -> np.ndarray:
        if not self.system.assumes:
            return np.zeros(len(self.excess.centre), bool)
        return self._is_false("assume", self.system.wrapping(self.image) or ())

    @cached_property
    def cost(self) -> list[Batch]:
        if not self.certificate.has_inputs:
            return []
        cost = self.certificate.cost
        return (
            cost.over(
                self.system.measured(self.variables[: self.states], cost.is_periodic) or (), ()
            )
            or []
        )

    def inputs(self) -> list[Batch]:
        return controller.inputs(self.certificate.controller, self.cost) if self.cost else []

    @cached_property
    def held(self) -> list[Batch]:
        """The step's variables. An input's remainder gets an axis, so that its effects cancel."""
        variables = list(self.variables)
        for model in self.inputs():
            linear = model.linear.copy()
            linear[len(variables)] = model.error
            variables.append(Batch.of(model.centre, linear, model.quadratic, 0.0, model.space))
        return variables

    @cached_property
    def _step(self) -> dict[int, Batch]:
        """The next state, and what `between` compares."""
        graph, between = self.system.graph, self.system.sets.get("between")
        wanted = [*self.arrival, *(between.nodes() if between and self.follows_the_flow else ())]
        return dict(
            zip(
                wanted,
                self.excess.of_graph(graph, graph.needed_by(wanted), wanted, self.held),
                strict=True,
            )
        )

    @cached_property
    def image(self) -> list[Batch]:
        return [self._step[node] for node in self.arrival]
