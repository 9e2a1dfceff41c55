"""Probes on both sides of the surfaces where a fixed controller jumps.

An action does worst right where the controller gives it up. Those failures are slivers, which
samples miss, and which no gradient leads to.
"""

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.candidate.candidate import Candidate
from cegis.candidate.controlled import ControlledPlant
from cegis.system.closed_loop import ClosedLoop
from cegis.system.model import Model

_HALVINGS = 10
_CLEAR = 3e-5  # of a half-width, so that float32 leaves a probe on its side


def with_switches(
    model: Model, candidate: Candidate, level: float, probes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`probes` are columns of a state and its noise. More are found between pairs of them in S."""
    if not isinstance(model, ControlledPlant):
        return probes
    plant, count = model.plant, len(model.states)
    if not (model.controller.has_jumps or (plant.actuator and plant.actuator.has_jumps)):
        return probes
    loop, floats = ClosedLoop(plant, model.controller), Floats(np)

    def inputs(points: np.ndarray) -> np.ndarray:
        x, _, errors = plant.loop_variables.split(points)
        u = loop.control(floats, loop.measured(floats, x, errors))
        return np.asarray(u) / plant.inputs.half[:, None]

    with np.errstate(all="ignore"):
        inside = probes[:, candidate.height(np, probes[:count]) <= level]
        a, b = inside, rng.permutation(inside, axis=1)
        u, v = inputs(a), inputs(b)
        a, b, u, v = (part[:, (u != v).any(0)] for part in (a, b, u, v))
        across = b - a
        for _ in range(_HALVINGS):  # the half over which the input changes more holds the jump
            w = inputs(middle := (a + b) / 2)
            is_first = np.abs(w - u).sum(0) >= np.abs(w - v).sum(0)
            a, u = np.where(is_first, a, middle), np.where(is_first, u, w)
            b, v = np.where(is_first, middle, b), np.where(is_first, w, v)
        room = _CLEAR * across / np.abs(across / model.domain.half[:, None]).max(0)
    return np.hstack([probes, model.domain.clip(np.hstack([a - room, b + room]).T).T])
