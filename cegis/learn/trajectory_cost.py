"""A first barrier for a fixed loop, from its own trajectories.

Let V(x) add up the squared distances from where the loop settles, along the trajectory from x. A
step lowers V by its first term, so V's sublevel sets are invariant, and follow the trajectories.
"""

import numpy as np

from cegis.candidate.simulation import simulate
from cegis.learn.loss import WALL_DANGER, Batch
from cegis.learn.points import Sampler

_RUNS, _LONGEST = 256, 400
_POINTS = 24_000
_SETTLED = 0.02  # of the mean squared distance at its largest
_ROOM = 1.15  # around the safe set, in sqrt(V)
_STRETCHES = 0.6, 2.5  # of the trajectories, to reach the edge of the set and beyond


class TrajectoryCost:
    """Points are scaled, one in each row."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, rng = sampler, np.random.default_rng(0)
        paths = self._paths(sampler.safe[rng.integers(len(sampler.safe), size=_RUNS)], _LONGEST)[0]
        self._centre = paths[-max(len(paths) // 4, 1) :].mean((0, 1))
        moves = self._moves(paths)
        spread = (moves**2).sum(2).mean(1)
        self._steps = int(np.flatnonzero(spread >= _SETTLED * spread.max())[-1]) + 2
        cloud = moves[: self._steps].reshape(-1, sampler.states)
        self._widths = np.abs(cloud).max(0) + 0.02
        stretched = cloud[rng.integers(len(cloud), size=_POINTS // 2)]
        stretched *= rng.uniform(*_STRETCHES, (len(stretched), 1))
        stretched += (
            self._widths * rng.random((len(stretched), 1)) * rng.normal(size=stretched.shape) / 2
        )
        nearby = (self._centre + stretched).clip(-1, 1).astype(np.float32)
        self.points = np.vstack([nearby, sampler.along_rays(rng, _POINTS // 2)])
        safe = self._values(sampler.safe[::8])
        level = _ROOM * safe[np.isfinite(safe)].max(initial=1e-9)
        self.heights = np.minimum(self._values(self.points) / level - 1, WALL_DANGER)

    def _paths(self, starts: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        model = self._sampler.model
        calm = np.broadcast_to(model.noise.middle, (steps, len(starts), len(model.noise)))
        runs = simulate(model, self._sampler.unscaled(starts), calm)
        paths = np.nan_to_num((runs.states - model.states.middle) / model.states.half)
        return paths.clip(-2, 2), runs.lost

    def _moves(self, paths: np.ndarray) -> np.ndarray:
        moves, angles = paths - self._centre, list(self._sampler.model.periodic)
        moves[..., angles] = (moves[..., angles] + 1) % 2 - 1
        return moves

    def _values(self, starts: np.ndarray) -> np.ndarray:
        """sqrt(V), which is infinite where the trajectory is lost."""
        found = []
        for part in np.array_split(starts, 1 + len(starts) // 2048):
            paths, lost = self._paths(part, self._steps)
            total = ((self._moves(paths) / self._widths) ** 2).sum((0, 2))
            found.append(np.where(lost, np.inf, np.sqrt(total)))
        return np.concatenate(found)

    def batches(self, rng: np.random.Generator) -> Batch:
        return self._sampler.labelled_with(rng, self.points, self.heights.astype(np.float32))
