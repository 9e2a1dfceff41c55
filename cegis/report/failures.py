"""A counterexample as a reader needs it: the way to the failing state, and the limit it breaks."""

from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.candidate.claims import CLAIMS
from cegis.report.region import Region
from cegis.support.types import Document
from cegis.system.model import Model
from cegis.system.sets import bisect


@dataclass(frozen=True, eq=False)
class Failure:
    path: np.ndarray  # a row for each step; the last is the failing state
    times: np.ndarray  # in steps
    disturbances: np.ndarray  # a row for each step but the last
    broken: str  # in words
    story: str  # how the path came about
    axis: int | None = None  # the state that is beyond a limit
    limit: float | None = None

    @property
    def state(self) -> np.ndarray:
        return self.path[-1]


def _apart(a: float, b: float) -> tuple[str, str]:
    """With enough digits to tell the two apart."""
    digits = next((n for n in range(4, 17) if f"{a:.{n}g}" != f"{b:.{n}g}"), 4)
    return f"{a + 0.0:.{digits}g}", f"{b + 0.0:.{digits}g}"


def _limit(model: Model, before: np.ndarray, state: np.ndarray) -> tuple[int, float, str] | None:
    """The state that leaves the allowed ones on the way from `before`, and where it does."""
    box, periodic = model.states, list(model.periodic)

    def margin(points: np.ndarray) -> np.ndarray:
        return model.margin("hazard", np.stack(model.wrapped_floats(np, list(points.T)), 1))

    if margin(state[None])[0] <= 0 < margin(before[None])[0]:
        before, periods = before.copy(), 2 * box.half[periodic]
        before[periodic] += periods * np.round((state - before)[periodic] / periods)
        (edge,) = bisect(margin, state[None], before[None], 50)
        axis = int(margin(np.where(np.eye(len(box), dtype=bool), before, edge)).argmax())
        limit = edge[axis] if abs(edge[axis]) > 1e-12 * box.half[axis] else 0.0
        return axis, float(f"{limit:.12g}"), "where the unsafe set begins"
    beyond = np.abs(state - box.middle) / box.half
    beyond[periodic] = 0
    if beyond[axis := int(beyond.argmax())] > 1:
        return (
            axis,
            float(box.inner[int(state[axis] > box.middle[axis]), axis]),
            "the end of its range",
        )
    return None


def _along(
    model: Model, path: np.ndarray, pushes: np.ndarray, story: str, otherwise: str, last: float = 1
) -> Failure:
    """`last` is the share of the last step that was taken."""
    times = np.arange(len(path), dtype=float)
    times[-1] -= 1 - last
    if len(path) < 2 or not (found := _limit(model, path[-2], path[-1])):
        return Failure(path, times, pushes, otherwise, story)
    axis, limit, where = found
    value, shown = _apart(path[-1, axis], limit)
    side = "at" if value == shown else "above" if path[-1, axis] > limit else "below"
    broken = f"{model.states.names[axis]} = {value} is {side} {shown}, {where}."
    return Failure(path, times, pushes, broken, story, axis, limit)


def _escape(model: Model, example: Document) -> Failure:
    path, pushes = np.array(example["trajectory"]), np.array(example.get("disturbances", []))
    last = example["time"] / float(model.dynamics.dt) if "time" in example else 1.0
    fate = "The next state is undefined." if "undefined" in example else "It is not allowed."
    story = "The trajectory is the closed loop's own, from a safe state. Arb confirms it."
    return _along(model, path, pushes, story, fate, last)


