"""Confirms that a controller loses a safe state. No proof of a certificate uses this."""

from collections.abc import Sequence

from .budget import POINT_BITS, precision
from .certificate import Loop
from .document import Document, Json
from .intervals import EXACT_BITS, Gap, Interval
from .points import exact_point, named_noise, step


def escape(
    document: Document, state: Sequence[float], disturbances: Sequence[Sequence[float]]
) -> dict[str, Json] | None:
    """A counterexample, if from this safe state these disturbances certainly make it unsafe, or
    take it out of the box.

    `document` holds the problem and the controller. The trajectory is the exact one, rounded.
    """
    # Intervals widen with every step, even where the system contracts.
    with precision(min(POINT_BITS + 4 * len(disturbances), 16 * EXACT_BITS)):
        loop, x, path = Loop(document), exact_point(state), [list(state)]
        system = loop.system
        if x is None or not (system.states.contain(x) and system.is_in("safe", x)):
            return None
        for count, given in enumerate(disturbances, 1):
            w = exact_point(given)
            if w is None or not system.noise.contain(w):
                return None
            image, violation = step(loop, x, w)
            x = [value for value in image if isinstance(value, Interval)]
            example: dict[str, Json] = {"claim": "box", "state": path[0], "trajectory": path}
            parts = len(system.disturbances.ends), list(system.errors), len(state)
            for noise in disturbances[:count]:
                for key, values in named_noise(noise, *parts).items():
                    example.setdefault(f"{key}s", []).append(values)
            if violation and all(isinstance(value, Interval) for value in violation[1]):
                path.append(
                    [float(value.ball()) for value in violation[1] if isinstance(value, Interval)]
                )
                return example | {"claim": "between", "time": violation[0]}
            if Gap.UNDEFINED in image:
                return example | {"undefined": True}
            if len(x) < len(image) or system.is_in("assume", x) is not True:
                return None
            path.append([float((low + high) / 2) for low, high in x])
            if system.states.exclude(x):
                return example
            # Where it may have left the box, it is lost either way.
            if system.is_in("unsafe", x):
                return example | {"claim": "unsafe"}
    return None
