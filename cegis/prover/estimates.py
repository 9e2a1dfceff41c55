"""Sampled figures: the set's volume, the lowest h, and lower bounds of the Lipschitz constants."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.prover.paper.levels import Rates
from cegis.system.model import Model
from cegis.system.variables import Box

_ENOUGH_HITS = 100  # of uniform states, for a volume within a tenth
_WALKERS, _MOVES, _MOST_LEVELS = 1024, 10, 80
_KEPT_SHARE, _ACCEPTED_MOVES = 0.2, 0.3


class Slopes(NamedTuple):
    barrier: float
    closed_loop: float
    barrier_anywhere: float
    lowest: float


def _heights(model: Model, candidate: Candidate, x: np.ndarray) -> np.ndarray:
    return np.where(model.assumed(np, list(x)) <= 0, candidate.height(np, x), np.inf)


def sampled_heights(model: Model, candidate: Candidate, count: int = 2**17) -> np.ndarray:
    """h at uniform states, the same ones every time."""
    points = model.states.sample(np.random.default_rng(0), count).T
    with np.errstate(all="ignore"):
        return np.concatenate(
            [_heights(model, candidate, x) for x in np.split(points, count // 4096, 1)]
        )


def volume(model: Model, candidate: Candidate, level: float) -> float:
    hits = sampled_heights(model, candidate) <= level
    share = hits.mean() if hits.sum() >= _ENOUGH_HITS else _small_share(model, candidate, level)
    return float(share * model.states.volume)


def _small_share(model: Model, candidate: Candidate, level: float) -> float:
    """By subset simulation: a product of shares, each of one level's set within the last one's."""
    rng, box, share, step = np.random.default_rng(0), model.states, 1.0, 0.5
    points = box.sample(rng, _WALKERS)
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(_heights(model, candidate, points.T), nan=np.inf)
        for _ in range(_MOST_LEVELS):
            top = max(np.quantile(heights, _KEPT_SHARE), level)
            kept = np.flatnonzero(heights <= top)
            share *= len(kept) / _WALKERS
            if top == level:
                return share
            if len(kept) in (0, _WALKERS):
                break
            chosen = rng.choice(kept, _WALKERS)
            points, heights = points[chosen], heights[chosen]
            for _ in range(_MOVES + len(box)):
                # The difference of two walkers is a step that has the set's own shape.
                moves = points[rng.permutation(_WALKERS)] - points[rng.permutation(_WALKERS)]
                trial = points + step * moves
                found = _heights(model, candidate, trial.T)
                good = (found <= top) & (box.clip(trial) == trial).all(1)
                points[good], heights[good] = trial[good], found[good]
                step *= np.exp(good.mean() - _ACCEPTED_MOVES)
    return 0.0


def cube_scale(box: Box) -> np.ndarray:
    """Dividing by this makes the box a cube, and leaves a cube as it is."""
    return box.half / box.half.max()


def sampled_slopes(model: Model, candidate: Candidate, top: float, scale: np.ndarray) -> Slopes:
    """The steepest short chords found where `h <= top`."""
    count, rng = len(scale), np.random.default_rng(0)
    points = model.domain.sample(rng, 16384)
    step = 1e-7 * (model.states.half / scale).min()

    def height(z: np.ndarray) -> np.ndarray:
        return candidate.height(np, z[:count])[None]

    def steepness(function: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
        moves = np.eye(len(z), count) * (step * scale)
        moved = function((z[:, None] + moves[..., None]).reshape(len(z), -1))
        chords = (moved.reshape(-1, count, z.shape[1]) - function(z)[:, None]) / step
        chords = chords / scale[:, None, None] if function is not height else chords
        chords = np.nan_to_num(chords, nan=0.0, posinf=0.0, neginf=0.0).clip(-1e100, 1e100)
        return np.sqrt(np.linalg.eigvalsh(np.einsum("kib,kjb->bij", chords, chords))[:, -1])

    def within(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
        return lambda z: np.where(height(z)[0] <= top, steepness(function, z), 0.0)

    with np.errstate(all="ignore"):
        depth, deepest = _climb(lambda z: -height(z)[0], points, model.domain, rng)
        inside = np.vstack([deepest, points[height(points.T)[0] <= top][:4096]])
        barrier, _ = _climb(within(height), inside, model.domain, rng)
        step_slope = within(lambda z: np.stack(candidate.loop(model).step_from(np, z).end))
        closed_loop, _ = _climb(step_slope, inside, model.domain, rng)
        anywhere, _ = _climb(lambda z: steepness(height, z), points[:4096], model.domain, rng)
    return Slopes(max(barrier, 1e-9), max(closed_loop, 1e-9), max(anywhere, barrier, 1e-9), -depth)


def _climb(
    score: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    box: Box,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    values = score(points.T)
    best = np.argsort(-values, kind="stable")[:96]
    points, values = points[best], values[best]
    for size in np.geomspace(0.05, 1e-4, 24):
        trial = box.clip(points + size * box.half * rng.normal(size=points.shape))
        trial_values = score(trial.T)
        better = trial_values > values
        points[better], values[better] = trial[better], trial_values[better]
    return float(np.nan_to_num(values[np.nan_to_num(values, nan=-np.inf).argmax()])), points


def misses_margin(model: Model, candidate: Candidate, level: float, rates: Rates) -> bool:
    """Whether Algorithm 1's test fails at one of some thousand states of S."""
    points = model.domain.sample(np.random.default_rng(0), 2**15).T
    with np.errstate(all="ignore"):
        now = candidate.height(np, points[: len(model.states)])
        then = candidate.height(np, candidate.successor(np, model, points))
        return bool(((now <= level) & (then - (1 - rates.alpha) * now > -rates.delta)).any())


def allowed_states(model: Model, count: int) -> tuple[np.ndarray, float]:
    """Columns of uniform states that are not unsafe and meet `assume`, and the volume of all."""
    points = model.states.sample(np.random.default_rng(1), 2**16)
    allowed = (model.margin("hazard", points) > 0) & (model.margin("assume", points) <= 0)
    return points[allowed][:count].T, float(max(allowed.mean(), 2**-17) * model.states.volume)


def share(model: Model, volume: float) -> float:
    return min(volume / allowed_states(model, 0)[1], 1.0)