def _doomed(model: Model, example: Document) -> Failure:
    """No input saves the state, so the steady one that lasts longest serves to show how."""
    box, start = model.states, np.array(example["state"])
    u = np.zeros((1, 0))
    if len(inputs := model.inputs):
        law = model.input_set.projection(np.eye(len(inputs)))
        u = law.solve(np, inputs, -np.vstack([inputs.middle, inputs.corners()]).T).T
        if model.actuator:  # one that is allowed at the start
            seen = list(np.tile(start, (len(u), 1)).T)
            u = np.asarray(model.actuator.inputs(Floats(np), seen, list(u.T))).T
    w = np.tile(example.get("disturbance", []), (len(u), 1))
    paths = [np.tile(start, (len(u), 1))]
    from cegis.prover.unrecoverable import HORIZON  # it loads JAX, which pictures seldom need

    for _ in range(HORIZON):
        paths.append(
            np.stack(model.wrapped_floats(np, list(model.next_states(paths[-1], u, w).T)), 1)
        )
    excess = np.array(
        [
            np.maximum(
                -model.margin("hazard", x) / model.hazard_scale,
                (np.abs(x - box.middle) / box.half).max(1) - 1,
            )
            for x in paths
        ]
    )
    steps = (~(excess[1:] < 0)).argmax(0) + 1
    best = np.lexsort((excess[steps, np.arange(len(u))], -steps))[0]
    path = np.array(paths)[: steps[best] + 1, best]
    path = path[np.isfinite(path).all(1)]
    story = "The trajectory starts at that safe state."
    if len(inputs):
        story = (
            f"Every input fails from that safe state. The trajectory holds "
            f"{inputs.describe(u[best], 4)}, the best of the steady inputs that were tried."
        )
    pushes = w[:1].repeat(len(path) - 1, 0)
    return _along(model, path, pushes, story, "The next state is undefined.")


def _of_a_claim(region: Region, example: Document) -> Failure:
    model, claim, state = region.model, example["claim"], np.array(example["state"])
    story, level = f"The claim `{claim}` fails: {CLAIMS[claim].failure}.", region.level
    height = float(region.candidate.height(np, state[:, None])[0])
    if not CLAIMS[claim].steps:
        value, shown = _apart(height, level)
        broken = f"h = {value} is above {shown}, the level of the set, though this state is safe."
        if claim == "unsafe":
            broken = (
                f"h = {value} is at most {shown}, the set's level, though this state is unsafe."
            )
        elif model.margin("assume", state[None])[0] > 0:
            broken = "This state is safe, and breaks `assume`."
        elif region.backup:
            broken = "This state is safe, and the backup does not bring it home."
        return Failure(state[None], np.zeros(1), np.zeros((0, 0)), broken, story)
    errors = example.get("measurement_error")
    gusts = example.get("disturbance", [])
    noise = [*gusts, *(errors[axis] if errors else 0.0 for axis, _ in model.errors)]
    point = np.array([*state, *noise])[:, None]
    pushes, after = np.array([gusts]), region.candidate.successor(np, model, point)
    path, last = np.array([state, after[:, 0]]), 1.0
    if not np.isfinite(after).all():
        return _along(model, path[:1], pushes[:0], story, "The next state is undefined.")
    if claim == "between":
        within = region.candidate.loop(model).step_from(np, point).path
        fine = np.linspace(0, len(within) - 1, 257)
        flow = np.array(
            [np.interp(fine, range(len(within)), a) for a in np.array(within)[..., 0].T]
        )
        lost = ~region.allowed(flow) | (model.states.clip(flow.T) != flow.T).any(1)
        if not lost.any():
            return _along(model, path[:1], pushes[:0], story, "The step from here is not allowed.")
        path[1], last = flow[:, lost.argmax()], lost.argmax() / 256
    if claim != "decay":
        return _along(model, path, pushes, story, "It is not allowed.", last)
    now, then = _apart(height, float(region.candidate.height(np, after)[0]))
    broken = f"h goes from {now} to {then} in one step, "
    if float(then) > level:
        broken += f"which is above {level:.4g}, the level of the set."
    else:
        broken += "which is above (1 - alpha_bar) times what it was."
    return Failure(path, np.arange(2.0), pushes, broken, story)


def failure_of(model: Model, example: Document, region: Region | None) -> Failure:
    """`region` is the candidate that the example refutes, if it is not the problem itself."""
    with np.errstate(all="ignore"):
        if "trajectory" in example:
            return _escape(model, example)
        if not region and CLAIMS[example["claim"]].steps:
            broken = f"No input keeps the claim `{example['claim']}` at this state of the set."
            story = "Arb confirms it for every input that the actuator has."
            return Failure(
                np.array([example["state"]]), np.zeros(1), np.zeros((0, 0)), broken, story
            )
        return _of_a_claim(region, example) if region else _doomed(model, example)
