"""Structured candidates for `shrinking`, whose truth can be seen by hand."""

import numpy as np

from tests.support import diamond

DISC = {"kind": "quadratic", "centre": [0, 0], "matrix": [[1, 0], [0, 1]]}
DIAMOND = {"kind": "planes", "normals": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "offsets": [1] * 4}
LENS = {"kind": "maximum", "parts": [DISC | {"centre": [c, 0], "offset": 1.2} for c in (-0.1, 0.1)]}
BLEND = {"kind": "sum", "parts": [DISC, diamond()["barrier"]]}
BARRIERS = {"quadratic": DISC, "planes": DIAMOND, "maximum": LENS, "sum": BLEND}


def feedback(gain, **more):
    cost = np.eye(len(gain)).tolist()
    return {"kind": "linear", "gain": gain, "offset": [0] * len(gain), "Q": cost, **more}


def document(problem, barrier, controller=None, level=0.0, alpha_bar=0.8):
    claim = {"level": level, "alpha_bar": alpha_bar}
    parts = {"barrier": barrier} | ({"controller": controller} if controller else {})
    return {
        "format": 2,
        "verdict": "certified",
        "claim": claim,
        "problem": problem.document,
    } | parts
