"""Searches a problem for mistakes. Samples may refuse it or warn of it; no proof rests on them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cegis.language.document import Source
from cegis.system.model import Model
from cegis.system.sets import find_members

# Conditions of this many steps in all are searched fully in a third of a second.
_QUICK_STEPS = 200
_LEAST_EFFORT = 0.02  # beyond 10,000 steps, even a few evaluations take too long
_TRIED_STEPS = 2048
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

    def stuck(points: np.ndarray) -> np.ndarray:
        return np.maximum(safe(points), model.margin("stuck", points))

    if model.stuck and len(common := find_members(stuck, model.states, rng, effort)):
        raise source.error(
            ("safe",),
            f"at the safe state {model.states.describe(common[0])} the limits leave no input, or "
            "no room around the smallest inputs for a limit that is round, joins several or has "
            "a product. Such a state counts as unsafe. Shrink the safe set, or check the limits.",
        )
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


def require_a_safe_state(model: Model, source: Source) -> None:
    """The full search, before a proof: of an empty safe set, a certificate would say nothing."""
    if not len(find_members(partial(model.margin, "safe"), model.states, np.random.default_rng(0))):
        raise source.error(("safe",), NO_SAFE_STATE)


def require_a_goal_state(model: Model, source: Source) -> None:
    def margin(points: np.ndarray) -> np.ndarray:
        return np.maximum(model.margin("goal", points), 1e-20 - model.margin("hazard", points))

    if model.goal and not len(find_members(margin, model.states, np.random.default_rng(0))):
        raise source.error(
            ("goal",), "no state of the box was found that meets it and is not unsafe. Widen it."
        )


def warnings_about(model: Model) -> Iterator[str]:
    names = model.states.names
    for axis in (axis for axis in model.periodic if (0, axis) not in model.free_faces):
        yield (
            f"the derivative is not seen to repeat with the periodic state {names[axis]}, so only "
            f"sets that keep clear of the ends of its range can be proven. To cross them, use "
            f"{names[axis]} only within sin, cos and tan."
        )
    if model.steered:
        moved = model.steered.variables() & model.dynamics.moved_by(model.plant_variables)
        yield (
            f"the inputs move {', '.join(names[axis] for axis in sorted(moved))}, which `assume` "
            "depends on. A controller may escape the claims by breaking the assumption. Assume "
            "only what it cannot or may end."
        )
    if model.assume:
        yield from _about_the_assumption(model, np.random.default_rng(0))


def _about_the_assumption(model: Model, rng: np.random.Generator) -> Iterator[str]:
    safe, hazard, unsafe = (
        find_members(partial(model.margin, which), model.states, rng)
        for which in ("safe", "hazard", "unsafe")
    )
    if len(hazard) and not len(unsafe):
        yield (
            "`assume` seems to rule out every unsafe state, so a certificate would not say that "
            "the plant avoids them: it would assume so. Check it against `unsafe`."
        )
    if len(safe):
        x = safe[rng.integers(len(safe), size=_TRIED_STEPS)]
        u, w = (box.sample(rng, len(x)) for box in (model.inputs, model.disturbances))
        after = np.stack(model.wrapped_floats(np, list(model.next_states(x, u, w).T)), axis=1)
        if (model.margin("assume", after) > 0).all():
            yield (
                "every step that was tried from the safe set breaks `assume`, where the promise "
                "ends, so a certificate would promise nothing. Check `assume` against the dynamics."
            )
