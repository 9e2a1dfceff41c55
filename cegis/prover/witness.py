"""From failing points to counterexamples: only what Arb confirms is ever called `refuted`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cegis import checker
from cegis.candidate.claims import CLAIMS
from cegis.problem.model import Model

_MEANING = {
    "safe": "this safe state is outside the barrier's set",
    "unsafe": "this unsafe state is inside the barrier's set",
    "box": "from this state of the set, the next state is undefined or outside the box",
    "decay": "from this state of the set, the barrier rises more than the claim allows",
}


def confirmed(
    model: Model, document: dict[str, Any], failing: Mapping[str, np.ndarray]
) -> list[dict[str, Any]]:
    """At most one for each claim. `failing` has rows of points, worst first."""
    found: dict[str, dict[str, Any]] = {}
    for kind, points in failing.items():
        # Short numbers read better, and a claim that fails only on an edge fails at one of them.
        trials = [model.domain.clip(p.round(digits)) for p in points[:4] for digits in (6, 10)]
        for point in [*trials, *points[:4]]:
            if kind in found:
                break
            state, disturbance = np.split(point + 0.0, [len(model.states)])
            for claim in checker.broken_claims(document, state.tolist(), disturbance.tolist()):
                found.setdefault(claim, counterexample(claim, state, disturbance))
    return [found[claim] for claim in CLAIMS if claim in found]


def counterexample(claim: str, state: np.ndarray, disturbance: np.ndarray) -> dict[str, Any]:
    example = {"claim": claim, "state": state.tolist()}
    return example | ({"disturbance": disturbance.tolist()} if len(disturbance) else {})


def located(model: Model, example: Mapping[str, Any]) -> str:
    box = model.domain if "disturbance" in example else model.states
    return box.describe([*example["state"], *example.get("disturbance", [])])


def explained(model: Model, example: Mapping[str, Any]) -> str:
    claim = example["claim"]
    return f"The claim `{claim}` fails at {located(model, example)}: {_MEANING[claim]}."
