"""Confirms that a barrier is invalid under any controller. No proof of a certificate uses this."""

from collections.abc import Sequence
from copy import copy
from itertools import islice, product

from flint import arb, fmpq_mat

from .budget import POINT_BITS, precision
from .certificate import Certificate, load, serialise
from .controller import Clip
from .document import Document
from .graph import Condition, Graph, all_of
from .intervals import Gap, Interval, compare_with_zero
from .points import exact_point, step

MOST_PIECES = 20_000


def lost_claims(
    document: Document, state: Sequence[float], disturbances: Sequence[Sequence[float]]
) -> list[str]:
    """Claims of which each input breaks one at this state of S, under one of these disturbances.

    Empty unless that is certain. The document's controller is ignored. The ranges of the inputs
    are halved until each piece certainly breaks a claim, or a limit on the inputs.
    """
    with precision(POINT_BITS):
        certificate, x = _passing_inputs_on(document), exact_point(state)
        system = certificate.system
        gusts = [w for w in map(exact_point, disturbances) if w is not None]
        gusts = [w for w in gusts if system.disturbances.contain(w)]
        if x is None or not (system.states.contain(x) and system.is_in("assume", x)):
            return []
        if not (height := certificate.barrier.at([a.ball() for a in x])) <= certificate.level:
            return []
        limits, first = system.inputs.outer, len(x) + len(system.disturbances.ends)
        sides = (
            list(map(system.value, system.values.get(node, ()))) or [whole]
            for node, whole in enumerate(limits, first)
        )
        pieces, lost = list(map(list, islice(product(*sides), MOST_PIECES + 1))), set[str]()
        allowed = _allowed(certificate)
        for _ in range(MOST_PIECES):
            piece = pieces.pop()
            if not _is_ruled_out(system.graph, allowed, [*x, *system.disturbances.outer, *piece]):
                broken = (_broken(certificate, x, w, piece, height) for w in gusts)
                if claim := next(filter(None, broken), ""):
                    lost.add(claim)
                elif halves := _halves(piece, limits):
                    pieces += halves
                else:
                    return []
            if not pieces:
                return sorted(lost)
    return []


def _passing_inputs_on(document: Document) -> Certificate:
    """With Q = I and nothing but the ranges to project on, the cost -v gives the input v."""
    problem = document["problem"]
    inputs, zeros = range(len(problem["inputs"])), [0] * len(problem["states"])
    identity = [[int(i == j) for j in inputs] for i in inputs]
    idle = {"kind": "linear", "gain": [zeros for _ in inputs], "offset": [0 for _ in inputs]}
    certificate = copy(load(serialise({**document, "controller": idle | {"Q": identity}})))
    certificate.system = copy(certificate.system)
    certificate.system.actuator = None
    certificate.controller = Clip(certificate.system, fmpq_mat(identity))
    return certificate


def _allowed(certificate: Certificate) -> Condition:
    """The limits as they are written, of which `unsafe` may be one."""
    scope, problem = certificate.system.scope, certificate.system.problem
    parts = [scope.parse(text).condition() for text in problem.get("input_constraints") or ()]
    if problem.get("unsafe") is not None:
        parts.append(Condition("not", (scope.parse(problem["unsafe"]).condition(),)))
    return all_of(*parts)


def _is_ruled_out(graph: Graph, allowed: Condition, variables: list[Interval]) -> bool:
    values = graph.ranges(graph.needed_by(allowed.nodes()), variables)
    return allowed.truth(lambda sign, node: compare_with_zero(sign, values[node])) is False


def _halves(piece: list[Interval], limits: list[Interval]) -> list[list[Interval]]:
    """None if it is too small to be worth halving."""
    shares = [(a.high - a.low) / (b.high - b.low) for a, b in zip(piece, limits, strict=True)]
    if max(shares) * 2**40 < 1:
        return []
    low, high = piece[axis := shares.index(max(shares))]
    parts = Interval(low, (low + high) / 2), Interval((low + high) / 2, high)
    return [[*piece[:axis], part, *piece[axis + 1 :]] for part in parts]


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
