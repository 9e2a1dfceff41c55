import json
from pathlib import Path

import numpy as np

import cegis
from tests.checker.builders import line, network
from tests.support import DATA


def load(name):
    return cegis.Certificate.load(DATA / f"certificates/{name}.json")


def hostile(model, rng, count):
    """Full throttle one way, some of it beyond the limits."""
    box = model.inputs
    return box.middle + box.half * rng.choice([-1, 1, -3, 3, 0.4], (count, len(box)))


def made_up(step, inputs, *, cost=None, middle=0.0, **problem):
    """S is [-1, 1], and the controller always gives `middle`."""
    cost = np.array(cost or np.eye(len(inputs)), float)
    layer = [[0.0]] * len(inputs), (-middle * cost.sum(1)).tolist()
    controller = network("tanh", layer) | {"Q": cost.tolist()} if inputs else None
    document = line(step, controller=controller, inputs=inputs, **problem)
    Path("made_up.json").write_text(json.dumps(document | {"format": 1, "verdict": "certified"}))
    return cegis.Certificate.load("made_up.json")
