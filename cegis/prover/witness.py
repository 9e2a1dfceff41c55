"""From failing points to counterexamples: only what Arb confirms is ever called `refuted`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from cegis import checker
from cegis.arithmetic.algebra import Floats
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import CLAIMS, Claim
from cegis.language.problem import Problem
from cegis.support.types import Document
from cegis.system.model import Model
from cegis.system.variables import Box


def confirmed(
    problem: Problem, candidate: Candidate, claim: Claim, failing: Mapping[str, np.ndarray]
) -> list[Document]:
    """At most one for each claim. `failing` has rows of points, worst first."""
    model = problem.model
    document = {"problem": problem.document, "claim": claim._asdict(), **candidate.to_document()}
    found: dict[str, Document] = {}

    def broken(state: np.ndarray, disturbance: np.ndarray) -> list[str]:
        with suppress(ValueError):  # what Arb cannot read, it does not confirm
            return checker.broken_claims(document, state.tolist(), disturbance.tolist())
        return []

    for kind, points in failing.items():
        points = points[:4]
        about_a_step = kind in CLAIMS and CLAIMS[kind].steps > 0
        if about_a_step and (cause := _spike(model, candidate, points[0])) is not None:
            points = cause[None] if broken(*np.split(cause, [len(model.states)])) else points
        # Short numbers read better, and a claim that fails only on an edge fails at one of them.
        trials = [model.domain.clip(p.round(digits)) for p in points for digits in (6, 10)]
        for point in [*trials, *points]:
            if kind in found:
                break
            state, disturbance = np.split(point + 0.0, [len(model.states)])
            for name in broken(state, disturbance):
                found.setdefault(name, counterexample(model, name, state, disturbance))
    return [found[name] for name in CLAIMS if name in found]


def _spike(model: Model, candidate: Candidate, point: np.ndarray) -> np.ndarray | None:
    """The Runge-Kutta stage at which the derivative leaps, if one does: it shows the cause."""
    if model.dynamics.integrator != "rk4":
        return None
    loop, (x, w, e) = candidate.loop(model), model.loop_variables.split(point[:, None])
    stages: list[Sequence[np.ndarray]] = []
    with np.errstate(all="ignore"):
        u = loop.control(Floats(np), loop.measured(Floats(np), x, e))
        image = model.dynamics.motion(Floats(np), list(x), [*u, *w], stages).end
        states = np.array([*stages, image])[..., 0]
        moves = np.abs((states[1:] - states[0]) / model.states.half).max(1)
    leaps = np.flatnonzero(~(moves[1:] <= 3 * moves[0]))
    if not len(leaps) or not np.isfinite(states[leaps[0] + 1]).all():
        return None
    return model.domain.clip(np.concatenate([states[leaps[0] + 1], w[:, 0], e[:, 0]]))


def counterexample(model: Model, claim: str, state: np.ndarray, noise: np.ndarray) -> Document:
    return {"claim": claim, "state": state.tolist()} | checker.named_noise(
        noise.tolist(), len(model.disturbances), [axis for axis, _ in model.errors], len(state)
    )


def located(model: Model, example: Document) -> str:
    errors = example.get("measurement_error", ())
    point = [*example["state"], *example.get("disturbance", ())]
    point += [errors[axis] for axis, _ in model.errors if errors]
    return Box(model.domain.names[: len(point)], ()).describe(point, digits=None)


def explained(model: Model, example: Document) -> str:
    claim = example["claim"]
    return f"The claim `{claim}` fails at {located(model, example)}: {CLAIMS[claim].failure}."
