"""The claims about an ellipsoid, in coordinates z in which it lies within the unit ball.

Only the axes that the error comes from are split. All others are bounded together by their 2-norm,
so the cost grows with the number of nonlinear states.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np

from cegis.arithmetic.bounds import forms, rounding
from cegis.arithmetic.bounds.domains import CubeAndBall
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.network import Network
from cegis.candidate.protocols import barrier_height
from cegis.candidate.quadratic import Quadratic
from cegis.prover import cells as geometry
from cegis.prover.cases import Case, in_every_case
from cegis.prover.structured.host import HostTest, influence, misses, variables
from cegis.system.model import Model
from cegis.system.variables import Box

_ROOM = 1e-6  # of the radius, for the error of the inverse
_LARGEST_MULTIPLIER = 3.0
_FINEST_MULTIPLIER = 1e-4  # the best one is as near to 1 as a step is short
_PROBE = 0.3  # of the radius
_LINEAR_BLAME = 0.1  # a cube's corners stick out of the ball, and cost a little too


def frame_of(model: Model, barrier: Quadratic, level: float) -> np.ndarray | None:
    """T such that every x with h <= level is `centre + T z` with |z| <= 1, and is in the box.

    With r^2 = offset + level and W T = s I + E, |W (x - centre)| >= (s - |E|) |z|. So it is enough
    that s - |E| >= r, which also makes T invertible.
    """
    matrix, count = barrier.matrix, len(model.states)
    if matrix.shape != (count, count) or not barrier.offset + level > 1e-100:
        return None
    radius, slack = np.sqrt(barrier.offset + level), rounding.summation(count + 1)
    try:
        frame = np.linalg.inv(matrix) * radius * (1 + _ROOM)
    except np.linalg.LinAlgError:
        return None
    error = np.abs(matrix @ frame - radius * (1 + _ROOM) * np.eye(count))
    error += slack * np.abs(matrix) @ np.abs(frame)
    faces = support(barrier.centre, frame, np.vstack([-np.eye(count), np.eye(count)]))
    faces += np.tile(model.dynamics.sags(count, whole=True), 2) * (1 + slack)
    # Strictly, as an angle that ends on the upper face would be wrapped.
    inside = faces < (model.states.inner * [[-1], [1]]).ravel()
    return frame if error.sum() <= 0.5 * _ROOM * radius and inside.all() else None


def support(centre: np.ndarray, frame: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Bounds each row times x on `centre + frame @ ball`."""
    size = np.abs(rows) @ (np.abs(centre) + np.abs(frame).sum(1))
    highest = rows @ centre + np.linalg.norm(rows @ frame, axis=1)
    return highest + rounding.summation(2 * len(frame)) * size + 1e-150


def unit_box(count: int) -> Box:
    return Box.of([f"z{i}" for i in range(count)], np.outer([-1.0, 1.0], np.ones(count)))


@dataclass(frozen=True, eq=False)
class _InFrame(HostTest):
    """The region's axes are the disturbances, if the claim has any, and then z."""

    barrier: Quadratic
    frame: np.ndarray

    @property
    def first(self) -> int:
        return len(self.region) - len(self.frame)

    def located(self, points: np.ndarray) -> np.ndarray:
        w, z = np.split(points, [self.first])
        z = z / np.maximum(np.linalg.norm(z, axis=0) * (1 + 2 * _ROOM), 1)
        return super().located(np.vstack([self.barrier.centre[:, None] + self.frame @ z, w]))

    def enter(
        self, cells: np.ndarray
    ) -> tuple[np.ndarray, CubeAndBall, list[Taylor], list[Taylor]]:
        """Which cells miss the ball, and for the others the domain and the models of x and w."""
        low, high = cells[:, self.first :]
        least = np.maximum(np.maximum(low, -high), 0) ** 2
        spare = 1 + rounding.summation(len(low)) * (2 + least.sum(0)) - least.sum(0)
        # No coordinate of a point in the ball exceeds this, given how small the others can be.
        radius = np.sqrt(np.maximum(spare, 0) + least) * (1 + rounding.RELATIVE)
        whole = (low == -1) & (high == 1)
        # The axes that were never split share one radius, and so their t lie in the unit ball.
        ends = np.where(whole, [-radius, radius], np.clip([low, high], -radius, radius))
        axes = variables(np.concatenate([cells[:, : self.first], ends], axis=1))
        domain = CubeAndBall(np.vstack([np.zeros((self.first, len(spare)), bool), whole]))
        x = Models(domain).network(
            Network.affine(self.frame, self.barrier.centre), axes[self.first :]
        )
        return spare < 0, domain, [a._replace(range=domain.range(a)) for a in x], axes[: self.first]


