"""`Tube` for one box, in Arb."""

from collections.abc import Iterable, Sequence
from math import hypot
from operator import mul

from flint import arb, arb_mat

from .backup import heights
from .barriers import Barrier
from .bending import bending
from .certificate import Certificate
from .fits import ZERO
from .intervals import Gap, Interval, Range, bounded, compare_with_zero
from .models import Model, evaluate
from .tubes import Bounds, Outcome, Tube

ORDER, LEAST_GENERATORS = 4, 24  # for each state, and in all
Vector = list[arb]


def follow(certificate: Certificate, boxes: Sequence[Sequence[Interval]]) -> list[Outcome]:
    outcomes = []
    for box in boxes:
        (tube := Zonotope(certificate, box)).follow()
        assert tube.outcome
        outcomes.append(tube.outcome)
    return outcomes


def merged(
    generators: list[Vector], box: Vector, most: int, pinned: int, widths: list[float]
) -> tuple[list[Vector], Vector]:
    """At most `most` generators and a box's radii, which together hold these and that box.

    For any number a, a generator g is `a k + rest`. So g may go if k grows by the factor
    `1 + |a|` and the box by `|rest|`. Floats choose which go, and their k and a: small ones go,
    each to the most nearly parallel that stays. The first `pinned` stay in their places.
    """
    if len(generators) <= most:
        return generators, box
    scaled = [[float(x) / size for x, size in zip(g, widths, strict=True)] for g in generators]
    norms = [hypot(*g) + 1e-100 for g in scaled]
    order = sorted(range(len(generators)), key=lambda i: (i >= pinned) * (1 + 1 / norms[i]))
    growth = dict.fromkeys(order[:most], arb(1))
    for index in order[most:]:
        g = scaled[index]
        along, k = max(
            ((sum(map(mul, g, scaled[k])) / norms[k], k) for k in growth), key=lambda p: abs(p[0])
        )
        a = along / norms[k]
        left = sum(abs(x - a * y) for x, y in zip(g, scaled[k], strict=True))
        factor = arb(a if abs(along) + left < sum(map(abs, g)) else 0)
        growth[k] += abs(factor)
        rests = zip(box, generators[index], generators[k], strict=True)
        box = [radius + abs(x - factor * y) for radius, x, y in rests]
    return [[x * factor for x in generators[k]] for k, factor in growth.items()], box


def _trimmed(model: Model, limit: Interval | None) -> Range:
    value = bounded(model.ball())
    if limit is None or isinstance(value, Gap):
        return value
    low, high = max(value.low, limit.low), min(value.high, limit.high)
    return Interval(low, high) if low <= high else Gap.UNKNOWN


