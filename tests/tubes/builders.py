"""Backups whose sets are known in closed form."""

import json
from pathlib import Path

import numpy as np

import cegis
from tests.structures import feedback


def on_a_line(step="1.25 * x + u", horizon=40, rounding=1e-6, **changes):
    """Home is [-0.5, 0.5]. With the default step, the saturated gain brings |x| < 4 there."""
    problem = {"states": {"x": [-8, 8]}, "inputs": {"u": [-1, 1]}, "unsafe": "abs(x) >= 7"}
    document = {
        "format": 4,
        "verdict": "certified",
        "claim": {"level": 0.0, "alpha_bar": 1.0},
        "problem": problem | {"dynamics": {"next": {"x": step}}} | changes,
        "barrier": {"kind": "quadratic", "centre": [0.0], "matrix": [[2.0]]},
        "controller": feedback([[-1.0]]),
        "backup": {"horizon": horizon, "rounding": [rounding]},
    }
    return stored(document)


def on_a_plane(step, ends, **problem):
    """Home is the box with these half-widths, where the controller's input is 0."""
    normals = np.diag(1 / np.array(ends))
    document = {
        "format": 4,
        "verdict": "certified",
        "claim": {"level": 0.0, "alpha_bar": 1.0},
        "problem": {
            "states": {"x": [-1, 1], "y": [-2, 2]},
            "inputs": {"u": [-1, 1]},
            "dynamics": {"next": step},
        }
        | problem,
        "barrier": {
            "kind": "planes",
            "normals": np.vstack([normals, -normals]).tolist(),
            "offsets": [1.0] * 4,
        },
        "controller": feedback([[0.0, 0.0]]),
        "backup": {"horizon": 16, "rounding": [1e-6]},
    }
    return stored(document)


def stored(document):
    Path("line.json").write_text(json.dumps(document))
    return cegis.Certificate.load("line.json")