class EllipsoidClear(_InFrame):
    """The claims `unsafe` and `between`."""

    def judge(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        outside, domain, x, _ = self.enter(cells)
        x = self.model.blurred(Models(domain), x, self.model.dynamics.sags(len(x), whole=True))
        clear, margin = misses(self.model.avoided, Models(domain), x)
        blame = influence(margin, self.model.avoided, x, self.model.states)
        return outside | clear, blame, geometry.centres(cells)


@dataclass(frozen=True, eq=False)
class EllipsoidStep(_InFrame):
    """The claims `decay` and `box`.

    Let U bound `h(f) - level - m (h - level)`. On S, h(f) is then at most `U + level` if m >= 0,
    and `h(f) - (1 - alpha_bar) h` is at most `U + alpha_bar level` if m >= 1 - alpha_bar. So f is
    in the ellipsoid, which `frame_of` found to be in the box.
    """

    feedback: Network | None  # if that is the input on all of S

    def judge(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        proven, blame = in_every_case(partial(self._judged, self.feedback), cells)
        # Rounding to a value is a remainder in each state, which no halving narrows. So a cell
        # that fails is tried again with each value apart.
        if self.feedback and self.model.half_gaps.any() and not proven.all():
            proven[~proven] = in_every_case(partial(self._judged, None), cells[..., ~proven])[0]
        return proven, blame, geometry.centres(cells)

    def _judged(
        self, feedback: Network | None, cells: np.ndarray, cases: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        outside, domain, x, w = self.enter(cells)
        models, barrier, model = Models(domain), self.barrier, self.model
        loop = self.candidate.loop(model)
        seen, case = loop.measured(models, x), Case(cases, domain)
        if feedback:
            u: Sequence[Taylor] = _rounded(model, models, models.network(feedback, seen))
        else:
            u = loop.control(case, seen)
        image = barrier.coordinates(models, loop.step(models, x, w, u=u).end)
        now, then = barrier_height(models, barrier, x), forms.squared_norm(image, domain)
        then = models.shift(then, Coefficient(-barrier.offset))
        now, then = (models.shift(h, Coefficient(-self.claim.level)) for h in (now, then))
        (level, alpha_bar), bound = self.claim, partial(forms.highest_where, then, now, domain.ball)
        rise = bound(partial(_multiplier, min(1 - alpha_bar + rounding.RELATIVE, 1.0)))
        proven = rise <= 0
        if level < 0:
            shrinks = rise <= -alpha_bar * level * (1 - rounding.RELATIVE)
            proven |= shrinks & (bound(partial(_multiplier, 0.0)) <= 0)

        bends = sum(np.abs(row.quadratic).sum(1) for row in image)
        likely = self._curvature[:, None] * geometry.shares(cells, self.box)
        blame = 2 * bends + 3 * sum(row.remainder for row in image) * likely / likely.sum(0)
        blame += _LINEAR_BLAME * np.abs(then.linear - now.linear)
        return case.used, outside | proven, np.where(np.isfinite(blame), blame, likely)

    @cached_property
    def _curvature(self) -> np.ndarray:
        """How much the slope along each axis varies. A remainder does not say where it is from."""
        count, region = len(self.region), self.region
        reach = (
            np.where(np.arange(count) < self.first, _PROBE, _PROBE / np.sqrt(count)) * region.half
        )
        bases = region.middle + reach * np.random.default_rng(0).uniform(-1.5, 1.5, (16, count))
        points = bases[:, None] + np.eye(count + 1, count) * _PROBE * region.half
        image = self.candidate.successor(np, self.model, self.located(points.reshape(-1, count).T))
        image = (self.barrier.matrix @ image).reshape(-1, len(bases), count + 1)
        spread = np.linalg.norm((image[..., :-1] - image[..., -1:]).std(1), axis=0)
        return np.nan_to_num(spread, nan=1.0) + 1e-12


def _rounded(model: Model, models: Models, command: Sequence[Taylor]) -> list[Taylor]:
    """A discrete input is within half a gap of its command. Unlike the hull of its values, that
    keeps the feedback, so it serves wherever a cell may hold several."""
    u = model.blurred(models, command, model.half_gaps)
    for index, levels in model.actuator.levels.items() if model.actuator else ():
        exact = models.nearest(command[index], levels)
        is_settled = exact.remainder < 0.99 * levels.half_gap
        u[index] = jax.tree.map(partial(np.where, is_settled), exact, u[index])
    return u


def _multiplier(least: float, share: np.ndarray) -> np.ndarray:
    ends = np.arcsinh(np.array([least - 1, _LARGEST_MULTIPLIER - 1]) / _FINEST_MULTIPLIER)
    return np.maximum(1 + _FINEST_MULTIPLIER * np.sinh(ends[0] + share * np.ptp(ends)), least)
