"""A guess at where a step is not linear. It steers tubes, and no verdict rests on it."""

import random
from functools import lru_cache
from itertools import product
from math import isfinite

from flint import fmpq

from .intervals import Interval
from .models import Model
from .system import System

SAMPLES = 3


@lru_cache(maxsize=4)
def bending(system: System) -> tuple[list[float], list[list[float]]]:
    """The states' half-widths; and in those units, the remainder that each pair of variables
    gives for each unit of their radii."""
    box = system.states.outer + system.disturbances.outer + system.inputs.outer
    widths, rng = [float(high - low) / 2 or 1.0 for low, high in box], random.Random(0)
    bends = [[0.0] * len(box) for _ in box]
    for _ in range(SAMPLES):
        places = [fmpq(rng.randrange(400, 600), 1000) for _ in box]
        specks = [
            Interval(a + (b - a) * t, a + (b - a) * (t + fmpq(1, 1000)))
            for (a, b), t in zip(box, places, strict=True)
        ]
        x = [Model.along(*place, len(box)) for place in enumerate(specks)]
        image = x[0].of_graph(system.graph, system.step_nodes, system.unwrapped, x, specks)
        for model, width in zip(image or (), widths, strict=False):
            for i, j in product(range(len(box)), repeat=2):
                bend = abs(float(model.quadratic[i, j] + model.quadratic[j, i])) / 2
                bend *= 1e6 / (width * widths[i] * widths[j] * SAMPLES)
                bends[i][j] += bend if isfinite(bend) else 0.0
    return widths[: len(system.states.ends)], bends
