"""Small certificates whose truth can be seen by hand."""

import json
import random
from itertools import pairwise
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]


def network(activation, *layers):
    return {"activation": activation, "layers": [{"weight": w, "bias": b} for w, b in layers]}


def random_network(rng: random.Random, activation, widths):
    layers = [
        (
            [[rng.gauss(0, 1) for _ in range(inputs)] for _ in range(outputs)],
            [rng.gauss(0, 1) for _ in range(outputs)],
        )
        for inputs, outputs in pairwise(widths)
    ]
    return network(activation, *layers)


def line(step="x / 2", *, level=0.0, alpha_bar=1.0, controller=None, **problem):
    """h = |x| - 1, so at level 0 S is exactly [-1, 1]."""
    return {
        "claim": {"level": level, "alpha_bar": alpha_bar},
        "problem": {
            "states": {"x": [-2, 2]},
            "dynamics": {"next": {"x": step}},
            "safe": "abs(x) <= 0.5",
            "unsafe": "abs(x) >= 1.5",
            **problem,
        },
        "barrier": network("relu", ([[1.0], [-1.0]], [0.0, 0.0]), ([[1.0, 1.0]], [-1.0])),
        "controller": controller,
    }


def plane(x="x / 2", y="y / 2", **changes):
    """h = |x| + |y| - 1."""
    document = line(
        **{
            "states": {"x": [-2, 2], "y": [-2, 2]},
            "dynamics": {"next": {"x": x, "y": y}},
            "safe": "x**2 + y**2 <= 0.25",
            "unsafe": "max(abs(x), abs(y)) >= 1.5",
            **changes,
        }
    )
    folds = [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]]
    return document | {"barrier": network("relu", (folds, [0.0] * 4), ([[1.0] * 4], [-1.0]))}


def read_problem(path):
    return yaml.safe_load((ROOT / path).read_text(encoding="utf-8"))


def vanderpol(problem="cegis/examples/vanderpol.yaml"):
    candidate = json.loads((ROOT / "tests/data/vanderpol.json").read_text())
    return candidate | {"claim": {"level": 0.0, "alpha_bar": 0.8}, "problem": read_problem(problem)}
