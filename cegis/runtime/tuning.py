"""The numbers that the filter in Python and the one in C share."""

from typing import Any, NamedTuple

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.network import Network
from cegis.candidate.qp import Law, law_for
from cegis.problem.model import Model

BISECTIONS = 10
NUDGE = 1e-3  # of an input's half-range, for slopes by differences


def guard(dtype: np.dtype) -> float:
    """How far inside its limits a next state must be, relative to the sizes involved.

    Hostile inputs would otherwise drive h to the level itself, where rounding tips it over.
    """
    return 1e-10 if dtype == np.float64 else 4e-6


class Scales(NamedTuple):
    """The sizes that the guard is relative to."""

    height: float
    states: np.ndarray


def scales(model: Model, candidate: Candidate) -> Scales:
    """By sampling: what a relative error in the state does, and what rounding within a step does.

    The latter counts where large terms cancel, as in thrust minus weight.
    """
    box, rng = model.states, np.random.default_rng(0)
    x, sizes = box.sample(rng, 2048).T, np.abs(box.outer).max(0)
    height, scale = candidate.height(np, x), 0.0
    for step, size in zip(np.diag(1e-4 * box.half), sizes, strict=True):
        scale += np.abs(candidate.height(np, x + step[:, None]) - height).max() * size / step.max()
    noise = _float32_error(model, candidate, rng) * (8 / guard(np.dtype(np.float32)))
    return Scales(float(scale + np.abs(height).max() + noise[0]), sizes + noise[1:])


def _float32_error(model: Model, candidate: Candidate, rng: np.random.Generator) -> np.ndarray:
    """Of h(f), then of each entry of f, over steps that land in the box."""
    boxes = model.states, model.inputs, model.disturbances
    points = [box.sample(rng, 4096).astype(np.float32) for box in boxes]

    def outcome(dtype: type) -> np.ndarray:
        image = model.next_states(*(part.astype(dtype) for part in points))
        layers = tuple((w.astype(dtype), b.astype(dtype)) for w, b in candidate.barrier.layers)
        return np.vstack([Network(candidate.barrier.activation, layers)(np, image.T), image.T]).T

    with np.errstate(all="ignore"):
        exact = outcome(np.float64)
        errors = np.abs(outcome(np.float32) - exact)
    kept = np.isfinite(errors).all(1) & (model.states.clip(exact[:, 1:]) == exact[:, 1:]).all(1)
    # Not the largest, which a pole may cause.
    return np.quantile(errors[kept], 0.99, axis=0) if kept.any() else np.zeros(errors.shape[1])


def disturbance_pieces(model: Model) -> np.ndarray:
    """The disturbance box in at most 16 cells: (low and high, disturbance, cell)."""
    count = len(model.disturbances)
    cuts = {0: 1, 1: 8, 2: 4, 3: 2, 4: 2}.get(count, 1)
    return np.stack(model.disturbances.pieces(cuts), axis=-1).reshape(2, count, cuts**count)


def input_box(model: Model, dtype: Any = float) -> np.ndarray:
    """The input limits, rounded inward."""
    inner, inward = model.inputs.inner, np.array([[np.inf], [-np.inf]], dtype)
    rounded = inner.astype(dtype)
    outside = (rounded - inner) * [[1], [-1]] < 0
    return np.where(outside, np.nextafter(rounded, inward), rounded)


def input_faces(model: Model, dtype: Any = float) -> tuple[np.ndarray, np.ndarray]:
    """G and b of the input constraints, with room for the rounding of a projection."""
    polytope = model.polytope
    first, room = 2 * polytope.dimension, 1e-14 if np.dtype(dtype) == np.float64 else 1e-6
    rows = np.array(polytope.rows[first:], float).reshape(-1, polytope.dimension)
    limits = np.array([float(limit) for limit in polytope.limits[first:]])
    return rows, limits + room * (np.abs(rows) @ np.abs(model.inputs.outer).max(0))


def projection(model: Model) -> tuple[np.ndarray, Law]:
    """The diagonal of a Q, and its law, that give the nearest input in scaled units.

    The controller's own Q may be so ill-conditioned that its solution misses the input set.
    """
    half = model.inputs.half
    weights = np.minimum(half.max() / half, 1e40) ** 2
    return weights, law_for(model.polytope, np.diag(weights))
