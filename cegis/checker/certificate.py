"""A certificate's exact numbers, and the claims that a single point breaks."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import isfinite
from typing import Any

from flint import arb, ctx

from .barriers import read_barrier
from .controller import Controller
from .costs import read_cost
from .intervals import Gap, Interval, Range, bounded, exactly
from .system import System

POINT_BITS = 256


class Loop:
    """The system under its controller."""

    def __init__(self, document: Mapping[str, Any], substeps: int = 0) -> None:
        self.system = System(document["problem"], substeps)
        self.has_inputs = bool(self.system.inputs.ends)
        if self.has_inputs:
            self.cost = read_cost(document["controller"], self.system)
            self.controller = Controller(self.system, self.cost.matrix)

    def _variables(self, x: Sequence[Interval], noise: Sequence[Interval]) -> list[Range]:
        """`noise` holds the disturbances, and perhaps the measurement errors."""
        system, count = self.system, len(self.system.disturbances.ends)
        if not self.has_inputs:
            return [*x, *noise[:count]]
        measured = system.measured_exactly(x, noise[count:])
        seen = [value for value in measured if isinstance(value, Interval)]
        cost = self.cost.at(seen) if len(seen) == len(x) else Gap.UNKNOWN
        inputs = (
            self.controller.ranges(cost)
            if isinstance(cost, list)
            else [cost] * len(system.inputs.ends)
        )
        return [*x, *noise[:count], *inputs]

    def successor(self, x: Sequence[Interval], noise: Sequence[Interval]) -> list[Range]:
        return self.system.step(self._variables(x, noise))

    def course(
        self, x: Sequence[Interval], noise: Sequence[Interval]
    ) -> tuple[list[Range], tuple[float, list[Range]] | None]:
        """The next state; and a time and a state within the step, if that is certainly harmful."""
        system, variables = self.system, self._variables(x, noise)
        known = [value.ball() for value in variables if isinstance(value, Interval)]
        if system.flow is None or len(known) < len(variables):
            return system.step(variables), None

        def placed(balls: Sequence[arb]) -> list[Range]:
            flowed = [
                bounded(ball) if i not in system.updates else x[i]
                for i, ball in enumerate(balls[: len(x)])
            ]
            return system.wrapped_exactly(flowed)

        def is_clear(balls: Sequence[arb]) -> bool:
            return system.is_in("unsafe", placed(balls)) is False

        harm, dt, state = None, system.graph.constants[system.dt].ball(), list[Range](x)  # type: ignore[union-attr]
        for share, balls in system.flow.solution(known, dt, is_clear):
            state = placed(balls)
            is_lost = system.states.exclude(state) and system.is_in("assume", state)
            if (
                harm is None
                and (share < 1 or system.updates)
                and (is_lost or system.is_in("unsafe", state))
            ):
                harm = float(dt * share), state
        jumped = system.step(variables)
        return [(jumped if i in system.updates else state)[i] for i in range(len(x))], harm


class Certificate(Loop):
    def __init__(self, document: Mapping[str, Any], substeps: int = 0) -> None:
        self.level = arb(float(document["claim"]["level"]))
        alpha_bar = arb(float(document["claim"]["alpha_bar"]))
        if not (self.level <= 0 and self.level.is_finite()):
            raise ValueError("the level must be finite, and not above 0")
        if not 0 <= alpha_bar <= 1:
            raise ValueError("alpha_bar must be between 0 and 1")
        self.retention = 1 - alpha_bar
        super().__init__(document, substeps)
        system = self.system
        self.barrier = read_barrier(document["barrier"], len(system.states.ends), system.angles)
        # Where the barrier is taken after a step.
        self.arrival = system.unwrapped if self.barrier.is_periodic else system.next_state

    def broken_at(self, state: Sequence[float], disturbance: Sequence[float]) -> list[str]:
        system, x, w = self.system, exact_point(state), exact_point(disturbance)
        if x is None or not system.states.contain(x):
            return []
        with ctx.workprec(POINT_BITS):
            balls = [value.ball() for value in x]
            height = self.barrier.at(balls)
            if (assumed := system.is_in("assume", x)) is not True:
                return ["safe"] if assumed is False and system.is_in("safe", x) else []
            if not height <= self.level:
                return ["safe"] if height > self.level and system.is_in("safe", x) else []
            broken = ["unsafe"] if system.is_in("unsafe", x) else []
            counts = len(system.disturbances.ends), len(system.noise.ends)
            if (
                w is None
                or len(w) not in counts
                or not system.noise.contain([*w, *system.noise.inner[len(w) :]])
            ):
                return broken
            image, harm = self.course(x, w)
            broken += ["between"] if harm else []
            if Gap.UNDEFINED not in image and system.is_in("assume", image) is not True:
                return broken
            if Gap.UNDEFINED in image or system.states.exclude(image):
                broken.append("box")
            balls = [value.ball() for value in image if isinstance(value, Interval)]
            if len(balls) == len(image):
                after = self.barrier.at(balls)
                if after > self.retention * height or after > self.level:
                    broken.append("decay")
            return broken


def serialise(document: Mapping[str, Any], substeps: int = 0) -> str:
    """All that a proof reads. JSON keeps doubles exactly, and the order of the states."""
    keys = ("claim", "problem", "barrier", "controller")
    return json.dumps([{key: document.get(key) for key in keys}, substeps])


@lru_cache(maxsize=4)
def load(text: str) -> Certificate:
    with ctx.workprec(POINT_BITS):
        return Certificate(*json.loads(text))


def exact_point(values: Sequence[float]) -> list[Interval] | None:
    return [exactly(float(x)) for x in values] if all(map(isfinite, values)) else None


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
    document: Mapping[str, Any], state: Sequence[float], disturbance: Sequence[float] = ()
) -> list[str]:
    """The claims that this exact point certainly breaks.

    `box` and `decay` are judged only with a disturbance from the problem's box, if it has one.
    The errors of the measured states may follow it; otherwise they are 0.
    Raises ValueError for a document that makes no valid claim.
    """
    return load(serialise(document)).broken_at(state, disturbance)
