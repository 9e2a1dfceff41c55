"""The numbers that steer the filter's search. No promise rests on them."""

import numpy as np

from cegis.system.model import Model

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
