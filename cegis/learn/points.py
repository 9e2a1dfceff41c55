"""Where the learner's points come from: the problem's sets, the barrier's edge, past failures."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from cegis.candidate.claims import CLAIMS
from cegis.candidate.simulation import simulate
from cegis.errors import InputError
from cegis.language.sanity import NO_SAFE_STATE
from cegis.learn.loss import SAFE_DANGER, WALL_DANGER, Batch
from cegis.system import sets
from cegis.system.model import Model

TrainingSet = dict[str, np.ndarray]  # failing points by loss term, one in each row, in user units
Heights = Callable[[np.ndarray], np.ndarray]  # h - level, at columns of scaled states
TERMS = ("safe", "unsafe", "decay")
_BATCH = (96, 128, 416)  # points for each term in one step
_BATCHES = 32  # drawn at once, and cycled through
_POOL = 8192  # states of each set
_RUNS, _HORIZON = 256, 100
_KEPT = 20_000  # failures of each term
_EDGES, _CORNERS = 0.35, 0.25  # shares of the safe pool: S is tight there first
_RECALLED, _LATEST = 0.3, 1024  # the share of past failures in a batch, and how many count as new
_JITTER = 0.05  # moves a recalled failure, so that its neighbours are mended too
_EDGE_LEVELS = -1.5, 1  # in bands; more inside S, where the claims hold
_EDGE_BISECTIONS = 9
_OVERSHOOT = 5  # disturbances are drawn this much too wide and clipped, so most are at an end


def with_failures(
    training_set: TrainingSet, failing: Mapping[str, np.ndarray], model: Model
) -> TrainingSet:
    """`failing` has rows of a severity and a point. When a term's store is full, it is thinned."""
    result = dict(training_set)
    for kind, rows in failing.items():
        terms, points = [CLAIMS[kind].loss_term if kind in CLAIMS else "decay"], rows[:, 1:]
        groups = [points]
        if kind == "undecided":
            terms += ["safe", "unsafe"]
            states = points[:, : len(model.states)]
            groups += [points[model.margin(which, states) <= 0] for which in terms[1:]]
        for term, group in zip(terms, groups, strict=True):
            old = result.get(term, group[:0])
            result[term] = np.vstack([old[::2] if len(old) > _KEPT else old, group])
    return {term: points for term, points in result.items() if len(points)}


