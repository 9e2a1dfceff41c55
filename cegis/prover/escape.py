"""Looks for a trajectory from a safe state that a given controller loses."""

from contextlib import suppress
from functools import partial

import numpy as np

from cegis import checker
from cegis.candidate.controlled import ControlledPlant
from cegis.candidate.simulation import Runs, simulate
from cegis.language.problem import Problem
from cegis.support.types import Document
from cegis.system import sets
from cegis.system.closed_loop import Controller
from cegis.system.model import Model

_STARTS, _BEST = 512, 32
_STEPS, _LONGEST = 300, 6000
_REFINEMENTS = np.geomspace(0.3, 0.01, 6)  # of the safe set's width
_HOLDS = 1, 3, 10, 30, 100, _LONGEST  # steps for which a disturbance stays at one corner


def find_escape(
    problem: Problem, controller: Controller | None, seed: int
) -> tuple[Document, str] | None:
    """A counterexample, confirmed in Arb, and its explanation."""
    model = ControlledPlant.of(problem.model, controller) if controller else problem.model
    rng, safe = np.random.default_rng(seed), partial(model.margin, "safe")
    starts = sets.sample_set(safe, model.states, np.random.default_rng(0), _STARTS)
    if not len(starts):
        return None
    starts[::2] = sets.into_corners(safe, model.states, rng, starts[::2])
    pushes, width = _pushes(model, rng, _STEPS, len(starts)), np.ptp(starts, axis=0)
    runs = simulate(model, starts, pushes)
    for scale in _REFINEMENTS:
        if runs.lost.any():
            break
        # The closest calls are kept, and varied.
        order = np.argsort(runs.clearance, kind="stable")[:_BEST].repeat(len(starts) // _BEST)
        varied = np.arange(len(order)) % (len(starts) // _BEST) > 0
        moves = scale * width * rng.normal(size=starts.shape) * varied[:, None]
        starts = sets.bisect(safe, starts[order], model.states.clip(starts[order] + moves))
        first, length = rng.random((2, len(order))) ** 2 * [[_STEPS], [scale * _STEPS]] * varied
        window = np.abs(np.arange(_STEPS)[:, None] - first) < length
        pushes = np.where(
            window[..., None], _pushes(model, rng, _STEPS, len(order)), pushes[:, order]
        )
        runs = simulate(model, starts, pushes)
    if not runs.lost.any():  # a slow drift
        starts = starts[:: len(starts) // _BEST]
        pushes = _pushes(model, rng, _LONGEST, len(starts))
        runs = simulate(model, starts, pushes)
    return _confirmed(problem, controller, starts, pushes, runs)


def _pushes(model: Model, rng: np.random.Generator, steps: int, count: int) -> np.ndarray:
    """By step, run and disturbance."""
    ends, holds = model.noise.inner, rng.choice(_HOLDS, count)
    corners = np.where(rng.random((steps, count, len(ends.T))) < 0.5, *ends)
    return corners[np.arange(steps)[:, None] // holds, np.arange(count)]


def _confirmed(
    problem: Problem,
    controller: Controller | None,
    starts: np.ndarray,
    pushes: np.ndarray,
    runs: Runs,
) -> tuple[Document, str] | None:
    loop = {"problem": problem.document, "controller": controller and controller.to_document()}
    lost = np.flatnonzero(runs.lost)
    for index in lost[np.argsort(runs.steps[lost], kind="stable")[:6]]:
        sequence = pushes[: runs.steps[index] + 3, index].tolist()
        # A short number reads better.
        for start in (starts[index].round(3), starts[index].round(5), starts[index]):
            with suppress(ValueError):  # what Arb cannot read, it does not confirm
                if example := checker.escape(loop, (start + 0.0).tolist(), sequence):
                    return example, _explained(problem, example, controller is not None)
    return None


def _explained(problem: Problem, example: Document, is_controlled: bool) -> str:
    box, path = problem.model.states, example["trajectory"]
    steps = len(path) - ("undefined" not in example)
    fate = "is outside the box" if example["claim"] == "box" else "is unsafe"
    fate += f", at {box.describe(path[-1], 4)}"
    if example["claim"] == "between":
        steps, where = steps - 1, box.describe(path[-1], 4)
        fate = f"and a time of {example['time']:.4g} is unsafe or outside the box, at {where}"
    if "undefined" in example:
        fate = "is undefined"
    disturbed = ", under the noise that the result lists" * bool(len(problem.model.noise))
    story = (
        f"From the safe state {box.describe(path[0], None)}{disturbed}, the state after "
        f"{steps} step{'s' * (steps != 1)} {fate}."
    )
    if not is_controlled:
        return f"No barrier exists. {story} Shrink the safe set."
    return (
        f"The controller is not safe. {story} Next, run without --controller, and without "
        "`controller` in the file: that certificate's filter can guard this controller."
    )
