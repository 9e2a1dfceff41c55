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
from .intervals import Gap, Interval, Range, exactly
from .system import System

POINT_BITS = 256


class Loop:
    """The system under its controller."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.system = System(document["problem"])
        self.has_inputs = bool(self.system.inputs.ends)
        if self.has_inputs:
            self.cost = read_cost(document["controller"], self.system)
            self.controller = Controller(self.system, self.cost.matrix)

    def successor(self, x: Sequence[Interval], w: Sequence[Interval]) -> list[Range]:
        inputs: Sequence[Range] = []
        if self.has_inputs:
            cost = self.cost.at(x)
            inputs = (
                self.controller.ranges(cost)
                if isinstance(cost, list)
                else [cost] * len(self.system.inputs.ends)
            )
        return self.system.step([*x, *w, *inputs])


class Certificate(Loop):
    def __init__(self, document: Mapping[str, Any]) -> None:
        self.level = arb(float(document["claim"]["level"]))
        alpha_bar = arb(float(document["claim"]["alpha_bar"]))
        if not (self.level <= 0 and self.level.is_finite()):
            raise ValueError("the level must be finite, and not above 0")
        if not 0 <= alpha_bar <= 1:
            raise ValueError("alpha_bar must be between 0 and 1")
        self.retention = 1 - alpha_bar
        super().__init__(document)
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
            disturbances = system.disturbances
            if w is None or len(w) != len(disturbances.ends) or not disturbances.contain(w):
                return broken
            image = self.successor(x, w)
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


def serialise(document: Mapping[str, Any]) -> str:
    """All that a proof reads. JSON keeps doubles exactly, and the order of the states."""
    keys = ("claim", "problem", "barrier", "controller")
    return json.dumps({key: document.get(key) for key in keys})


@lru_cache(maxsize=4)
def load(text: str) -> Certificate:
    with ctx.workprec(POINT_BITS):
        return Certificate(json.loads(text))


def exact_point(values: Sequence[float]) -> list[Interval] | None:
    return [exactly(float(x)) for x in values] if all(map(isfinite, values)) else None


def broken_claims(
    document: Mapping[str, Any], state: Sequence[float], disturbance: Sequence[float] = ()
) -> list[str]:
    """The claims that this exact point certainly breaks.

    `box` and `decay` are judged only with a disturbance from the problem's box, if it has one.
    Raises ValueError for a document that makes no valid claim.
    """
    return load(serialise(document)).broken_at(state, disturbance)
