"""The claims about an ellipsoid, in coordinates z in which it lies within the unit ball."""

import random
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from math import asinh, dist, hypot, sinh

from flint import arb, arb_mat, fmpq

from . import forms
from .algebraic import Quadratic
from .cells import Cell, Region
from .certificate import Certificate
from .extensions import deferred
from .feedback import between, signed_units, unsaturated, with_sags
from .fits import ONE, ZERO
from .intervals import Interval, enclose, exactly
from .models import Model
from .network import Network, column
from .points import held
from .safe_set import SafeCell, safe_hull

WHOLE = Interval(fmpq(-1), fmpq(1))


def regions(certificate: Certificate, barrier: Quadratic) -> list[Region] | None:
    """None unless h <= level is an ellipsoid in the box.

    Then S lies in the cube [-1, 1]^n of z. `decay` puts each step's end in the ellipsoid, which
    implies `box`.
    """
    system, matrix = certificate.system, barrier.linear.layers[0][0]
    square = barrier.offset + certificate.level
    if matrix.nrows() != matrix.ncols() or not square > 0:
        return None
    try:
        # Balls that hold the exact frame, so h <= level just where |z| <= 1.
        frame = Frame(certificate, barrier, matrix.inv() * square.sqrt())
    except ZeroDivisionError:
        return None
    highest = frame.support(arb_mat(signed_units(matrix.nrows())))
    if not all(abs(value) < 1e300 for value in highest):
        return None
    hull = with_sags(system, between(highest))
    # An angle that ended on the upper face would be wrapped.
    if not system.states.contain(hull) or any(
        hull[i].high >= system.states.inner[i].high for i in system.periodic
    ):
        return None
    disturbances, test = system.disturbances.outer, partial(BallCell, frame)
    cube = [WHOLE] * len(hull) + disturbances
    return [
        Region(safe_hull(system) + disturbances, ("safe",), SafeCell),
        Region(cube, ("unsafe",), test),
        Region(cube, ("decay",), test, ("box",), deferred("batch.ellipsoid:BallCells", frame)),
        *[Region(cube, ("between",), test)] * bool(system.exact),
        *[Region(cube, ("goal",), test)] * ("off goal" in system.sets),
    ]


class Frame:
    """x = centre + matrix z."""

    def __init__(self, certificate: Certificate, barrier: Quadratic, matrix: arb_mat) -> None:
        self.certificate, self.barrier, self.matrix = certificate, barrier, matrix

    def support(self, rows: arb_mat) -> list[arb]:
        """On the ellipsoid `g . x <= g . centre + |g matrix|`, by Cauchy and Schwarz."""
        centres = (rows * column(self.barrier.centre)).entries()
        squares = (sum((x * x for x in row), ZERO) for row in (rows * self.matrix).tolist())
        return [c + square.abs_upper().sqrt() for c, square in zip(centres, squares, strict=True)]

    @cached_property
    def feedback(self) -> Network | None:
        found = unsaturated(self.certificate, self.support)
        return found[0] if found else None

    def state(self, z: Sequence[float]) -> list[float]:
        scale = max(hypot(*z) * (1 + 1e-9), 1)
        moves = (self.matrix * column([x / scale for x in z])).entries()
        return [float(c + move) for c, move in zip(self.barrier.centre, moves, strict=True)]

    @cached_property
    def curvature(self) -> list[float]:
        """A guess at how much the slope along each axis varies."""
        rng, count = random.Random(0), len(self.barrier.centre)
        ends = [(float(a), float(b)) for a, b in self.certificate.system.disturbances.outer]

        def image(point: list[float]) -> list[float]:
            w = [(a + b + t * (b - a)) / 2 for t, (a, b) in zip(point[count:], ends, strict=True)]
            x, w_exact = (list(map(exactly, part)) for part in (self.state(point[:count]), w))
            found = self.certificate.system.step(held(self.certificate, x, w_exact))
            balls = [value.ball() if isinstance(value, Interval) else ZERO for value in found]
            return list(map(float, self.barrier.linear.at(balls)))

        def slopes() -> list[list[float]]:
            base = [rng.uniform(-0.45, 0.45) / (count if i < count else 1) ** 0.5 for i in axes]
            start, moved = (
                image(base),
                ([x + 0.3 * (i == j) for j, x in enumerate(base)] for i in axes),
            )
            return [[a - b for a, b in zip(image(p), start, strict=True)] for p in moved]

        axes = range(count + len(ends))
        trials = [slopes() for _ in range(8)]
        return [
            sum(dist(trial[i], trials[k - 1][i]) for k, trial in enumerate(trials)) + 1e-12
            for i in axes
        ]


