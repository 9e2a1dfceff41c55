"""The numbers that the filter in Python and the one in C share."""

import numpy as np
from numpy.typing import DTypeLike

from cegis.candidate.qp import Law, law_for
from cegis.problem.model import Model

BISECTIONS = 10
NUDGE = 1e-3  # of an input's half-range, for slopes by differences


def disturbance_pieces(model: Model) -> np.ndarray:
    """The disturbance box in at most 16 cells: (low and high, disturbance, cell)."""
    count = len(model.disturbances)
    cuts = {0: 1, 1: 8, 2: 4, 3: 2, 4: 2}.get(count, 1)
    return np.stack(model.disturbances.pieces(cuts), axis=-1).reshape(2, count, cuts**count)


def input_box(model: Model, dtype: DTypeLike = float) -> np.ndarray:
    """The input limits, rounded inward."""
    inner, inward = model.inputs.inner, np.array([[np.inf], [-np.inf]], dtype)
    rounded = inner.astype(dtype)
    outside = (rounded - inner) * [[1], [-1]] < 0
    return np.where(outside, np.nextafter(rounded, inward), rounded)


def input_faces(model: Model, dtype: DTypeLike = float) -> tuple[np.ndarray, np.ndarray]:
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
