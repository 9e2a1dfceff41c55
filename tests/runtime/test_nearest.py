"""With several inputs, against the nearest safe input in closed form."""

import numpy as np
import pytest

from tests.checker.builders import plane
from tests.prover.test_true_flow import stored
from tests.runtime.test_export import assert_c_agrees

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
SCALES = np.array([1, 1e-3, 1, 1e-3])  # a gentle limit hides a steep one until the edge
SHAPES = {
    "disc": (
        {"kind": "quadratic", "centre": [0.0, 0.0], "matrix": TURN.tolist()},
        lambda z: z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1),
    ),
    "uneven square": (
        {
            "kind": "planes",
            "normals": (np.vstack([TURN, -TURN]) * SCALES[:, None]).tolist(),
            "offsets": SCALES.tolist(),
        },
        lambda z: (z @ TURN.T).clip(-1, 1) @ TURN,
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_input_is_the_nearest_within_the_tolerance(shape):
    barrier, nearest = SHAPES[shape]
    controller = {"kind": "linear", "gain": [[-0.5, 0.0], [0.0, -0.5]], "offset": [0.0, 0.0]}
    document = plane("x + a", "y + b", inputs={"a": [-3, 3], "b": [-3, 3]})
    document |= {"barrier": barrier, "controller": controller | {"Q": np.eye(2).tolist()}}
    certificate, rng = stored(document), np.random.default_rng(0)
    x, wanted = 0.99 * nearest(rng.uniform(-1, 1, (400, 2))), rng.uniform(-3, 3, (400, 2))
    u, best = certificate.filter(x, wanted), nearest(x + wanted) - x
    further = np.linalg.norm(u - wanted, axis=1) - np.linalg.norm(best - wanted, axis=1)
    assert certificate.contains(x + u).all() and further.max() / 3 <= 0.005
    # At a corner, a rounding can change which planes are laid.
    assert assert_c_agrees(certificate, x, wanted, 1e-7 if shape == "disc" else 0.02) == {0, 1}
