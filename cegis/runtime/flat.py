"""A polytope, and a step that is affine in the inputs: the safe inputs are then a polytope too.

A call takes the step once for each input, and its search works on the limits that these give.
As ever, only the check in intervals lets an input pass.
"""

from typing import NamedTuple

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.planes import Planes
from cegis.system.model import Model

# Of a step's change with its inputs. Runge-Kutta bends even an affine derivative a little.
_ROUNDING, _MOST_BEND = 1e-9, 2e-3
_MOST_NUMBERS = 16_384  # that a call keeps on C's stack


class Flat(NamedTuple):
    limits: np.ndarray  # rows (a, b, n), for `a + b ceiling + n . next <= 0`
    passes: int  # a second one takes the step anew, at the input that the first has found


def flat_structure(model: Model, candidate: Candidate) -> Flat | None:
    barrier, box = candidate.barrier, model.states
    is_plain = not (model.assume or model.periodic or model.dynamics.is_continuous)
    if not (isinstance(barrier, Planes) and is_plain and (bend := _bend(model)) <= _MOST_BEND):
        return None
    (low, high), units = model.landing.clip(-1e18, 1e18) / box.half, np.diag(1 / box.half)
    rows = np.vstack(
        [
            np.column_stack([-barrier.offsets, -np.ones(len(barrier.offsets)), barrier.normals]),
            np.column_stack([-high, 0 * high, units]),
            np.column_stack([low, 0 * low, -units]),
        ]
    )
    numbers = len(rows) * (len(model.inputs) + 1) * (2 if len(model.noise) else 1)
    return Flat(rows, 1 + (bend > _ROUNDING)) if numbers <= _MOST_NUMBERS else None


def _bend(model: Model) -> float:
    rng, boxes = np.random.default_rng(0), (model.states, model.inputs, model.inputs, model.noise)
    x, a, b, w = (box.sample(rng, 1024) for box in boxes)
    first, middle, last = (
        model.next_states(x, u, w) / model.states.half for u in (a, (a + b) / 2, b)
    )
    bend, change = (np.abs(v).max(1) for v in (first - 2 * middle + last, last - first))
    return float((bend / (change + 1e-5)).max())