class BallCell(Cell):
    def __init__(self, frame: Frame, certificate: Certificate, sides: Sequence[Interval]) -> None:
        self.frame = frame
        super().__init__(certificate, sides)
        self.arrival = self.system.unwrapped  # A step that ends in the ellipsoid is not wrapped.

    def enclosures(self) -> tuple[list[Model], Sequence[Interval]]:
        """Within the ball, each z is limited by how small the others can be. The axes that were
        never halved share one such radius, and so their t lie in the unit ball."""
        z, w = self.sides[: self.states], self.sides[self.states :]
        least = [max(low, -high, fmpq(0)) ** 2 for low, high in z]
        self.spare = 1 - sum(least, fmpq(0))
        sides = []
        for side, own in zip(z, least, strict=True):
            radius = enclose(arb(max(self.spare, fmpq(0)) + own).sqrt()).high
            trimmed = Interval(max(side.low, -radius), min(side.high, radius))
            sides.append(Interval(-radius, radius) if side == WHOLE else trimmed)
        axes = [Model.along(*place, self.size) for place in enumerate([*sides, *w])]
        in_ball = tuple(axis for axis, side in enumerate(z) if side == WHOLE)
        centres = self.frame.matrix * column([axis.constant for axis in axes[: self.states]])
        slopes = self.frame.matrix * arb_mat([a.linear.entries() for a in axes[: self.states]])
        x = [
            Model(own + moved, arb_mat([row]), arb_mat(self.size, self.size), in_ball)
            for own, moved, row in zip(
                self.frame.barrier.centre, centres.entries(), slopes.tolist(), strict=True
            )
        ]
        return x + axes[self.states :], [*(enclose(model.ball()) for model in x), *w]

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        if self.spare < 0:
            return ()
        if tuple(claims) == ("between",):  # A chord may pass through states that are not assumed.
            return () if self._stays_clear() else ("between",)
        return super().open_claims(claims)

    def _stays_clear(self) -> bool:
        """The ellipsoid holds each step's chord, and the solution is within its sag of that."""
        assert self.system.exact
        sags = self.system.exact.sags
        near = [x.shift(arb(0, sag)) for x, sag in zip(self.state, sags, strict=True)]
        ranges = with_sags(self.system, self.ranges[: self.states])
        return self.avoids("unsafe at any time", self.excess, near, ranges) or self._steered()

    def inputs(self) -> list[Model]:
        """Outside S the feedback may differ from the input, but nothing is claimed there."""
        feedback = self.frame.feedback
        seen = self.system.measured(self.state, repeats=True) or ()
        return self.from_feedback(feedback.over(seen)[0]) if feedback else super().inputs()

    def proves(self, claim: str) -> bool:
        if claim == "decay":
            return self._decays()
        return super().proves(claim) or self._steered(claim)

    def _steered(self, name: str = "unsafe") -> bool:
        """False, with scores for the set of that name."""
        named, box = self.system.set_nodes[name], self.system.states.outer
        rows = [
            [abs(x / arb(b - a)) for x in self.state[i].linear.entries()]
            for i, (a, b) in enumerate(box)
            if i in named
        ]
        self.scores = likely = _shares(
            [sum(a, ZERO) for a in zip([ZERO] * self.size, *rows, strict=True)]
        )
        for goal in self.unproven[-1:]:
            slopes, loose = goal.linear.entries(), float(goal.tail)
            self.scores = [abs(float(a)) + loose * b for a, b in zip(slopes, likely, strict=True)]
        return False

    def _decays(self) -> bool:
        """Let U bound `h(f) - level - m (h - level)`. On S, h(f) is then at most `U + level` if
        m >= 0, and `h(f) - r h` is at most `U + (1 - r) level` if m >= r = 1 - alpha_bar."""
        box = [WHOLE] * self.states + self.system.disturbances.outer
        widths = (
            float((b - a) / (d - c)) if c < d else 0
            for (a, b), (c, d) in zip(self.sides, box, strict=True)
        )
        self.scores = likely = _shares(
            [a * b for a, b in zip(self.frame.curvature, widths, strict=True)]
        )
        if self.image is None:
            return False
        barrier, least = self.frame.barrier, self.certificate.retention
        rows = barrier.coordinates(self.image)
        after = _above_squares(rows).shift(-barrier.offset - self.certificate.level)
        # This double is at least 1 - alpha_bar, whatever rounding did.
        floor = 1.0 if least >= 1 else float(least.upper()) + 1e-15
        bound = partial(forms.upper_where, after, self.excess)
        if (rise := bound(partial(_multiplier, floor))) <= 0:
            return True
        shrinks = rise + (1 - least) * self.certificate.level <= 0
        if shrinks and bound(partial(_multiplier, 0.0)) <= 0:
            return True
        self.unproven.append(after - self.excess)
        count, bends = len(likely), [0.0] * self.size
        for row in rows:
            for axis, entries in enumerate((row.quadratic + row.quadratic.transpose()).tolist()):
                bends[axis] += float(sum(map(abs, entries), ZERO))
        loose = sum(
            float(sum(map(abs, r.linear.entries()[count:]), r.constant.rad())) for r in rows
        )
        slopes = self.unproven[-1].linear.entries()
        self.scores = [
            b + 3 * loose * s + abs(float(g)) / 10
            for b, s, g in zip(bends, likely, slopes, strict=False)
        ]
        return False

    def locate(self, point: Sequence[float]) -> Sequence[float]:
        return [*self.frame.state(point[: self.states]), *point[self.states :]]


