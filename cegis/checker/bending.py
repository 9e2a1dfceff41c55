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


@lru_cache(maxsize=4)
def harm(system: System) -> list[float]:
    """How fast each state changes what `unsafe` compares, or leads to the edge of the box."""
    graph, box, rng = system.graph, system.states.outer, random.Random(0)
    nodes, compared = system.set_nodes["unsafe"], system.sets["unsafe"].nodes()
    slopes = [0.0] * len(box)
    for _ in range(4 * SAMPLES):
        point = [a + (b - a) * fmpq(rng.randrange(1000), 1001) for a, b in box]
        before = graph.ranges(nodes, [Interval(x, x) for x in point])
        for axis, (low, high) in enumerate(box):
            moved = [x + (high - low) / 1001 * (i == axis) for i, x in enumerate(point)]
            after = graph.ranges(nodes, [Interval(x, x) for x in moved])
            for a, b in ((before[node], after[node]) for node in compared):
                if isinstance(a, Interval) and isinstance(b, Interval) and low < high:
                    slopes[axis] += abs(float((b.low - a.low) / (high - low)))
    widths = [float(high - low) or 1.0 for low, high in box]
    most = max(slope * width for slope, width in zip(slopes, widths, strict=True)) or 1.0
    return [slope / most + 0.02 / width for slope, width in zip(slopes, widths, strict=True)]
