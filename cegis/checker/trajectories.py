"""Confirms that a controller loses a safe state. No proof of a certificate uses this."""

from collections.abc import Sequence
from itertools import islice, product

from .budget import POINT_BITS, precision
from .certificate import Certificate, Loop
from .document import Document, Json
from .intervals import EXACT_BITS, Gap, Interval
from .points import exact_point, named_noise, step

NOISES = 8  # corners of the disturbances and errors that are tried against a backup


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


def never_home(certificate: Certificate, state: Sequence[float]) -> list[dict[str, Json]]:
    """A counterexample to `safe`, if from this safe state, with some disturbance and error held
    constant, the backup certainly fails before it is home."""
    system, x = certificate.system, exact_point(state)
    if x is None or not (system.states.contain(x) and system.is_in("safe", x)):
        return []
    assert certificate.backup
    if certificate.backup.rest:  # Whether it arrives depends on more than its trajectory.
        return []
    ends = [(float(low), float(high)) for low, high in system.noise.inner]
    for sides in islice(product((1e-6, 1 - 1e-6), repeat=len(ends)), NOISES):
        noise = [low + t * (high - low) for t, (low, high) in zip(sides, ends, strict=True)]
        w = exact_point(noise)
        with precision(min(POINT_BITS + 4 * certificate.backup.horizon, EXACT_BITS)):
            if w is not None and system.noise.contain(w) and _is_lost(certificate, x, w):
                parts = len(system.disturbances.ends), list(system.errors), len(state)
                return [{"claim": "safe", "state": list(state), **named_noise(noise, *parts)}]
    return []


def _is_lost(certificate: Certificate, x: list[Interval], w: list[Interval]) -> bool:
    system, backup = certificate.system, certificate.backup
    assert backup
    for count in range(backup.horizon + 1):
        if system.is_in("assume", x) is not True:
            return False
        if system.states.exclude(x) or system.is_in("unsafe", x):
            return True
        if not certificate.barrier.at([value.ball() for value in x]) > certificate.level:
            return False
        if count == backup.horizon:
            break
        image, violation = step(certificate, x, w, backup.at)
        if violation or Gap.UNDEFINED in image:
            return True
        x = [value for value in image if isinstance(value, Interval)]
        if len(x) < len(image):
            return False
    return True
