"""The numbers that the filter in Python and the one in C share."""

import numpy as np
from numpy.typing import DTypeLike

from cegis.system.model import Model
from cegis.system.qp import Law, law_for

# Distances are in half-ranges of the inputs.
NUMBERS = {
    "CUTS": 24,  # planes that the search for the nearest input may add
    "SWEEPS": 16,  # over those planes, after each
    "TOLERANCE": 0.004,  # of the distance, at which that search ends
    "TRIALS": 18,  # on the way to the edge of the safe inputs
    "EDGE": 2.0**-11,  # how near to it is near enough, as a share of that way
    "BEYOND": 2.0**-8,  # of that way: past the edge, the limit that is in the way has the say
    "NUDGE": 1e-5,  # for slopes by differences, which must not reach round a corner
    "STRIDE": 2.0**-5,  # for the slopes of a step that is nearly affine
    "ROOM": 2.0**-14,  # between each plane and the edge, so that no rounding decides the side
    "FAR": 8.0,  # far enough out to keep a direction, near enough to compute with
    "CHECKS": 10,  # in intervals
    "RETREAT": 2.0**-10,  # the first step towards the controller's input, after a check failed
}


def noise_cells(model: Model) -> np.ndarray:
    """The whole box of the noise, and then at most 16 pieces of it: (low and high, axis, cell)."""
    count = len(model.noise)
    cuts = {0: 1, 1: 8, 2: 4, 3: 2, 4: 2}.get(count, 1)
    cells = [model.noise.outer, *(model.noise.pieces(cuts) if cuts > 1 else ())]
    return np.stack(cells, axis=-1).reshape(2, count, len(cells))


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


def scaled_faces(model: Model) -> np.ndarray:
    """The input constraints on scaled inputs: rows of a limit, and slopes of length 1."""
    (rows, limits), box = input_faces(model), model.inputs
    faces = np.column_stack([limits - rows @ box.middle, rows * box.half])
    return faces / (np.linalg.norm(faces[:, 1:], axis=1, keepdims=True) + 1e-300)


def projection(model: Model) -> tuple[np.ndarray, Law]:
    """The diagonal of a Q, and its law, that give the nearest input in scaled units.

    The controller's own Q may be so ill-conditioned that its solution misses the input set.
    """
    half = model.inputs.half
    weights = np.minimum(half.max() / half, 1e40) ** 2
    return weights, law_for(model.polytope, np.diag(weights))
