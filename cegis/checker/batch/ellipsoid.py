"""`BallCell` and `forms.py` for a batch of cells."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from ..certificate import Certificate
from ..ellipsoid import Frame
from ..steering import MOST_LAG
from .cells import Cells, along_axes
from .models import Batch, Space
from .tables import ROUNDING, TINY, split, split_matrix

TRIALS = np.linspace(-1, 1, 7)[:, None]


@lru_cache(maxsize=4)
def _frame(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    return split_matrix(frame.matrix)


class BallCells(Cells):
    lag, follows_the_flow = 3 * MOST_LAG, False

    def __init__(
        self, frame: Frame, certificate: Certificate, middle: np.ndarray, radius: np.ndarray
    ) -> None:
        self.frame, count = frame, len(frame.barrier.centre)
        noise = [
            float(high - low) / 2 or 1.0 for low, high in certificate.system.disturbances.outer
        ]
        likely = (
            np.array(frame.curvature)[:, None] * radius / np.array([1.0] * count + noise)[:, None]
        )
        self.likely = likely / likely.sum(0)
        super().__init__(certificate, middle, radius)
        self.arrival, self.shares = certificate.system.unwrapped, 0 * self.shares

    def enclosures(self, middle: np.ndarray, radius: np.ndarray) -> list[Batch]:
        self.states = len(self.system.states.ends)
        z, r, axes = (
            middle[: self.states],
            radius[: self.states],
            self.sides + len(self.system.inputs.ends),
        )
        least = (np.maximum(np.abs(z) - r - ROUNDING, 0)) ** 2
        self.spare = 1 + ROUNDING * (2 + least.sum(0)) - least.sum(0)
        limit = np.sqrt(np.maximum(self.spare, 0) + least) * (1 + ROUNDING)
        whole = (z == 0) & (r >= 1)
        low, high = np.clip([z - r - ROUNDING, z + r + ROUNDING], -limit, limit)
        # The axes that were never halved share one radius, and so their t lie in the unit ball.
        z, r = (low + high) / 2, (high - low) / 2 + ROUNDING
        z, r = np.where(whole, 0, z), np.where(whole, limit, r)
        space = Space(axes, np.pad(whole, ((0, axes - self.states), (0, 0))))
        matrix, radii = _frame(self.frame)
        errors = (radii + ROUNDING * np.abs(matrix)) @ (np.abs(z) + r)
        slopes = np.pad(matrix[..., None] * r, ((0, 0), (0, axes - self.states), (0, 0)))
        x = [
            Batch.of(moved, row, 0, error, space).shift(centre)
            for moved, row, error, centre in zip(
                matrix @ z, slopes, errors, self.frame.barrier.centre, strict=True
            )
        ]
        return x + along_axes(middle, radius, space)[self.states :]

    def open_claims(self, wanted: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return super().open_claims({c: x & ~(self.spare < 0) for c, x in wanted.items()})

    def _narrow_to(self, cells: np.ndarray) -> None:
        super()._narrow_to(cells)
        self.likely = self.likely[:, cells]

    def inputs(self) -> list[Batch]:
        feedback = self.frame.feedback
        seen = self.system.measured(self.state, repeats=True) or ()
        return self.from_feedback(feedback.over(seen)[0]) if feedback else super().inputs()

    def proves(self, claim: str) -> np.ndarray:
        return self._decays() if claim == "decay" else super().proves(claim)

    def _decays(self) -> np.ndarray:
        """The inequalities are those of `BallCell._decays`."""
        barrier, certificate = self.frame.barrier, self.certificate
        rows, least = barrier.coordinates(self.image), certificate.retention
        after = _above_squares(rows).shift(-barrier.offset - certificate.level)
        rise = upper_where(after, self.excess, min(sum(split(least)) + ROUNDING, 1.0), self.states)
        proven = rise <= 0
        if not certificate.level.is_zero():
            shrinks = rise <= -sum(split((1 - least) * certificate.level)) * (1 - ROUNDING)
            proven |= shrinks & (upper_where(after, self.excess, 0.0, self.states) <= 0)

        sides, goal = self.sides, after - self.excess
        bends = np.sum([np.abs(r.quadratic + r.quadratic.swapaxes(0, 1)).sum(1) for r in rows], 0)
        loose = sum(np.abs(r.linear[sides:]).sum(0) + r.error for r in rows)
        scores = bends[:sides] + 3 * loose * self.likely + np.abs(goal.linear[:sides]) / 10
        self.scores = np.where(np.isfinite(scores), scores, self.likely)
        self.suspect = np.sum([row.centre**2 for row in rows], 0) - float(
            barrier.offset + certificate.level
        )
        return proven & self._is_defined


def _above_squares(rows: Sequence[Batch]) -> Batch:
    """The inequality is that of `ellipsoid._above_squares`."""
    a, slopes = np.stack([row.centre for row in rows]), np.stack([row.linear for row in rows])
    gram, space = np.einsum("pib,pjb->ijb", slopes, slopes), rows[0].space
    stray, lengths = sum(row.tail**2 for row in rows) + TINY, np.einsum("iib->ib", gram)
    reach = (lengths * ~space.in_ball).sum(0) + (lengths * space.in_ball).max(0)  # type: ignore[operator]
    eps = np.sqrt(stray / (reach + 1e-200) + 1e-200).clip(max=1e3)  # it scales `rounding`
    constant = (a * a).sum(0) + (1 + 1 / eps) * stray
    quadratic = gram * (1 + eps)
    for row in rows:
        constant += 2 * np.abs(row.centre) * row.error
        quadratic += row.quadratic * (2 * row.centre)
    rounding = 4 * ROUNDING * (2 + eps) * sum(row.size**2 for row in rows)
    return Batch.of(constant, 2 * np.einsum("pb,pib->ib", a, slopes), quadratic, rounding, space)


def upper_where(goal: Batch, constraint: Batch, least: float, states: int) -> np.ndarray:
    """Bounds `goal - m constraint` for the best m from `least` to 3 that a search finds."""
    order = np.append(0, 1 + np.roll(np.arange(goal.space.axes), -states))  # z goes first
    first, second = (
        _matrix(model)[np.ix_(order, order)][:, :, None] for model in (goal, constraint)
    )
    assert goal.space.in_ball is not None
    in_ball, (low, high) = goal.space.in_ball[order[1:] - 1], np.arcsinh([(least - 1) * 1e4, 2e4])
    best, share = np.full(len(goal.centre), np.inf), np.full(len(goal.centre), 0.5)
    for width in (1 / 2, 1 / 6, 1 / 18, 1 / 54):
        shares = (share + width * TRIALS).clip(0, 1)
        m = np.maximum(1 + np.sinh(low + shares * (high - low)) / 1e4, least)
        rest = goal.error + m * constraint.error + ROUNDING * (goal.size + m * constraint.size)
        bounds = np.nan_to_num(
            _eliminated(first - m * second, in_ball) + rest, nan=np.inf, neginf=np.inf
        )
        share, best = (
            np.take_along_axis(shares, bounds.argmin(0)[None], 0)[0],
            np.minimum(best, bounds.min(0)),
        )
    return best


def _matrix(model: Batch) -> np.ndarray:
    matrix = np.empty((model.space.axes + 1, model.space.axes + 1, len(model.centre)))
    matrix[0, 0], matrix[1:, 1:] = (
        model.centre,
        (model.quadratic + model.quadratic.swapaxes(0, 1)) / 2,
    )
    matrix[0, 1:] = matrix[1:, 0] = model.linear / 2
    return matrix


def _eliminated(matrix: np.ndarray, in_ball: np.ndarray) -> np.ndarray:
    size = np.abs(matrix).sum((0, 1))
    for k in range(len(in_ball), 0, -1):
        row, curve = matrix[k, :k], matrix[k, k]
        length = np.abs(row).sum(0)
        likely = 0.4 * np.abs(row[0]) + 0.6 * length
        pivot = np.maximum(-curve, np.where(in_ball[k - 1], 1e-9 * likely, likely)) + 1e-100
        matrix = matrix[:k, :k] + row[:, None] * (row / pivot)
        matrix[0, 0] += np.maximum(pivot + curve, 0)
        size += length * (length / pivot) + pivot
    return matrix[0, 0] + ROUNDING * size + 1e-150
