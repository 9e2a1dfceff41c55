"""One step from one exact point, and the claims that it breaks.

`refuted` rests on this file. `certified` does not.
"""

from collections.abc import Callable, Sequence
from math import isfinite

from flint import arb

from . import intervals
from .budget import POINT_BITS, precision
from .certificate import Certificate, Loop, load, serialise
from .document import Document
from .intervals import Gap, Interval, Range, bounded, exactly
from .system import System

Violation = tuple[float, list[Range]]  # a time within a step, and the state then
CostAt = Callable[[Sequence[Interval]], list[arb] | Gap]  # in place of the controller's own


def exact_point(values: Sequence[float]) -> list[Interval] | None:
    return [exactly(float(x)) for x in values] if all(map(isfinite, values)) else None


def _wrapped(system: System, state: Sequence[Range]) -> list[Range]:
    values = system.graph.ranges(system.graph.needed_by(system.wrapped_states), state)
    return [values[node] for node in system.wrapped_states]


def measurement(
    system: System, x: Sequence[Interval], noise: Sequence[Interval]
) -> list[Interval] | None:
    measured: list[Range] = list(x)
    for axis, error in zip(system.errors, noise[len(system.disturbances.ends) :], strict=False):
        measured[axis] = intervals.apply("+", x[axis], error)
    wrapped = _wrapped(system, measured)
    measured = [(wrapped if axis in system.errors else measured)[axis] for axis in range(len(x))]
    seen = [value for value in measured if isinstance(value, Interval)]
    return seen if len(seen) == len(x) else None


def held(
    loop: Loop, x: Sequence[Interval], noise: Sequence[Interval], cost_at: CostAt | None = None
) -> list[Range]:
    """(x, w, u). `noise` holds the disturbances, and perhaps the measurement errors."""
    system, count = loop.system, len(loop.system.disturbances.ends)
    if not loop.has_inputs:
        return [*x, *noise[:count]]
    seen = measurement(system, x, noise)
    cost = (cost_at or loop.cost.at)(seen) if seen else Gap.UNKNOWN
    if isinstance(cost, Gap):
        return [*x, *noise[:count], *[cost] * len(system.inputs.ends)]
    inputs: Sequence[Range] = loop.controller.ranges(cost)
    if system.actuator and seen:
        inputs = system.actuator.ranges(seen, inputs)
    return [*x, *noise[:count], *inputs]


def step(
    loop: Loop, x: Sequence[Interval], noise: Sequence[Interval], cost_at: CostAt | None = None
) -> tuple[list[Range], Violation | None]:
    """The next state, and where the solution certainly breaks `between`, if it does."""
    system, variables = loop.system, held(loop, x, noise, cost_at)
    image = system.step(variables)
    known = [value.ball() for value in variables if isinstance(value, Interval)]
    if system.exact is None or len(known) < len(variables):
        return image, None

    def placed(balls: Sequence[arb]) -> list[Range]:
        flowed = [x[i] if i in system.updates else bounded(balls[i]) for i in range(len(x))]
        return _wrapped(system, flowed)

    def is_clear(balls: Sequence[arb]) -> bool:
        return system.is_in("unsafe at any time", placed(balls)) is False

    violation, dt, state = None, system.value(system.dt).ball(), list[Range](x)
    for share, balls in system.exact.flow.solution(known, dt, is_clear):
        state = placed(balls)
        is_lost = system.states.exclude(state) or system.is_in("unsafe at any time", state)
        if violation is None and is_lost and (share < 1 or system.updates):
            violation = float(dt * share), state
    image = [(image if i in system.updates else state)[i] for i in range(len(x))]
    return image, violation if system.is_in("assume", image) else None


def broken_at(
    certificate: Certificate, state: Sequence[float], disturbance: Sequence[float]
) -> list[str]:
    system, x, w = certificate.system, exact_point(state), exact_point(disturbance)
    if x is None or not system.states.contain(x):
        return []
    with precision(POINT_BITS):
        height, level = certificate.barrier.at([value.ball() for value in x]), certificate.level
        if (assumed := system.is_in("assume", x)) is not True:
            return ["safe"] if assumed is False and system.is_in("safe", x) else []
        if not height <= level:
            is_left_out = height > level and not certificate.backup and system.is_in("safe", x)
            return ["safe"] if is_left_out else []
        broken = ["unsafe"] if system.is_in("unsafe", x) else []
        broken += ["goal"] if system.is_in("goal", x) is False else []
        if w is None or len(w) not in (len(system.disturbances.ends), len(system.noise.ends)):
            return broken
        if not system.noise.contain([*w, *system.noise.inner[len(w) :]]):
            return broken
        gate = certificate.backup and certificate.backup.gate
        if gate and (seen := measurement(system, x, w)):
            broken += ["gate"] if gate.height.at([y.ball() for y in seen]) > gate.start else []
        image, violation = step(certificate, x, w)
        broken += ["between"] if violation else []
        if Gap.UNDEFINED not in image and system.is_in("assume", image) is not True:
            return broken
        if Gap.UNDEFINED in image or system.states.exclude(image):
            broken.append("box")
        balls = [value.ball() for value in image if isinstance(value, Interval)]
        if len(balls) == len(image):
            after = certificate.barrier.at(balls)
            if after > certificate.retention * height or after > level:
                broken.append("decay")
        return broken


def named_noise(
    noise: Sequence[float], disturbances: int, measured: Sequence[int], states: int
) -> dict[str, list[float]]:
    """As a counterexample gives it: the error has an entry for every state."""
    errors = dict(zip(measured, noise[disturbances:], strict=False))
    named = {"disturbance": list(noise[:disturbances])} if disturbances else {}
    return named | (
        {"measurement_error": [errors.get(i, 0.0) for i in range(states)]} if errors else {}
    )


def broken_claims(
    document: Document, state: Sequence[float], disturbance: Sequence[float] = ()
) -> list[str]:
    """The claims that this exact point certainly breaks.

    `box` and `decay` are judged only with a disturbance from the problem's box, if it has one.
    The errors of the measured states may follow it; otherwise they are 0.
    Raises ValueError for a document that makes no valid claim.
    """
    return broken_at(load(serialise(document)), state, disturbance)