class Sampler:
    """Everything here is scaled to [-1, 1], in float32, with one point in each row."""

    def __init__(self, model: Model) -> None:
        self.model, self.states = model, len(model.states)
        # The same draws as when the problem was read, so the safe set is found again.
        rng = np.random.default_rng(0)
        self.safe = self._pool("safe", rng, edges=_EDGES, corners=_CORNERS)
        if not len(self.safe):
            raise InputError(f"safe: {NO_SAFE_STATE}")
        self.unsafe = self._pool("unsafe", rng, edges=0.0, corners=0.0)
        self.walls = self._walls(rng)
        self.held = self.safe if len(model.inputs) else np.vstack([self.safe, self._reached(rng)])

    def scaled(self, points: np.ndarray) -> np.ndarray:
        size, box = points.shape[1], self.model.domain
        return ((points - box.middle[:size]) / box.half[:size]).astype(np.float32)

    def unscaled(self, points: np.ndarray) -> np.ndarray:
        size, box = points.shape[1], self.model.domain
        return np.clip(box.middle[:size] + box.half[:size] * points, *box.inner[:, :size])

    def _pool(
        self, which: str, rng: np.random.Generator, edges: float, corners: float
    ) -> np.ndarray:
        margin, box = partial(self.model.margin, which), self.model.states
        members = sets.sample_set(margin, box, rng, _POOL)
        if not len(members):
            return self.scaled(members)
        first, second = int(edges * len(members)), int((edges + corners) * len(members))
        members[:first] = sets.onto_boundary(margin, box, rng, members[:first])
        members[first:second] = sets.into_corners(margin, box, rng, members[first:second])
        return self.scaled(members)

    def _reached(self, rng: np.random.Generator) -> np.ndarray:
        """Without inputs, S must hold all that safe states lead to. Early steps count most."""
        starts = self.unscaled(_pick(rng, self.safe, _RUNS))
        noise = self.model.noise.sample(rng, _HORIZON * _RUNS).reshape(
            _HORIZON, _RUNS, len(self.model.noise)
        )
        runs = simulate(self.model, starts, noise)
        steps = np.geomspace(1, len(runs.states) - 1, _POOL // 2 // _RUNS).round().astype(int)
        return self.scaled(runs.states[steps][:, ~runs.lost].reshape(-1, self.states))

    def _walls(self, rng: np.random.Generator) -> np.ndarray:
        """Where h must be high: the rim, the unsafe set, and its edge as the safe set sees it."""
        count = 4 * _POOL
        rim = self._uniform(rng, count) * rng.random((count, 1), np.float32) ** 0.5
        axes, signs = rng.integers(self.states, size=count), rng.choice([-1, 1], count)
        rim[np.arange(count), axes] = signs
        rim = rim[np.isfinite(self.model.landing[(signs + 1) // 2, axes])]
        rim = rim[self.model.margin("assume", self.unscaled(rim)) <= 0]
        if not len(self.unsafe):
            # With nothing at all to avoid, one state that is not safe stands in.
            outsiders = self._uniform(rng, count)
            return (
                rim
                if len(rim)
                else outsiders[[self.model.margin("safe", self.unscaled(outsiders)).argmax()]]
            )
        margin = partial(self.model.margin, "unsafe")
        start, end = (self.unscaled(_pick(rng, pool, count)) for pool in (self.unsafe, self.safe))
        edge = self.scaled(sets.bisect(margin, start, end))
        return np.vstack([rim[: count // 2], edge, _pick(rng, self.unsafe, count // 2)])

    def _uniform(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return 2 * rng.random((count, self.states), np.float32) - 1

    def along_rays(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Between safe states and random ones: in many dimensions, uniform points all miss S."""
        start = _pick(rng, self.safe, count)
        return start + rng.random((count, 1), np.float32) * (self._uniform(rng, count) - start)

    def _near_edge(
        self, rng: np.random.Generator, barrier: Heights, count: int, band: float
    ) -> np.ndarray:
        """Where rays from the set to the walls cross a level close to 0."""
        seeds = np.vstack([self.along_rays(rng, count // 2), self._uniform(rng, count // 2)])
        seeds = np.vstack([seeds[barrier(seeds.T) <= 0], _pick(rng, self.held, count // 8)])
        levels = band * rng.uniform(*_EDGE_LEVELS, count).astype(np.float32)
        start, end = _pick(rng, seeds, count), _pick(rng, self.walls, count)
        return sets.bisect(lambda x: barrier(x.T) - levels, start, end, _EDGE_BISECTIONS)

    def _disturbed(self, rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
        """Mostly corners of the disturbance box, where the worst case usually is."""
        w = rng.uniform(-_OVERSHOOT, _OVERSHOOT, (len(states), len(self.model.noise))).clip(-1, 1)
        return np.hstack([states, w.astype(np.float32)])

    def _recalled(self, rng: np.random.Generator, failures: np.ndarray, count: int) -> np.ndarray:
        """Half from the latest failures, half from all."""
        latest = _pick(rng, failures[-_LATEST:], count // 2)
        return self.scaled(np.vstack([latest, _pick(rng, failures, count - count // 2)]))

    def domain(
        self, rng: np.random.Generator, barrier: Heights, count: int, band: float
    ) -> np.ndarray:
        parts = [self._uniform(rng, count // 4), self.along_rays(rng, count // 4)]
        edge = self._near_edge(rng, barrier, count - 2 * (count // 4), band)
        return self._disturbed(rng, np.vstack([*parts, edge]))

    def batches(
        self,
        rng: np.random.Generator,
        barrier: Heights,
        training_set: TrainingSet,
        band: float,
    ) -> Batch:
        """Points for the loss, of which some are past failures."""
        groups = []
        for term, size in zip(TERMS, _BATCH, strict=True):
            total = size * _BATCHES
            recalled = int(_RECALLED * total) if term in training_set else 0
            if term == "decay":
                points = self.domain(rng, barrier, total - recalled, band)
            else:
                points = _pick(rng, self.held if term == "safe" else self.walls, total - recalled)
            if recalled:
                past = self._recalled(rng, training_set[term], recalled)[:, : points.shape[1]]
                points = np.vstack([points, self._jittered(rng, term, past)])
            groups.append(points[rng.permutation(total)])
        return _batched(groups, np.zeros(total, np.float32))

    def labelled_batches(self, rng: np.random.Generator) -> Batch:
        """Points on rays from the safe set to the walls, whose danger grows along the way."""
        safe, unsafe, count = (size * _BATCHES for size in _BATCH)
        start, along = _pick(rng, self.safe, count), rng.random(count, np.float32)
        rays = self._disturbed(
            rng, start + along[:, None] * (_pick(rng, self.walls, count) - start)
        )
        groups = [_pick(rng, self.held, safe), _pick(rng, self.walls, unsafe), rays]
        return _batched(groups, (WALL_DANGER - SAFE_DANGER) * along**2 + SAFE_DANGER)

    def labelled_with(
        self, rng: np.random.Generator, points: np.ndarray, labels: np.ndarray
    ) -> Batch:
        safe, unsafe, count = (size * _BATCHES for size in _BATCH)
        chosen = rng.integers(len(points), size=count)
        groups = [_pick(rng, self.safe, safe), _pick(rng, self.walls, unsafe)]
        return _batched([*groups, self._disturbed(rng, points[chosen])], labels[chosen])

    def uniform_groups(
        self, rng: np.random.Generator, count: int, radius: float
    ) -> list[np.ndarray]:
        """The paper's training set: uniform points in the two sets and in the ball D."""
        points = self._uniform(rng, count)
        groups = []
        for which, pool in (("safe", self.safe), ("unsafe", self.walls)):
            members = points[self.model.margin(which, self.unscaled(points)) <= 0]
            groups.append(members if len(members) else pool)
        ball = points[np.linalg.norm(points, axis=1) <= radius]
        return [*groups, self._disturbed(rng, ball if len(ball) else self.safe)]

    def batches_from(
        self, rng: np.random.Generator, groups: list[np.ndarray], training_set: TrainingSet
    ) -> Batch:
        """Drawn from fixed groups, to which the past failures are appended."""
        drawn = []
        for term, group, size in zip(TERMS, groups, _BATCH, strict=True):
            if term in training_set:
                group = np.vstack([group, self.scaled(training_set[term])[:, : group.shape[1]]])
            drawn.append(_pick(rng, group, size * _BATCHES))
        return _batched(drawn, np.zeros(len(drawn[2]), np.float32))

    def _jittered(self, rng: np.random.Generator, term: str, points: np.ndarray) -> np.ndarray:
        sizes = _JITTER * rng.random((len(points), 1)) ** 2
        moved = (points + sizes * rng.normal(size=points.shape)).clip(-1, 1).astype(np.float32)
        if term == "decay":
            return moved
        return np.where(self.model.margin(term, self.unscaled(moved))[:, None] <= 0, moved, points)

    def probes(
        self,
        rng: np.random.Generator,
        barrier: Heights,
        training_set: TrainingSet,
        band: float,
        count: int,
    ) -> np.ndarray:
        """The falsifier's starting points, in user units, one in each column."""
        fixed = self._disturbed(
            rng, np.vstack([_pick(rng, self.safe, count // 8), _pick(rng, self.walls, count // 8)])
        )
        past = [points[-(count // 24) :] for points in training_set.values()]
        fresh = self.domain(rng, barrier, count - len(fixed) - sum(map(len, past)), band)
        return np.vstack([self.unscaled(np.vstack([fixed, fresh])), *past]).T.copy()


def _batched(groups: list[np.ndarray], danger: np.ndarray) -> Batch:
    safe, unsafe, decay = (
        points.reshape(_BATCHES, -1, points.shape[1]).transpose(0, 2, 1).copy() for points in groups
    )
    return Batch(safe, unsafe, decay, danger.reshape(_BATCHES, -1))


def _pick(rng: np.random.Generator, pool: np.ndarray, count: int) -> np.ndarray:
    return pool[rng.integers(len(pool), size=count)]
