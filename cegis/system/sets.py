"""Finds and samples states of the safe and unsafe sets, however little of the box they fill."""

from collections.abc import Callable

import numpy as np

from cegis.system.variables import Box

Margin = Callable[[np.ndarray], np.ndarray]


def find_members(
    margin: Margin, box: Box, rng: np.random.Generator, effort: float = 1.0
) -> np.ndarray:
    """Some states with a margin of at most zero, by sampling and then descent; maybe none."""
    uniform = box.sample(rng, int(8192 * effort))
    landmarks = box.clip(np.stack([box.middle, 0 * box.middle, *box.inner]))
    central = box.middle + (uniform - box.middle) * rng.random((len(uniform), 1))
    points = np.vstack([landmarks, uniform, central])
    values = margin(points)
    if (values <= 0).sum() >= 64:
        return points[values <= 0]
    best = np.argsort(values, kind="stable")[:256]
    points, values = points[best], values[best]
    for scale in np.geomspace(0.3, 1e-13, int(500 * effort)):
        if (values <= 0).mean() > 0.25:
            break
        partner = points[rng.permutation(len(points))]
        moved = rng.random(points.shape) < 0.7
        step = scale * box.half * rng.normal(size=points.shape) * moved
        trial = box.clip(points + step + (partner - points) * (rng.random((len(points), 1)) < 0.2))
        trial_values = margin(trial)
        better = trial_values < values
        points[better], values[better] = trial[better], trial_values[better]
    if effort == 1 and not (values <= 0).any():
        points[0] = _along_axes(margin, box, points[values.argmin()])
    # Sets that only touch do so at round numbers, as a rule.
    points = np.vstack([points, box.clip(points.round(6))])
    return points[margin(points) <= 0]


def _along_axes(margin: Margin, box: Box, point: np.ndarray) -> np.ndarray:
    """One state after another: in many dimensions, a random step spoils more than it mends."""
    for axis in range(len(box)):
        for reach in np.geomspace(2, 2e-6, 5):
            line = np.tile(point, (65, 1))
            line[:, axis] += reach * box.half[axis] * np.roll(np.linspace(-1, 1, 65), -32)
            line = box.clip(line)
            point = line[margin(line).argmin()]
    return point


def sample_set(margin: Margin, box: Box, rng: np.random.Generator, count: int) -> np.ndarray:
    """Roughly uniform states of a set, by a random walk at many scales; none if it is empty."""
    members = find_members(margin, box, rng)
    if not len(members):
        return members
    points = members[rng.integers(len(members), size=count)]
    for _ in range(60):
        # Steps as long as the cloud is wide let it grow from one point to fill a thin set.
        spread = points - points[rng.permutation(count)]
        jitter = box.half * 10 ** rng.uniform(-7, 0, (count, 1))
        trial = points + rng.normal(size=points.shape) * (0.5 * np.abs(spread) + jitter)
        inside = (margin(trial) <= 0) & (box.clip(trial) == trial).all(1)
        points[inside] = trial[inside]
    return points


def onto_boundary(
    margin: Margin, box: Box, rng: np.random.Generator, members: np.ndarray
) -> np.ndarray:
    """Moves members to the edge of their set, by bisection towards a random state."""
    return bisect(margin, members, box.sample(rng, len(members)))


def into_corners(
    margin: Margin, box: Box, rng: np.random.Generator, members: np.ndarray
) -> np.ndarray:
    """Pushes members as far as they go along each axis in turn, since corners bind first."""
    for axis in rng.permutation(len(box)):
        outside = members.copy()
        outside[:, axis] = box.inner[rng.integers(2, size=len(members)), axis]
        members = bisect(margin, members, outside)
    return members


def bisect(margin: Margin, inside: np.ndarray, outside: np.ndarray, steps: int = 16) -> np.ndarray:
    """Moves each row of `inside` towards that of `outside`, as far as the margin stays <= 0."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        member = (margin(middle) <= 0)[:, None]
        inside, outside = np.where(member, middle, inside), np.where(member, outside, middle)
    return inside
