"""Confirms that a barrier is invalid under any controller. No proof of a certificate uses this."""

from collections.abc import Sequence

from flint import arb

from .budget import POINT_BITS, precision
from .certificate import Certificate, load, serialise
from .document import Document
from .intervals import Gap, Interval
from .points import exact_point, step

MOST_PIECES = 20_000


def lost_claims(
    document: Document, state: Sequence[float], disturbances: Sequence[Sequence[float]]
) -> list[str]:
    """Claims of which each input breaks one at this state of S, under one of these disturbances.

    Empty unless that is certain. The document's controller is ignored. With Q = I and `c = -v` the
    input is the allowed one nearest to v, and an allowed v is its own. So as v runs through pieces
    that fill the limits of the inputs, every input is met.
    """
    problem = document["problem"]
    inputs, zeros = range(len(problem["inputs"])), [0.0] * len(problem["states"])
    identity = [[float(i == j) for j in inputs] for i in inputs]
    controller = {"kind": "linear", "gain": [zeros for _ in inputs], "Q": identity}
    certificate = load(
        serialise({**document, "controller": controller | {"offset": [0.0 for _ in inputs]}})
    )
    system, x = certificate.system, exact_point(state)
    pushes = [w for w in map(exact_point, disturbances) if w is not None]
    pushes = [w for w in pushes if system.disturbances.contain(w)]
    with precision(POINT_BITS):
        if x is None or not (system.states.contain(x) and system.is_in("assume", x)):
            return []
        height = certificate.barrier.at([value.ball() for value in x])
        if not height <= certificate.level:
            return []
        limits, lost = system.inputs.outer, set[str]()
        pieces = [limits]
        for _ in range(MOST_PIECES):
            piece = pieces.pop()
            broken = (_broken(certificate, x, w, piece, height) for w in pushes)
            if claim := next(filter(None, broken), ""):
                lost.add(claim)
            else:
                shares = [
                    (a.high - a.low) / (b.high - b.low) for a, b in zip(piece, limits, strict=True)
                ]
                if max(shares) * 2**40 < 1:
                    return []
                low, high = piece[axis := shares.index(max(shares))]
                for half in (Interval(low, (low + high) / 2), Interval((low + high) / 2, high)):
                    pieces.append([*piece[:axis], half, *piece[axis + 1 :]])
            if not pieces:
                return sorted(lost)
    return []


def _broken(
    certificate: Certificate,
    x: list[Interval],
    w: list[Interval],
    wanted: list[Interval],
    height: arb,
) -> str:
    """A claim that every input of this piece breaks, if one is certain."""
    system = certificate.system
    image, violation = step(certificate, x, w, lambda _: [-v.ball() for v in wanted])
    if Gap.UNDEFINED in image:
        return "box"
    if system.is_in("assume", image) is not True:
        return ""
    balls = [value.ball() for value in image if isinstance(value, Interval)]
    after = certificate.barrier.at(balls) if len(balls) == len(image) else arb.nan()
    if after > certificate.retention * height or after > certificate.level:
        return "decay"
    return "box" if system.states.exclude(image) else "between" if violation else ""
