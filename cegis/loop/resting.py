"""Finds a home that may be placed wherever the plant can rest, and proves it.

One that drifts is tried first: it needs no memory, and no symmetry but that the plant stands still.
One that is anchored also holds against a steady push. It is proven as a problem of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.live import live_in
from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.candidate.cone import Cone
from cegis.candidate.controlled import ControlledPlant
from cegis.candidate.quadratic import Quadratic
from cegis.candidate.rest import Rest
from cegis.language.compiler import exact_dynamics
from cegis.language.problem import Problem, parse_problem
from cegis.learn.progress import Unsuited
from cegis.learn.structured.brakes import brakes
from cegis.learn.structured.plant import Plant
from cegis.learn.structured.regulator import RegulatorLearner
from cegis.loop import small_home
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.prover import drift, estimates
from cegis.prover.estimates import allowed_states
from cegis.prover.methods import prove
from cegis.prover.reach import measured
from cegis.settings import controller_cost
from cegis.support.types import Document
from cegis.system.closed_loop import ClosedLoop
from cegis.system.dynamics import Dynamics
from cegis.system.model import Model
from cegis.system.standstill import rests_at_zero
from cegis.system.symmetry import translations
from cegis.system.variables import Box
from cegis.tubes.batches import LONGEST_HORIZON, NEVER, arrivals, simulated_arrivals
from cegis.tubes.tube import STRIDE, Recovery

# As shares of the half-widths: how far a cone may reach, and the boxes that anchored homes try.
_LARGEST_CONE, _LEAST_REACH = 0.25, 1e-9
_SIZES = [(0.003, 0.1), (0.01, 0.2), (0.03, 0.4), (0.1, 0.6), (0.3, 0.9)]  # free states; others
_SHRINKINGS, _SHRINKING, _GUESSES = 20, 0.6, 24
_STARTS, _TUBES, _AS_GOOD, _CELLS = 256, 16, 0.99, 4000

_BY_CHANCE = 1.15  # by which so few states may make a share seem too small
NO_HOME = (
    "With `live` or `obstacles` the plant must be able to rest: no linear feedback was found that "
    "keeps it near an equilibrium. Let the range of each speed reach beyond 0, widen the input "
    "limits, or narrow the disturbances and the live ranges. Write limits on the inputs under "
    "`input_constraints`, not in `unsafe`."
)


class Found(NamedTuple):
    rest: Rest
    claim: Claim
    proof: Document
    reason: str


@dataclass(frozen=True, eq=False)
class Search:
    job: Job
    state: LoopState

    @property
    def problem(self) -> Problem:
        return self.job.folder.problem

    @cached_property
    def model(self) -> Model:
        return self.problem.model

    @cached_property
    def _exact(self) -> Dynamics:
        return exact_dynamics(self.problem.document, self.problem.source)

    @cached_property
    def _cost(self) -> np.ndarray:
        return np.diag(np.diag(controller_cost(self.job.settings, self.model)))

    @cached_property
    def _may_move(self) -> bool:
        """A given controller, or a goal, ties home to one place."""
        return not (self.job.fixed or self.model.goal)

    @cached_property
    def standing(self) -> tuple[int, ...]:
        """States at each value of which the plant stands still, once the others are 0."""
        free: tuple[int, ...] = ()
        for axis in range(len(self.model.states) if self._may_move else 0):
            is_standing = rests_at_zero(self._exact, self.model.plant_variables, (*free, axis))
            if is_standing and axis not in self._limiting:
                free += (axis,)
        return free

    @cached_property
    def shifting(self) -> tuple[int, ...]:
        axes = translations(self._exact, len(self.model.states)) if self._may_move else ()
        return tuple(axis for axis in axes if axis not in self._limiting)

    @property
    def _limiting(self) -> frozenset[int]:
        """Home cannot be moved along a state that the limits on the inputs depend on."""
        return self.model.actuator.named if self.model.actuator else frozenset()

    def found(self) -> Found | None:
        return self.drifting() or self.anchored()

    def drifting(self) -> Found | None:
        return self.job.deadline.wait_for(self._drifting)

    def _drifting(self) -> Found | None:
        model, names = self.model, self.model.states.names
        needs = model.dynamics.dependencies(len(names))
        read = set().union(
            *(needs[axis] for axis in range(len(names)) if axis not in self.standing)
        )
        unread = tuple(axis for axis in self.standing if axis not in read)
        for free in filter(None, dict.fromkeys([self.standing, unread])):
            if rest := self._best(list(self._cones(free))):
                reason = "The plant is proven to come to rest, within a known distance, at any "
                reason += f"{_listed(names, free)}."
                return Found(rest, Claim(0.0, 1.0), {"method": "drift"}, reason)
        return None

    def _cones(self, free: tuple[int, ...]) -> Iterator[Rest]:
        model, box = self.model, self.model.states
        centre = self._clearest(np.zeros(len(box)), free)
        is_free = np.isin(np.arange(len(box)), free)
        most = np.minimum(_LARGEST_CONE * box.half, np.abs(box.inner - centre).min(0) / 2)
        if (box.clip(centre) != centre).any() or not (most > 0).all():
            return
        try:
            found = list(brakes(model, centre, np.zeros(len(model.inputs)), free, self._cost))
        except Unsuited:
            return
        for controller, matrix in found:
            extent = np.linalg.norm(np.linalg.pinv(matrix), axis=1)
            matrix = matrix * max(float((extent / most).max()), 1e-30)
            for _ in range(_SHRINKINGS):
                self.job.deadline.check()
                reach = np.linalg.norm(np.linalg.pinv(matrix), axis=1) * ~is_free
                for _ in range(_GUESSES):
                    reach = 1.02 * reach + _LEAST_REACH * box.half
                    home = Candidate(Cone(centre, matrix, reach, free), controller)
                    needed = drift.needed_reach(model, home)
                    if not ((needed >= reach).any() and (needed < most).all()):
                        break
                    reach = needed
                is_small = (reach < most).all() and self._is_clear(centre, reach)
                if is_small and drift.is_proven(model, self._exact, home):
                    yield Rest.drifting(box, home)
                    break
                matrix = matrix / _SHRINKING

    def _is_clear(self, centre: np.ndarray, reach: np.ndarray) -> bool:
        """So that the stored barrier is, as far as samples show, a safe one by itself."""
        signs = np.random.default_rng(0).uniform(-3, 3, (256, len(centre))).clip(-1, 1)
        return bool((self.model.margin("hazard", centre + reach * signs) > 0).all())

    def _clearest(self, state: np.ndarray, free: tuple[int, ...]) -> np.ndarray:
        """This state, with its free entries where it is furthest from harm."""
        model, box = self.model, self.model.states
        points = np.vstack([box.middle, box.sample(np.random.default_rng(0), 1024)])
        points = np.where(np.isin(np.arange(len(box)), free), points, state)
        rims = 1 - np.abs((points - box.middle) / box.half)[:, list(free)].max(1, initial=0)
        return points[
            np.minimum(model.margin("hazard", points) / model.hazard_scale, rims).argmax()
        ]

    def most_share(self, free: tuple[int, ...], steps: int) -> float:
        """A quick guess at the most that a brake could save: all that it keeps so long."""
        model, floats = self.model, Floats(np)
        x, calm = allowed_states(model, _STARTS)[0], list(model.disturbances.middle[:, None])
        try:
            state, held = small_home.equilibrium(self.job)
            found = [brake for brake, _ in brakes(model, state, held, free, self._cost)]
        except Unsuited:
            return 0.0
        x, (low, high) = np.tile(x, len(found)), model.steered_landing[..., None]
        is_saved, loops = np.ones(x.shape[1], bool), [ClosedLoop(model, brake) for brake in found]
        for _ in range(steps):
            parts = zip(loops, np.split(x, len(loops), 1), strict=True)
            u = np.hstack(
                [
                    np.reshape(loop.control(floats, list(y)), (len(held), y.shape[1]))
                    for loop, y in parts
                ]
            )
            x = np.stack(model.wrapped(floats, loops[0].step(floats, list(x), calm, u=list(u)).end))
            is_saved &= ((low <= x) & (x <= high)).all(0) & (model.margin("hazard", x.T) > 0)
        return _BY_CHANCE * float(is_saved.reshape(len(loops), -1).mean(1).max())

    def share(self, rest: Rest) -> float:
        backup = Backup.plain(self.model, 0, rest)
        return estimates.share(self.model, measured(self.model, rest.home, 0.0, backup, []).volume)

    def _best(self, rests: list[Rest]) -> Rest | None:
        """Of those that bring most states to rest, the quickest."""
        model, scores = self.model.at(self.model.live.middle), []
        safe, x = self.job.starts()[0], allowed_states(model, _STARTS)[0]
        for rest in rests:
            self.job.deadline.check()
            recovery = Recovery(model, rest.home, 0.0, Backup.plain(model, LONGEST_HORIZON, rest))
            steps = simulated_arrivals(recovery, points := np.hstack([safe, x]))
            if len(model.noise) and not _has_tubes(recovery, points, steps):
                steps[:] = NEVER
            held, saved = ((part != NEVER).sum() for part in np.split(steps, [len(safe.T)]))
            scores.append((held, saved, steps[steps != NEVER].sum() / max(held + saved, 1)))
        most, widest, _ = max(scores, default=(0, 0, 0))
        times = [t if held == most and n >= _AS_GOOD * widest else np.inf for held, n, t in scores]
        return rests[int(np.argmin(times))] if most or widest else None

    def anchored(self) -> Found | None:
        job, free, box = self.job, self.shifting, self.model.states
        limits = self.model.actuator  # home's own problem has another `unsafe`
        if (limits and limits.is_in_unsafe) or not (free or self.model.needs_world):
            return None
        try:
            state, held = job.deadline.wait_for(lambda: small_home.equilibrium(job))
        except Unsuited:
            return None
        centre = self._clearest(state, free)
        for sizes in _SIZES:
            reach = np.where(np.isin(np.arange(len(box)), free), *sizes) * box.half
            reach = np.minimum(
                reach, 0.9 * (np.abs(box.inner - centre).min(0) - self.model.error_sizes)
            )
            try:
                rest = job.deadline.wait_for(lambda: self._held(centre, reach, held))  # noqa: B023
            except Unsuited:
                continue
            if rest and (found := self._proven(rest)):
                return found
        return None

    def _held(self, centre: np.ndarray, reach: np.ndarray, held: np.ndarray) -> Rest | None:
        """An ellipsoid in this box that seems to be kept, with the best brake for it."""
        job, free, box = self.job, self.shifting, self.model.states
        mark = small_home.mark(Box.of(box.names, centre + [[-1], [1]] * reach), centre)
        model = self._in_a_box(centre, reach, mark).model
        plant = Plant(ControlledPlant.of(model, job.fixed) if job.fixed else model)
        cost = self._cost[:0, :0] if job.fixed else self._cost
        learner = RegulatorLearner(
            plant, job.settings, cost, 0.0, job.deadline.check, model, self.job.starts()
        )
        rests = []
        for home in map(job.completed, learner.candidates(np.random.default_rng(0))):
            barrier = home.barrier
            assert isinstance(barrier, Quadratic)
            hull = np.linalg.norm(np.linalg.inv(barrier.matrix), axis=1)
            sags = model.dynamics.sags(len(box), whole=True)
            rests.append(Rest(box, home, free, barrier.centre, 1.05 * hull + 2 * sags))
        if not free:
            return self._best(rests)
        # The boldest brake gets slow enough for most homes, and one home suits most brakes.
        found = [brake for brake, _ in brakes(self.model, centre, held, free, self._cost)]
        best = self._best([replace(rest, brake=found[0]) for rest in rests])
        return best and self._best([replace(best, brake=brake) for brake in found])

    def _proven(self, rest: Rest) -> Found | None:
        job, names = self.job, self.model.states.names
        changes = {"max_cells": _CELLS, "level": 0.0, "method": "auto", "lipschitz": "proven"}
        settings = job.settings.model_copy(update=changes | {"alpha_bar": 1.0})
        # Searches are saved under their names, and each of these is short.
        with replace(job, save=lambda _: None).searches(replace(self.state, frontiers={})) as work:
            proof = prove(self._in_a_box(rest.centre, rest.reach), rest.home, settings, work)
        if proof.verdict != "certified" or proof.claim.level != 0:
            return None
        reason = "Home is proven to be kept"
        reason += f", anchored at any {_listed(names, rest.free)}." if rest.free else "."
        return Found(rest, proof.claim, proof.details, reason)

    def _in_a_box(self, centre: np.ndarray, reach: np.ndarray, safe: str = "") -> Problem:
        """The problem of never leaving this box. Live parameters may then change at every step."""
        whole, model = self.problem.document, self.model
        ends = zip(model.states.names, centre.tolist(), reach.tolist(), strict=True)
        states = {name: [f"{c!r} - {r!r}", f"{c!r} + {r!r}"] for name, c, r in ends}
        dropped = {"safe", "goal", "periodic", "obstacles", "live"}
        # An assumption only excuses steps, so it may be left out. It must be, if it is tied to a
        # place, or if the inputs could break it.
        if model.steered or (model.assume and model.assume.variables() & set(self.shifting)):
            dropped.add("assume")
        document = {key: value for key, value in whole.items() if key not in dropped}
        moving = {model.live.names[place] for place in live_in(*model.dynamics.programs)}
        for name, limits in whole.get("live", {}).items():
            key = "disturbances" if name in moving else "live"
            document[key] = document.get(key, {}) | {name: limits}
        first = model.states.names[0]
        unsafe = (
            f"not ({whole['goal']})"
            if "goal" in whole
            else f"{first} > {states[first][1]} + {2 * float(reach[0])!r}"
        )
        changes = {"states": states, "unsafe": unsafe} | ({"safe": safe} if safe else {})
        return parse_problem(document | changes, self.problem.source)


def _has_tubes(recovery: Recovery, x: np.ndarray, steps: np.ndarray) -> bool:
    """Whether, with the noise, most of a few states that come to rest without it still do."""
    tried = x[:, steps != NEVER][:, -_TUBES:]
    backup = replace(recovery.backup, horizon=2 * int(steps.max()) + 4 * STRIDE)
    found = arrivals(replace(recovery, backup=backup), tried, tried)
    return 2 * int((found != NEVER).sum()) > len(found)


def _listed(names: tuple[str, ...], axes: tuple[int, ...]) -> str:
    *first, last = (names[axis] for axis in axes)
    return " and ".join(filter(None, [", ".join(first), last]))


def is_an_option(job: Job, state: LoopState) -> bool:
    """Whoever gave a candidate or chose a family gets a home of that kind."""
    is_open = job.learns and not job.request.candidate and job.settings.family == "auto"
    is_open &= job.settings.level == 0
    return is_open and job.request.backup and not state.has_tried_rest


def is_the_only_option(job: Job) -> bool:
    """Whether no convex home about one equilibrium can do."""
    try:
        if job.problem.has_safe_set and not job.problem.needs_backup:
            plant = Plant(job.learned_model)
            plant.require_convexity()
        else:
            plant = Plant(job.for_home(small_home.marked(job)).learned_model)
        plant.regulators()
    except Unsuited:
        return True
    return False