class Zonotope(Tube[Model, bool]):
    """The centre and the generators are exact numbers."""

    def __init__(self, certificate: Certificate, box: Sequence[Interval]) -> None:
        super().__init__(certificate)
        self.count = len(box)
        self.outcome: Outcome | None = None
        self.widths, self.bends = bending(self.system)
        self.scores = [0.0] * self.count
        self._keep([side.ball() for side in box], [], [ZERO] * self.count)

    def _keep(self, centre: Vector, generators: list[Vector], box: Vector) -> None:
        """Every radius goes into the box, since a ball would widen with each product."""
        rows = zip(box, centre, *generators, strict=True)
        radii = [sum((x.rad() for x in balls), radius).upper() for radius, *balls in rows]
        self.centre = [x.mid() for x in centre]
        self.generators = [[x.mid() for x in g] for g in generators]
        self.generators += [
            [r * int(i == j) for j in range(self.count)] for i, r in enumerate(radii)
        ]

    def models(self, spare: int) -> tuple[list[Model], int]:
        size = len(self.generators) + spare
        rows = zip(self.centre, *self.generators, strict=True)
        found = [Model(c, arb_mat([row + [ZERO] * spare]), arb_mat(size, size)) for c, *row in rows]
        return found, len(self.generators)

    def absorb(self, image: Sequence[Model]) -> None:
        generators = list(map(list, zip(*(x.linear.entries() for x in image), strict=True)))
        most = max(ORDER * self.count, LEAST_GENERATORS) - self.count
        kept, box = merged(generators, [x.tail for x in image], most, self.count, self.widths)
        self._keep([x.constant.mid() for x in image], kept, box)

    def within(self, models: Sequence[Model], limits: Bounds) -> list[Model]:
        return list(models)

    def hull(self, model: Model) -> Model:
        return Model.flat(model.ball(), 1)

    def project(self, cost: Sequence[Model]) -> list[Model] | None:
        is_defined = all(c.ball().is_finite() for c in cost)
        return self.certificate.controller.models(cost) if is_defined else None

    def through_step(self, variables: Sequence[Model], limits: Bounds) -> list[Model] | None:
        box = [x for x in map(_trimmed, variables, limits) if isinstance(x, Interval)]
        if len(box) < len(variables):
            return None
        graph, outputs = self.system.graph, self.layout.outputs
        axes = [Model.along(*place, len(box)) for place in enumerate(box)]
        if (found := axes[0].of_graph(graph, graph.needed_by(outputs), outputs, axes, box)) is None:
            return None
        middles, radii = [arb((a + b) / 2) for a, b in box], [arb((b - a) / 2) for a, b in box]
        linear, size = arb_mat([x.linear.entries() for x in variables]), variables[0].linear.ncols()
        rests = [arb(x.constant.mid(), x.tail) - m for x, m in zip(variables, middles, strict=True)]
        lifted = []
        for model in found:
            pairs = zip(model.linear.entries(), radii, strict=True)
            # On a side of no width, s = 0 will do.
            slopes = [ZERO if radius.is_zero() else x / radius for x, radius in pairs]
            curved = Model(model.constant, arb_mat(1, len(box)), model.quadratic)
            value = sum(map(mul, slopes, rests), curved.upper().union(-(-curved).upper()))
            lifted.append(Model(value, arb_mat([slopes]) * linear, arb_mat(size, size)))
        self._score(variables, list(map(float, radii)), lifted[: self.count])
        return lifted if all(abs(x.ball()) < 1e300 for x in lifted[: self.count]) else None

    def _score(
        self, variables: Sequence[Model], radii: list[float], image: Sequence[Model]
    ) -> None:
        """Shares this step's remainder out among the sides, whose generators come first."""
        inputs, noises = len(self.system.inputs.ends), len(self.system.disturbances.ends)
        blames = [r * sum(map(mul, row, radii)) for r, row in zip(radii, self.bends, strict=True)]
        for j in range(inputs):
            axis = image[0].linear.ncols() - noises - inputs + j
            effects = zip(image, self.widths, strict=True)
            blames[j - inputs] += sum(abs(float(x.linear[0, axis])) / width for x, width in effects)
        for x, blame in zip(variables, blames, strict=True):
            shares = [abs(float(slope)) for slope in x.linear.entries()[: self.count]]
            for side, share in enumerate(shares):
                self.scores[side] += min(blame, 1e-2) * share / (sum(shares) or 1)

    def avoids(self, name: str, state: Sequence[Model]) -> bool:
        system, unwrapped = self.system, self.layout.repeating[name]
        limits = (None if i in unwrapped else x for i, x in enumerate(system.states.outer))
        nodes, compared = system.set_nodes[name], system.sets[name].nodes()
        ranges = system.graph.ranges(nodes, list(map(_trimmed, state, limits)))
        if system.sets[name].truth(lambda sign, x: compare_with_zero(sign, ranges[x])) is False:
            return True
        return self.is_false(name, evaluate(system.graph, nodes, compared, state, lambda: ranges))

    def is_false(self, name: str, compared: dict[int, Model]) -> bool:
        def compare(sign: str, node: int) -> bool | None:
            return (
                compare_with_zero(sign, bounded(compared[node].ball()))
                if node in compared
                else None
            )

        return self.system.sets[name].truth(compare) is False

    def are_at_most_zero(self, models: Iterable[Model]) -> bool:
        return all(x.ball() <= 0 for x in models)

    def is_any(self, holds: bool) -> bool:
        return holds

    def is_home(self, state: Sequence[Model], barrier: Barrier) -> bool:
        level = self.certificate.level
        is_near = barrier.at([x.constant.mid() for x in state]) <= level
        return is_near and all(
            h.ball() <= level or h.upper() <= level for h in heights(barrier, state)
        )

    def _end(self, doubt: str) -> None:
        if self.outcome is None:
            sides = (zip(g, self.widths, strict=True) for g in self.generators[: self.count])
            sizes = [sum(abs(float(x)) / width for x, width in side) for side in sides]
            scores = [
                a + 1e-3 * b / (1 + sum(sizes)) for a, b in zip(self.scores, sizes, strict=True)
            ]
            self.outcome = Outcome(doubt, self.steps, scores)

    def require(self, holds: bool, doubt: str) -> None:
        if not holds:
            self._end(doubt)

    def arrive(self, holds: bool) -> None:
        if holds:
            self._end("")

    def give_up(self, doubt: str) -> None:
        self._end(doubt)

    def is_open(self) -> bool:
        return self.outcome is None
