"""Holds traced expressions against the functions that they came from.

Both provers see only the expressions, so neither would notice a fault in tracing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from cegis.errors import InputError
from cegis.problem.algebra import Floats
from cegis.problem.model import Box, Model
from cegis.problem.sets import find_members
from cegis.problem.tracing import in_state_order

_POINTS = 256
_TOLERANCE = 1e-4  # a function may compute in float32


def require_same_dynamics(model: Model, label: str, function: Callable[..., Any]) -> None:
    boxes = [box for box in (model.states, model.inputs, model.disturbances) if len(box)]
    rng = np.random.default_rng(0)
    vectors = [box.sample(rng, _POINTS) for box in boxes]
    points, called = np.hstack(vectors), _called(in_state_order(function, boxes[0].names), vectors)
    with np.errstate(all="ignore"):
        traced = np.stack(model.field.run(Floats(np), list(points.T)), axis=1)
        sizes = np.abs(called) + np.nanmedian(np.abs(called), axis=0) + 1e-6 * model.states.half
        differs = np.abs(traced - called) > _TOLERANCE * sizes
    differs |= np.isfinite(traced) & np.isnan(called)
    _require_none(label, differs.any(1), points, sum(boxes[1:], boxes[0]))


def require_same_set(model: Model, which: str, function: Callable[..., Any]) -> None:
    rng = np.random.default_rng(0)
    members = find_members(lambda x: model.margin(which, x), model.states, rng)
    points = np.vstack([members[:_POINTS], model.states.sample(rng, _POINTS)])
    margin = model.margin(which, points)
    clear = np.abs(margin) > _TOLERANCE * (1 + np.median(np.abs(margin)))
    differs = clear & (_called(function, [points])[:, 0] != (margin <= 0))
    _require_none(which, differs, points, model.states)


def _called(function: Callable[..., Any], vectors: list[np.ndarray]) -> np.ndarray:
    with jax.enable_x64(True):
        rows = jax.jit(jax.vmap(lambda *point: ravel_pytree(function(*point))[0]))
        return np.asarray(rows(*map(jnp.asarray, vectors)), float)


def _require_none(label: str, differs: np.ndarray, points: np.ndarray, box: Box) -> None:
    if differs.any():
        raise InputError(
            f"{label}: the function and the expressions traced from it differ at "
            f"{box.describe(points[differs.argmax()], 6)}. Make it a pure function that computes "
            "in float64, or write the problem as a file."
        )
