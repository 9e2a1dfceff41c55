"""`Tube` for a batch of boxes, in doubles."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from flint import arb

from ..backup import heights
from ..barriers import Barrier
from ..bending import bending
from ..certificate import Certificate
from ..intervals import Interval
from ..system import System
from ..tubes import Bounds, Outcome, Tube, layout
from .cells import truth
from .controller import projection
from .first_order import LEAST_SIZE, MOST_TERMS, Form
from .merging import merged
from .tables import ROUNDING, split

ORDER, LEAST_GENERATORS = 12, 64  # for each state, and in all
LEAST_RADIUS = 1e-30  # so that dividing by it loses nothing to underflow


def takes(certificate: Certificate) -> bool:
    is_projected = not certificate.has_inputs or projection(certificate.controller) is not None
    return is_projected and 2 * ORDER * len(certificate.system.ends) < MOST_TERMS


def follow(certificate: Certificate, boxes: Sequence[Sequence[Interval]]) -> list[Outcome]:
    tubes = Zonotopes(certificate, boxes)
    with np.errstate(all="ignore"):
        tubes.follow()
    return [tubes.outcomes[index] for index in range(len(boxes))]


@lru_cache(maxsize=1024)
def _doubles(limit: Interval) -> tuple[float, float]:
    """Ends that hold the limit's. An end at 0 stays there, for the sake of roots."""
    (low, below), (high, above) = split(arb(limit.low)), split(arb(limit.high))
    below, above = (2 * (r + ROUNDING * abs(x)) for x, r in ((low, below), (high, above)))
    return low - below if limit.low else 0.0, high + above if limit.high else 0.0


@lru_cache(maxsize=4)
def _step_nodes(system: System) -> tuple[list[int], set[int]]:
    """And the variables that reach a root, whose exact ends are worth carrying."""
    graph = system.graph
    nodes = graph.needed_by(layout(system).outputs)
    roots = [node for node in nodes if graph.operations.get(node, ("",))[0] == "sqrt"]
    return nodes, graph.variables_in(roots)


