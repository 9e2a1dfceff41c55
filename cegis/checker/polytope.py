"""The claims about a polytope, under linear feedback that does not saturate on it.

The step is split as `f = slopes (x, w, u) + residual`. Multipliers bound the first term on S, and
leave each plane some slack. Cells of a box around S then only have to fit the residual into that.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from math import inf

from flint import arb, arb_mat

from .algebraic import Planes
from .budget import check_time
from .cells import CellTest, Region
from .certificate import Certificate
from .feedback import between, measurement_effect, signed_units, unsaturated, with_sags
from .fits import ZERO
from .intervals import Interval
from .models import Model
from .network import column
from .safe_set import safe_hull
from .system import System

BATCH = 128  # Linear programs between two looks at the clock.


class Polytope:
    """S is the part of the box where `excess = max(normals x - limits)` is at most 0."""

    def __init__(self, certificate: Certificate, barrier: Planes) -> None:
        self.normals, bias, _ = barrier.linear.layers[0]
        self.limits = [certificate.level - offset for offset in bias.entries()]
        self.box = certificate.system.states.outer

    def excesses(self, sides: Sequence[Interval]) -> list[arb]:
        values = self.normals * column([side.ball() for side in sides])
        return (values - column(self.limits)).entries()

    def support(self, objectives: arb_mat) -> list[tuple[arb, arb]]:
        """For each row g, numbers with `g . x <= value + weight * excess` on S.

        For any m >= 0, `g . x = m . (normals x) + (g - m normals) . x`. The first term is at most
        `m . limits + sum(m) * excess`, and the box bounds the second.
        """
        import numpy as np

        from .simplex import multipliers

        goals, rows, found = objectives.tolist(), self.normals.tolist(), []
        ends = [[arb(side[end]) for side in self.box] for end in (0, 1)]
        planes = [np.array(part, float) for part in (rows, self.limits, ends)]

        def guesses() -> Iterator[tuple[list[int], list[float]]]:
            for start in range(0, len(goals), BATCH):
                check_time()
                batch = multipliers(np.array(goals[start : start + BATCH], float), *planes)
                yield from zip(*(part.tolist() for part in batch), strict=True)

        for goal, (chosen, weights) in zip(goals, guesses(), strict=True):
            m = [arb(weight if 0 < weight < inf else 0) for weight in weights]
            rest = arb_mat([goal]) - arb_mat([m]) * arb_mat([rows[i] for i in chosen])
            value = sum((x * self.limits[i] for x, i in zip(m, chosen, strict=True)), ZERO)
            found.append((value + _highest(rest.entries(), self.box), sum(m, ZERO)))
        return found


def _highest(row: Sequence[arb], box: Sequence[Interval]) -> arb:
    terms = ((x * arb(low)).max(x * arb(high)) for x, (low, high) in zip(row, box, strict=True))
    return sum(terms, ZERO)


def regions(certificate: Certificate, barrier: Planes) -> list[Region] | None:
    """None unless the controller is linear and does not saturate on S, and NumPy is at hand."""
    system, polytope = certificate.system, Polytope(certificate, barrier)
    count, noise = len(polytope.box), system.disturbances.outer
    try:
        faces = polytope.support(arb_mat(signed_units(count)))
        hull = system.states.trim(between([value for value, _ in faces]))
        feedback = _feedback(certificate, polytope)
    except (ImportError, OverflowError):
        return None
    if feedback is None or not all(low < high for low, high in hull):
        return None
    near = zip(with_sags(system, hull), system.states.inner, strict=True)
    if system.exact and not all(box.low < a and b < box.high for (a, b), box in near):
        return None
    closing, inputs = feedback
    if (slopes := _slopes(system, hull + noise + inputs)) is None:
        return None
    # Adding the bounds on x and on -x gives 0 <= value + weight * excess, so -excess <= depth.
    sums = (
        (faces[i][0] + faces[count + i][0], faces[i][1] + faces[count + i][1]) for i in range(count)
    )
    depth = min((abs(v / w).upper() for v, w in sums if w > 0), default=arb.pos_inf())

    normals = arb_mat(polytope.normals.tolist() + signed_units(count))
    inner = system.states.inner
    # An angle that ended on the upper face would be wrapped.
    tops = [b - (b - a) * (i in system.periodic) / 2**40 for i, (a, b) in enumerate(inner)]
    limits = polytope.limits + [-arb(low) for low, _ in inner] + list(map(arb, tops))
    rows = (normals * (slopes * closing)).tolist()  # on (x, w, 1)
    bounds, slack = polytope.support(arb_mat([row[:count] for row in rows])), []
    # What a misread state adds comes through the inputs alone.
    steering = arb_mat(
        [[x * (i >= count + len(noise)) for x in row] for i, row in enumerate(closing.tolist())]
    )
    errors = measurement_effect(system, normals * (slopes * steering))
    if system.actuator:  # and so does rounding to the nearest value
        gaps = [0] * (count + len(noise)) + system.actuator.half_gaps
        for index, row in enumerate((normals * slopes).tolist()):
            errors[index] += sum((abs(x) * gap for x, gap in zip(row, gaps, strict=True)), ZERO)
    for index, (row, limit, (value, weight)) in enumerate(zip(rows, limits, bounds, strict=True)):
        slack.append(limit - value - _highest(row[count:-1], noise) - row[-1] - errors[index])
        # A plane must stay below `(1 - alpha_bar) * excess`, which gives both parts of `decay`.
        if index < len(polytope.limits) and not weight >= certificate.retention:
            slack[-1] -= abs(certificate.retention - weight) * depth
    return [
        Region(safe_hull(system) + noise, ("safe",), partial(SetCell, polytope)),
        Region(hull + noise, ("unsafe",), partial(SetCell, polytope)),
        *[Region(hull + noise, ("between",), partial(SetCell, polytope))] * bool(system.exact),
        *[Region(hull + noise, ("goal",), partial(SetCell, polytope))]
        * ("off goal" in system.sets),
        Region(hull + noise + inputs, ("box", "decay"), partial(StepCell, slopes, normals, slack)),
    ]


def _feedback(
    certificate: Certificate, polytope: Polytope
) -> tuple[arb_mat, list[Interval]] | None:
    """The matrix from (x, w, 1) to (x, w, u) on S, and a box that holds u there."""
    system, count = certificate.system, len(polytope.box)
    size = count + len(system.disturbances.ends)
    kept = [[int(i == j) for j in range(size + 1)] for i in range(size)]
    if not certificate.has_inputs:
        return arb_mat(kept), []
    found = unsaturated(certificate, lambda rows: [value for value, _ in polytope.support(rows)])
    if found is None:
        return None
    (gain, offset, _), inputs = found[0].layers[0], found[1]
    pairs = zip(gain.tolist(), offset.entries(), strict=True)
    return arb_mat(kept + [[*row, *[0] * (size - count), k] for row, k in pairs]), inputs


def _step(system: System, sides: Sequence[Interval]) -> tuple[list[Model], list[Model]] | None:
    """Models of (x, w, u) and of the next state, if that is defined on the whole cell."""
    variables = [Model.along(*place, len(sides)) for place in enumerate(sides)]
    image = variables[0].of_graph(
        system.graph, system.step_nodes, system.unwrapped, variables, sides
    )
    return None if image is None else (variables, image)


def _slopes(system: System, box: list[Interval]) -> arb_mat | None:
    """Any exact matrix would do. The tangent in the middle leaves a small residual."""
    radii = [(high - low) / 2**16 for low, high in box]
    speck = [
        Interval((a + b) / 2 - r, (a + b) / 2 + r) for (a, b), r in zip(box, radii, strict=True)
    ]
    if (found := _step(system, speck)) is None:
        return None
    rows = (zip(model.linear.entries(), radii, strict=True) for model in found[1])
    return arb_mat([[(x / arb(r)).mid() if r else ZERO for x, r in row] for row in rows])


class SetCell(CellTest):
    def __init__(
        self, polytope: Polytope, certificate: Certificate, sides: Sequence[Interval]
    ) -> None:
        super().__init__(certificate, sides)
        self.polytope = polytope

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        (claim,), state = claims, self.sides[: self.states]
        excesses = self.polytope.excesses(state)
        settled = all(x <= 0 for x in excesses) if claim == "safe" else any(x > 0 for x in excesses)
        # The polytope holds the chord of each step, and the solution is within its sag of that.
        name, near = (
            ("unsafe at any time", with_sags(self.system, state))
            if claim == "between"
            else ("off goal" if claim == "goal" else claim, state)
        )
        if settled or self.system.is_in(name, near) is False:
            return ()
        if claim == "safe":
            worst = max(range(len(excesses)), key=lambda row: float(excesses[row].upper()))
            weights = [abs(float(self.polytope.normals[worst, i])) for i in range(self.states)]
        else:
            named, box = self.system.set_nodes[name], self.polytope.box
            weights = [(i in named) / float(high - low) for i, (low, high) in enumerate(box)]
        self.scores = [w * float(high - low) for w, (low, high) in zip(weights, state, strict=True)]
        return (claim,)


class StepCell(CellTest):
    def __init__(
        self,
        slopes: arb_mat,
        normals: arb_mat,
        slack: list[arb],
        certificate: Certificate,
        sides: Sequence[Interval],
    ) -> None:
        super().__init__(certificate, sides)
        self.slopes, self.normals, self.slack = slopes, normals, column(slack)

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        self.scores = [0.0] * len(self.sides)
        if (residuals := self._residuals(self.sides)) is None:
            return tuple(claims)
        excesses = self._excesses([model.upper().union(-(-model).upper()) for model in residuals])
        if all(excess <= 0 for excess in excesses):
            return ()
        if self.system.exact:  # whose errors do not shrink with the cell
            centre = self._residuals([Interval(*[(a + b) / 2] * 2) for a, b in self.sides]) or []
            floors = self._excesses([model.constant for model in centre]) if centre else []
            self.hopeless = any(x.upper() > 0 for x in floors)
        else:
            at_centre = self._excesses([model.constant for model in residuals])
            self.hopeless = any(x > 0 for x in at_centre)
        worst = max(range(len(excesses)), key=lambda row: float(excesses[row].upper()))
        for index, model in enumerate(residuals):
            rows = (model.quadratic + model.quadratic.transpose()).tolist()
            for axis, (row, slope) in enumerate(zip(rows, model.linear.entries(), strict=True)):
                bend = sum(map(abs, row), 2 * abs(slope))
                self.scores[axis] += float(abs(self.normals[worst, index]) * bend)
        return tuple(claims)

    def _excesses(self, residuals: list[arb]) -> list[arb]:
        return (self.normals * column(residuals) - self.slack).entries()

    def _residuals(self, sides: Sequence[Interval]) -> list[Model] | None:
        if (found := _step(self.system, sides)) is None:
            return None
        variables, image = found
        centres = self.slopes * column([model.constant for model in variables])
        moves = self.slopes * arb_mat([model.linear.entries() for model in variables])
        return [
            Model(model.constant - centre, model.linear - arb_mat([move]), model.quadratic)
            for model, centre, move in zip(image, centres.entries(), moves.tolist(), strict=True)
        ]
