"""Planes within which the actuator passes a command on as it is, for the learners of linear gains.

They are those that `prover/structured/feedback.py` can confirm: a linear limit as it stands, and
for a curved one a box in the states and inputs that it names.
"""

import numpy as np

from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.arithmetic.program import Program
from cegis.system.model import Model

_SHARES = np.geomspace(1e-3, 2, 160)  # of each half-width
_ROOM = 0.995


def actuator_faces(model: Model, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and limits on the state and the command, which are scaled to [-1, 1], as `centre` is."""
    box, actuator = model.states + model.inputs, model.actuator
    faces = actuator.faces if actuator else ()
    rows = np.array([row for row, _ in faces], float).reshape(-1, len(box))
    limits = np.array([float(limit) for _, limit in faces]) - rows @ box.middle
    planes, ends = [rows * box.half], [limits]
    if actuator and actuator.curved:
        shares = _largest_box(model, actuator.curved, centre)
        units = np.eye(len(box))[named := sorted(actuator.curved.variables())]
        planes += [units, -units]
        ends += [centre[named] + shares[named], shares[named] - centre[named]]
    whole = np.vstack(planes)
    misread = np.abs(whole[:, : len(model.states)]) @ (model.error_sizes / model.states.half)
    return whole, np.concatenate(ends) - misread


def _largest_box(model: Model, margins: Program, centre: np.ndarray) -> np.ndarray:
    """Its half-widths. They grow together, and then each alone as far as it can."""
    box, shares = model.states + model.inputs, np.zeros(len(centre))
    for growing in (np.ones(len(centre)), *np.eye(len(centre))[sorted(margins.variables())]):
        trials = np.maximum(shares[:, None], growing[:, None] * _SHARES)
        ends = ((centre[:, None] + sign * trials).clip(-1, 1) for sign in (-1, 1))
        sides = map(Interval, *(box.middle[:, None] + box.half[:, None] * end for end in ends))
        with np.errstate(all="ignore"):
            found = margins.run(Intervals(np, DOUBLE), list(sides))
        fits = np.all([margin.high <= 0 for margin in found], axis=0)
        shares = trials[:, fits][:, -1] if fits.any() else shares
    return _ROOM * shares
