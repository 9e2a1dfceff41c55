"""Confirms that a problem has no solution. No proof of a certificate uses this."""

from collections.abc import Sequence

from .budget import POINT_BITS, precision
from .document import Document
from .intervals import Interval
from .points import exact_point
from .system import System


def is_unviable(
    problem: Document, state: Sequence[float], disturbance: Sequence[float], steps: int
) -> bool:
    """Whether this safe state certainly turns unsafe or leaves the box, whatever the inputs.

    It then lies outside the viability kernel: the states that some inputs keep safe for ever.
    """
    with precision(POINT_BITS):
        system, x, w = System(problem), exact_point(state), exact_point(disturbance)
        if x is None or w is None or not system.disturbances.contain(w):
            return False
        if not (system.states.contain(x) and system.is_in("safe", x)):
            return False
        for _ in range(steps):
            if system.is_in("unsafe", x):
                return True
            image = system.step([*x, *w, *system.inputs.outer])
            if system.is_in("assume", image) is not True:
                return False
            if system.states.exclude(image):
                return True
            x = [value for value in image if isinstance(value, Interval)]
            if len(x) < len(image):
                return False
            x = system.states.trim(x)  # Trajectories that have left the box are lost already.
        return bool(system.is_in("unsafe", x))
