"""Shows that linear feedback does not saturate on S, so that it is the input there."""

from collections.abc import Callable

import numpy as np

from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.network import Network
from cegis.candidate.linear import LinearController
from cegis.system.model import Model
from cegis.system.variables import Box


def unsaturated(
    model: Model, controller: object, support: Callable[[np.ndarray], np.ndarray]
) -> tuple[Network, Box] | None:
    """The feedback and a box that holds it on S. `support` bounds each row times x there."""
    if not isinstance(controller, LinearController) or controller.network is not None:
        return None
    if any(axis in model.periodic for axis, _ in model.errors):  # a misread angle may wrap
        return None
    gain, offset = controller.gain, controller.offset
    count, allowed = len(gain), model.input_set
    rows = np.vstack([-np.eye(count), np.eye(count), np.array(allowed.rows, float)])
    size = np.abs(rows) @ (
        np.abs(gain) @ (np.abs(model.states.outer).max(0) + model.error_sizes) + np.abs(offset)
    )
    highest = support(rows @ gain) + rows @ offset + np.abs(rows @ gain) @ model.error_sizes
    highest += rounding.summation(2 * count + len(gain.T) + 2) * (size + np.abs(highest)) + 1e-200
    ends = np.stack([-highest[:count], highest[count : 2 * count]])
    inside = highest[2 * count :] <= [limit.below() for limit in allowed.limits]
    if not (inside.all() and (ends[0] < ends[1]).all()):
        return None
    return Network.affine(gain, offset), Box.of(model.inputs.names, ends)
