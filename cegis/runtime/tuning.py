"""The numbers that the filter in Python and the one in C share."""

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.problem.model import Model

BISECTIONS = 10
NUDGE = 1e-3  # of an input's half-range, for slopes by differences


def guard(dtype: np.dtype) -> float:
    """How far inside its limits a next state must be, relative to the sizes involved.

    Hostile inputs would otherwise drive h to the level itself, where rounding tips it over.
    """
    return 1e-10 if dtype == np.float64 else 4e-6


def height_scale(model: Model, candidate: Candidate) -> float:
    """What a relative error of 1 in every state would do to h, at most, by sampling."""
    box = model.states
    x = box.sample(np.random.default_rng(0), 2048).T
    height, scale = candidate.height(np, x), 0.0
    for step, size in zip(np.diag(1e-4 * box.half), np.abs(box.outer).max(0), strict=True):
        scale += np.abs(candidate.height(np, x + step[:, None]) - height).max() * size / step.max()
    return float(scale + np.abs(height).max())


def disturbance_pieces(model: Model) -> np.ndarray:
    """The disturbance box in at most 16 cells: (low and high, disturbance, cell)."""
    count = len(model.disturbances)
    cuts = {0: 1, 1: 8, 2: 4, 3: 2, 4: 2}.get(count, 1)
    return np.stack(model.disturbances.pieces(cuts), axis=-1).reshape(2, count, cuts**count)


def input_faces(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """G and b of the input constraints, with room for the rounding of a projection."""
    polytope = model.polytope
    first = 2 * polytope.dimension
    rows = np.array(polytope.rows[first:], float).reshape(
        len(polytope.rows) - first, polytope.dimension
    )
    limits = np.array([float(limit) for limit in polytope.limits[first:]])
    return rows, limits + 1e-14 * (np.abs(rows) @ np.abs(model.inputs.outer).max(0))
