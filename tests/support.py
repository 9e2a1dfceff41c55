"""Small systems and networks whose truth is known, and ways to run the product on them."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import cegis
from cegis.candidate.candidate import parse_candidate
from cegis.language.document import Source

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
EASY = DATA / "easy.yaml"
COMMAND = [sys.executable, "-m", "cegis"]
QUICK = {"quiet": True, "tracking": "off", "report": False}

# With DIAMOND, h = |x| + |y| - 1, all four claims hold with a wide margin.
SHRINKING = {
    "states": {"x": [-2, 2], "y": [-2, 2]},
    "dynamics": {"next": {"x": "0.5*x", "y": "0.5*y"}},
    "safe": "x**2 + y**2 <= 0.25",
    "unsafe": "x**2 + y**2 >= 2.25",
}


def diamond(radius=1.0):
    hidden = {"weight": [[1, 0], [-1, 0], [0, 1], [0, -1]], "bias": [0, 0, 0, 0]}
    layers = [hidden, {"weight": [[1, 1, 1, 1]], "bias": [-radius]}]
    return {"barrier": {"activation": "relu", "layers": layers}}


def shrinking(x="0.5*x", **changes):
    dynamics = {"next": {"x": x, "y": "0.5*y"}}
    return cegis.Problem.from_dict(SHRINKING | {"dynamics": dynamics} | changes)


def candidate_for(problem, document):
    if isinstance(document, Path):
        document = json.loads(document.read_text())
    return parse_candidate(document, problem.model, Source("test"))


def random_network(rng, sizes, activation="tanh"):
    layers = [
        {"weight": rng.normal(size=(b, a)).tolist(), "bias": rng.normal(size=b).tolist()}
        for a, b in itertools.pairwise(sizes)
    ]
    return {"activation": activation, "layers": layers}


def command(*arguments, **options):
    arguments = [*COMMAND, *map(str, arguments)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=300, **options)


def states_in(certificate, count, seed=0):
    box = certificate.problem.model.states
    points = box.sample(np.random.default_rng(seed), 400 * count)
    return points[certificate.contains(points)][:count]