class Zonotopes(Tube[Form, np.ndarray]):
    """`terms` is by box, then the centre and the generators, and then by state."""

    def __init__(self, certificate: Certificate, boxes: Sequence[Sequence[Interval]]) -> None:
        super().__init__(certificate)
        balls = np.array([[split(side.ball()) for side in box] for box in boxes])
        self.count = balls.shape[1]
        self.terms = np.hstack([balls[:, None, :, 0], balls[..., 1:] * np.eye(self.count)])
        self.places, self.open = np.arange(len(boxes)), np.ones(len(boxes), bool)
        self.outcomes: dict[int, Outcome] = {}
        self.scores = np.zeros((len(boxes), self.count))
        self.widths, self.bends = map(np.array, bending(self.system))

    def models(self, spare: int) -> tuple[list[Form], int]:
        boxes, rows, count = self.terms.shape
        terms = np.zeros((count, rows + spare, boxes))
        terms[:, :rows] = self.terms.T
        return [Form.of(x, 0.0) for x in terms], rows - 1

    def absorb(self, image: Sequence[Form]) -> None:
        x = Form.stack(image)
        self.require(np.isfinite(x.error + x.size).all(0), "may be undefined in the next step")
        kept = self.open
        terms, errors = x.terms.transpose(2, 0, 1)[kept], x.error.T[kept]
        most = max(ORDER * self.count, LEAST_GENERATORS) - self.count
        generators, box = merged(terms[:, 1:], errors, most, self.count, self.widths)
        self.terms = np.hstack([terms[:, :1], generators, box[..., None] * np.eye(self.count)])
        self.places, self.scores, self.open = self.places[kept], self.scores[kept], kept[kept]

    def within(self, models: Sequence[Form], limits: Bounds) -> list[Form]:
        pairs = zip(models, limits, strict=True)
        return [x.between(*_doubles(limit)) if limit else x for x, limit in pairs]

    def hull(self, model: Form) -> Form:
        middle, radius = model.span()
        return Form.of(middle[None], radius)

    def project(self, cost: Sequence[Form]) -> list[Form]:
        project = projection(self.certificate.controller)
        assert project, "such an input set is left to Arb"
        return project(cost)

    def through_step(self, variables: Sequence[Form], limits: Bounds) -> list[Form]:
        variables, (nodes, rooted) = self.within(variables, limits), _step_nodes(self.system)
        middles, radii = map(np.array, zip(*(x.span() for x in variables), strict=True))
        radii = np.maximum(radii, LEAST_RADIUS)
        units = np.eye(len(variables))[..., None]
        box = [
            Form.of(np.vstack([middles[i], units[i] * radii]), 0.0, x.ends if i in rooted else None)
            for i, x in enumerate(variables)
        ]
        found = box[0].of_graph(self.system.graph, nodes, self.layout.outputs, box)
        local, x = Form.stack(found), Form.stack(variables)
        slopes = local.terms[1:] / radii[:, None]  # by variable, output and box
        x.terms[0] -= middles
        terms = np.ascontiguousarray(x.terms.transpose(2, 0, 1)) @ np.ascontiguousarray(
            slopes.transpose(2, 0, 1)
        )
        terms[:, 0] += local.centre.T
        steep = np.abs(slopes)
        error = local.error + (steep * x.error[:, None]).sum(0)
        size = local.size + (steep * (x.size + np.abs(middles))[:, None]).sum(0) + LEAST_SIZE
        lifted = Form(terms.transpose(1, 2, 0), error, size).entries()
        self._score(x, radii, steep[:, : self.count])
        return lifted[: self.count] + [
            y.between(*own.ends)
            for y, own in zip(lifted[self.count :], found[self.count :], strict=True)
        ]

    def _score(self, x: Form, radii: np.ndarray, steep: np.ndarray) -> None:
        """Shares this step's remainder out among the sides, whose generators come first."""
        blame, inputs = radii * (self.bends @ radii), len(self.system.inputs.ends)
        if inputs:
            slack = np.abs(x.terms[-len(self.system.ends) + self.count :, -inputs:]).sum(0)
            blame[-inputs:] += slack * (steep[-inputs:] / self.widths[:, None]).sum(1)
        shares = np.abs(x.terms[1 : 1 + self.count])
        gains = np.nan_to_num((shares * (blame / (shares.sum(0) + 1e-300))).sum(1).T, posinf=0.0)
        # Once a tube is bursting, its remainders say little about the cause.
        self.scores += gains / (1 + (gains.sum(1, keepdims=True) / 1e-2) ** 2)

    def avoids(self, name: str, state: Sequence[Form]) -> np.ndarray:
        system, nodes = self.system, self.system.sets[name].nodes()
        answer = ~self.open
        for x in (list(map(self.hull, state)), state):
            if not answer.all():
                found = x[0].of_graph(system.graph, system.set_nodes[name], nodes, x)
                answer |= self.is_false(name, dict(zip(nodes, found, strict=True)))
        return answer

    def is_false(self, name: str, compared: dict[int, Form]) -> np.ndarray:
        def signs(node: int) -> tuple[np.ndarray, np.ndarray]:
            low, high = compared[node].ends
            return (high < 0) & (low <= high), (low > 0) & (low <= high)

        return truth(self.system.sets[name], signs, len(self.open))[1]

    def are_at_most_zero(self, models: Iterable[Form]) -> np.ndarray:
        return np.all([self.open, *(x.ends[1] <= 0 for x in models)], 0)

    def is_any(self, holds: np.ndarray) -> bool:
        return bool((holds & self.open).any())

    def is_home(self, state: Sequence[Form], barrier: Barrier) -> np.ndarray:
        level = self.certificate.level
        # A tube whose centre is not home is not worth bounding.
        centres = heights(barrier, [x.take(self.open, 1) for x in state])
        near = np.flatnonzero(self.open)[np.max([h.centre for h in centres], 0) <= float(level)]
        answer = np.zeros(len(self.open), bool)
        if len(near):
            excess = Form.stack(heights(barrier, [x.take(near) for x in state])).shift(-level)
            answer[near] = (excess.ends[1] <= 0).all(0)
        return answer

    def _end(self, ending: np.ndarray, doubt: str) -> None:
        for row in np.flatnonzero(self.open & ending):
            sizes = (np.abs(self.terms[row, 1 : 1 + self.count]) / self.widths).sum(1)
            scores = np.nan_to_num(self.scores[row] + 1e-3 * sizes / (1 + sizes.sum()))
            self.outcomes[self.places[row]] = Outcome(doubt, self.steps, scores.tolist())
        self.open = self.open & ~ending

    def require(self, holds: np.ndarray, doubt: str) -> None:
        self._end(~holds, doubt)

    def arrive(self, holds: np.ndarray) -> None:
        self._end(holds, "")

    def give_up(self, doubt: str) -> None:
        self._end(self.open, doubt)

    def is_open(self) -> bool:
        return bool(self.open.any())
