"""A small home: an LQR gain, and an ellipsoid that shrinks until it is proven."""

from dataclasses import dataclass

import numpy as np

from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.learn.progress import Findings, Knowledge, Stage, Trained, Unsuited
from cegis.learn.structured.ellipsoid import EllipsoidLearner, Shape, fitted
from cegis.learn.structured.plant import scaled_step
from cegis.system.model import Model
from cegis.tubes.batches import LONGEST_HORIZON, NEVER, simulated_arrivals
from cegis.tubes.tube import Recovery

_SCALES = 0.8 ** np.arange(32)
_SHRINKING, _MOST_PROOFS = 0.55, 7
_KEPT_PACE = 0.2  # of the linear loop's, that the edge of the ellipsoid must still have
_POINTS = 1024
_AS_GOOD, _AS_GOOD_WITH_SAFE = 0.97, 0.85  # of the most states that any gain saves


@dataclass(frozen=True, eq=False)
class RegulatorLearner(EllipsoidLearner):
    # The user's own problem. Here the goal is a wall, and the safe set only marks the equilibrium.
    whole: Model
    starts: tuple[np.ndarray, np.ndarray]  # columns of its safe states, and of its allowed ones

    def stalled(self, stage: Stage) -> bool:
        return stage.failed_proofs >= _MOST_PROOFS

    def train(
        self, knowledge: Knowledge, stage: Stage, rng: np.random.Generator, holds_safe: bool
    ) -> Trained:
        if earlier := self._from_candidate(self.earlier(knowledge)):
            shape = _scaled(earlier, _SHRINKING)
        else:
            shape = self._best(self._shapes(rng))
        return Trained(knowledge, self._candidate(shape), {}, Findings({}, 0.0, 0.0))

    def candidates(self, rng: np.random.Generator) -> list[Candidate]:
        return list(map(self._candidate, self._shapes(rng)))

    def _shapes(self, rng: np.random.Generator) -> list[Shape]:
        shapes = [s for gain, _ in self.plant.regulators() if (s := self._largest(gain, rng))]
        if not shapes:
            raise Unsuited("no ellipsoid about the equilibrium holds against the disturbances")
        return shapes

    def _largest(self, gain: np.ndarray, rng: np.random.Generator) -> Shape | None:
        """The largest ellipsoid whose edge seems to step inward, with a margin."""
        import scipy.linalg

        plant, (a, b, e) = self.plant, self.plant.linear
        loop, eye = a + b @ gain, np.eye(len(a))
        pace = 1 - np.abs(np.linalg.eigvals(loop)).max() ** 2
        # With this P, x'Px falls by at least half that pace, in every direction.
        squares = [
            np.linalg.inv(scipy.linalg.solve_discrete_lyapunov(loop.T / np.sqrt(1 - pace / 2), eye))
        ]
        # Failing that, the shape of the states that the noise can reach.
        pushes = np.hstack([e, b @ gain * plant.errors, b * plant.gaps, np.diag(plant.doubt)])
        if size := np.linalg.norm(pushes, 2) ** 2:
            noise = (
                pushes @ pushes.T / size
                + 0.1 * b @ b.T / (np.linalg.norm(b) ** 2 + 1e-30)
                + 1e-3 * eye
            )
            rates = np.sqrt(1 - pace * np.array([0.5, 0.25, 0.75]))
            squares += [scipy.linalg.solve_discrete_lyapunov(loop / rate, noise) for rate in rates]
        shapes = (self._kept(np.linalg.cholesky(square), gain, pace, rng) for square in squares)
        return next(filter(None, shapes), None)

    def _kept(
        self, frame: np.ndarray, gain: np.ndarray, pace: float, rng: np.random.Generator
    ) -> Shape | None:
        plant, (x, u) = self.plant, self.plant.equilibrium
        shape = Shape(x, frame, u, gain @ frame)
        shape = fitted(np, shape, self._surroundings(shape, Knowledge(), rng, 1.0, 1.0, 1.0))
        z, w = (
            rng.normal(size=(len(x), _POINTS)),
            rng.choice([-1.0, 1.0], (len(self.model.noise), _POINTS)),
        )
        z /= np.linalg.norm(z, axis=0)
        misread = gain @ (plant.errors[:, None] * rng.choice([-1.0, 1.0], z.shape))
        if plant.gaps.any():
            misread += plant.gaps[:, None] * rng.choice([-1.0, 1.0], misread.shape)
        before = np.inf
        for small in (_scaled(shape, scale) for scale in _SCALES):
            image = scaled_step(
                np,
                self.model,
                x[:, None] + small.frame @ z,
                u[:, None] + small.push @ z + misread,
                w,
            )
            doubt = np.linalg.norm(np.abs(inverse := np.linalg.inv(small.frame)) @ plant.doubt)
            reached = np.linalg.norm(inverse @ (image - x[:, None]), axis=0).max() + doubt
            if reached**2 <= 1 - _KEPT_PACE * pace:
                return small
            if reached > 1.05 * before:  # the noise has the say, and more so in a smaller one
                break
            before = reached
        return None

    def _best(self, shapes: list[Shape]) -> Shape:
        """Of those whose saturated gain brings most states home, the quickest.

        Tubes from the safe set close only under a gain that contracts them soon, so with a safe
        set that counts for more.
        """
        if len(shapes) == 1:
            return shapes[0]
        backup, (safe, allowed), scores = Backup.plain(self.whole, LONGEST_HORIZON), self.starts, []
        for shape in shapes:
            recovery = Recovery(self.whole, self._candidate(shape), self.level, backup)
            steps = np.split(
                simulated_arrivals(recovery, np.hstack([safe, allowed])), [len(safe.T)]
            )
            timed = steps[0] if safe.size else steps[1]
            time = timed[timed != NEVER].mean() if (timed != NEVER).any() else LONGEST_HORIZON
            scores.append((*((part != NEVER).sum() for part in steps), time))
        most, widest, _ = max(scores)
        least = widest * (_AS_GOOD_WITH_SAFE if safe.size else _AS_GOOD)
        times = [
            time if held == most and saved >= least else np.inf for held, saved, time in scores
        ]
        return shapes[int(np.argmin(times))]


def _scaled(shape: Shape, factor: float) -> Shape:
    return shape._replace(frame=factor * shape.frame, push=factor * shape.push)
