"""Shows that linear feedback does not saturate on S, so that it is the input there.

A discrete input is then within half a gap of that feedback, which the proofs take as a disturbance.
"""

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
    """The feedback and a box that holds the input on S. `support` bounds each row times x there."""
    if not isinstance(controller, LinearController) or controller.network is not None:
        return None
    if any(axis in model.periodic for axis, _ in model.errors):  # a misread angle may wrap
        return None
    gain, offset, actuator = controller.gain, controller.offset, model.actuator
    (count, states), allowed, gaps = gain.shape, model.input_set, model.half_gaps

    def highest(rows: np.ndarray) -> np.ndarray:
        """Of each row times the measured state and the feedback."""
        on_state, on_input = np.split(rows, [states], axis=1)
        largest, whole = (
            np.abs(model.states.outer).max(0) + model.error_sizes,
            on_state + on_input @ gain,
        )
        size = (
            np.abs(on_input) @ (np.abs(gain) @ largest + np.abs(offset))
            + np.abs(on_state) @ largest
        )
        found = support(whole) + on_input @ offset + np.abs(whole) @ model.error_sizes
        return found + rounding.summation(2 * count + states + 4) * (size + np.abs(found)) + 1e-200

    def hull(rows: np.ndarray) -> np.ndarray:
        return highest(np.vstack([-rows, rows])).reshape(2, -1) * [[-1], [1]]

    rows, units = np.array(allowed.rows, float), np.eye(states + count)
    # With a diagonal Q, a discrete input is clipped alone, and its own faces are its only ones. A
    # command up to half a gap beyond them is still that near to the value at the end.
    beyond = np.abs(rows) @ gaps * (1 - 1e-6)  # no gap is under 1e-6 of the values
    ends, is_diagonal = hull(units[states:]), not (controller.cost * (1 - np.eye(count))).any()
    inside = (
        highest(rows @ units[states:])
        <= [limit.below() for limit in allowed.limits] + beyond * is_diagonal
    )
    if not (inside.all() and (ends[0] < ends[1]).all()):
        return None
    if actuator is None:
        return Network.affine(gain, offset), Box.of(model.inputs.names, ends)
    if actuator.tied:
        return None
    if actuator.faces:
        faces, limits = zip(*actuator.faces, strict=True)
        if not (highest(np.array(faces, float)) <= [limit.below() for limit in limits]).all():
            return None
    if actuator.curved and not actuator.is_within_curves(np.hstack([hull(units[:states]), ends])):
        return None
    ends = np.where(actuator.is_discrete, model.inputs.outer, ends)
    return Network.affine(gain, offset), Box.of(model.inputs.names, ends)
