"""Searches a problem for mistakes. Samples may refuse it or warn of it; no proof rests on them."""

import numpy as np

from cegis.language.document import Source
from cegis.system.model import Model
from cegis.system.sets import find_members

# Conditions of this many steps in all are searched fully in a third of a second.
_QUICK_STEPS = 200
_LEAST_EFFORT = 0.02  # beyond 10,000 steps, even a few evaluations take too long
NO_SAFE_STATE = (
    "the safe set is empty: no state of the box was found that meets this condition. "
    "Check its inequalities against the ranges of the states."
)


def require_sensible_sets(model: Model, source: Source) -> None:
    """Longer conditions get a shorter search, so that a refusal is quick. No proof rests on it."""
    rng = np.random.default_rng(0)
    effort = min(_QUICK_STEPS / (len(model.safe.steps) + len(model.unsafe.steps)), 1.0)
    if effort < _LEAST_EFFORT:
        return

    def safe(points: np.ndarray) -> np.ndarray:
        return model.margin("safe", points)

    def both(points: np.ndarray) -> np.ndarray:
        return np.maximum(safe(points), model.margin("unsafe", points))

    if not len(find_members(safe, model.states, rng, effort)) and effort == 1:
        raise source.error(("safe",), NO_SAFE_STATE)
    if len(common := find_members(both, model.states, rng, effort)):
        raise source.error(
            ("unsafe",),
            f"the safe and unsafe sets overlap: {model.states.describe(common[0])} is in both. "
            "Leave a gap between them, and check that both conditions are defined there.",
        )

    def unassumed(points: np.ndarray) -> np.ndarray:
        return np.maximum(safe(points), model.margin("unassumed", points) + 1e-20)

    if model.unassumed and len(outside := find_members(unassumed, model.states, rng, effort)):
        raise source.error(
            ("assume",),
            f"`safe` must imply it, but the safe state {model.states.describe(outside[0])} breaks "
            "it. Add the assumption to `safe` with `and`.",
        )