def _above_squares(rows: Sequence[Model]) -> Model:
    """A model that lies above the sum of the rows' squares.

    With the rows as `a + L t + e` and |e| <= d, where e holds their quadratic parts Q and their
    remainders r, the sum is at most `|a + L t|^2 + 2 a . Q + 2 |a| . r + 2 |L t| d + d^2`. For any
    eps > 0, `2 |L t| d <= eps |L t|^2 + d^2 / eps`.
    """
    a, slopes = [row.constant.mid() for row in rows], arb_mat([r.linear.entries() for r in rows])
    gram, in_ball = slopes.transpose() * slopes, max((row.in_ball for row in rows), key=len)
    stray = sum((row.tail * row.tail for row in rows), ZERO).abs_upper()
    lengths = [gram[i, i].abs_upper() for i in range(gram.nrows())]
    reach = sum((x for i, x in enumerate(lengths) if i not in in_ball), arb(1e-200))
    reach += reduce(arb.max, (lengths[i] for i in in_ball), ZERO)
    eps = (stray / reach + 1e-200).abs_upper().sqrt().abs_upper()
    constant, quadratic = (ONE + 1 / eps) * stray, gram * (ONE + eps)
    for centre, row in zip(a, rows, strict=True):
        constant += centre * centre + 2 * abs(centre) * row.constant.rad()
        quadratic += row.quadratic * (2 * centre)
    return Model(constant, arb_mat([a]) * slopes * 2, quadratic, in_ball)


def _multiplier(least: float, share: float) -> float:
    """From `least` to 3, most finely near 1."""
    low, high = asinh((least - 1) * 1e4), asinh(2e4)
    return max(1 + sinh(low + share * (high - low)) / 1e4, least)


def _shares(values: Sequence[arb | float]) -> list[float]:
    sizes = [abs(float(value)) for value in values]
    return [size / (sum(sizes) or 1) for size in sizes]
