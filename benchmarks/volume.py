"""The grown set's volume against the first certificate's and the maximal control-invariant set's.

    python benchmarks/volume.py OUT [EXAMPLE ...] [--time-limit 300]

The maximal set comes from value iteration on a grid, which is coarse beyond two states.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from measure import measured, print_row, records
from scipy import sparse

import cegis
from cegis.arithmetic.algebra import Floats

EXAMPLES = [
    "double_integrator",
    "pendulum",
    "shared_supply",
    "vanderpol",
    "pendulum_gusts",
    "steering",
    "cartpole",
]
GRID = {2: 400, 3: 81, 4: 31}  # points on each axis, by the number of states


def interpolation(image, size):
    """The matrix that reads a grid's values at the columns of `image`, scaled to [-1, 1]."""
    place = (np.clip(image, -1, 1) + 1) / 2 * (size - 1)
    base = np.minimum(place.astype(int), size - 2)
    part, rows = place - base, np.arange(image.shape[1])
    corners = np.array(list(itertools.product((0, 1), repeat=len(image))))[..., None]
    weights = np.abs(1 - corners - part).prod(1).astype(np.float32)
    columns = size ** np.arange(len(image))[::-1] @ (base + corners)
    entries = weights.ravel(), (np.tile(rows, len(corners)), columns.ravel())
    return sparse.csr_matrix(entries, (len(rows), size ** len(image)))


def maximal_volume(model):
    """V = max(danger, min over u of max over w of V(f)); the set is where V <= 0."""
    box, polytope = model.states, model.input_set
    count, size = len(box), GRID[len(box)]
    unit = np.indices([size] * count).reshape(count, -1) * 2 / (size - 1) - 1
    x = box.middle[:, None] + box.half[:, None] * unit
    unsafe = -model.margin("unsafe", x.T)
    danger = np.maximum(unsafe / np.abs(unsafe).max(), np.abs(unit).max(0) - 1)
    inputs = np.stack(np.meshgrid(*(np.linspace(*ends, 5) for ends in model.inputs.outer.T)), -1)
    inputs = inputs.reshape(-1, len(model.inputs))
    allowed = (
        inputs @ np.array(polytope.rows, float).T <= np.array(polytope.limits, float) + 1e-9
    ).all(1)

    def move(u, w):
        u, w = ([np.full(size**count, value) for value in vector] for vector in (u, w))
        image = (np.stack(model.step(Floats(np), list(x), u, w)) - box.middle[:, None]) / box.half[
            :, None
        ]
        return interpolation(image, size), np.abs(image).max(0) - 1

    moves = [[move(u, w) for w in model.disturbances.corners()] for u in inputs[allowed]]
    value = danger
    for _ in range(300):
        worst = [
            np.max([np.maximum(read @ value, out) for read, out in options], 0) for options in moves
        ]
        value = np.maximum(danger, np.min(worst, 0))
    cells = interpolation(np.random.default_rng(0).uniform(-1, 1, (count, 10**6)), size) @ value
    return float((cells <= 0).mean() * box.volume)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("examples", nargs="*", default=EXAMPLES)
    parser.add_argument("--time-limit", type=float, default=300)
    arguments = parser.parse_args()
    print_row("example", "first", "grown", "grown / first", "maximal", "grown / maximal", "seconds")
    for name in arguments.examples:
        options = [
            "--time-limit",
            arguments.time_limit,
            "--set",
            "backup=false",
            "--tracking",
            "off",
            "--out",
            arguments.out / name,
        ]
        run = measured("run", name, "--grow", *options, cold=False)
        first = next(r["metrics"]["volume"] for r in records(run) if r["outcome"] == "certified")
        model = cegis.Problem.from_file(name).model
        maximal = maximal_volume(model) if len(model.states) in GRID else None
        against = (maximal, f"{run['volume'] / maximal:.1%}") if maximal else ("", "")
        print_row(name, first, run["volume"], run["volume"] / first, *against, run["wall"])


if __name__ == "__main__":
    main()
