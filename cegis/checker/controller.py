"""Encloses the input: the minimiser of `u'Qu / 2 + c'u` over the input set, given the cost c."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Protocol

from flint import arb, fmpq_mat

from . import intervals
from .extensions import extension
from .intervals import Interval
from .models import Model
from .system import System
from .taylor import M


class Controller(Protocol):
    """One for each kind of input set. The set lies within the limits of the inputs."""

    is_polytope: bool  # The set is just those limits and the `input_constraints`.

    def ranges(self, cost: Sequence[arb]) -> list[Interval]: ...

    def models(self, cost: Sequence[Model]) -> list[Model]: ...


class Clip:
    """With a diagonal Q and a box, each input is alone, and is `clip(-c / q, low, high)`."""

    is_polytope = True

    def __init__(self, system: System, q: fmpq_mat) -> None:
        self.limits, self.q = system.inputs, q

    def ranges(self, cost: Sequence[arb]) -> list[Interval]:
        """The clip falls with c and rises with each limit, so its ends are at theirs."""
        if not all(abs(value) < intervals.HUGE for value in cost):
            return self.limits.outer
        inputs = []
        for axis, (low, high) in enumerate(self.limits.ends):
            free = [-end / self.q[axis, axis] for end in intervals.enclose(cost[axis])]
            lowest = min(max(free[1], low.low), high.low)
            inputs.append(Interval(lowest, min(max(free[0], low.high), high.high)))
        return inputs

    def models(self, cost: Sequence[M]) -> list[M]:
        return [
            c.scale(arb(-1 / self.q[i, i])).clip(low.ball(), high.ball())
            for i, (c, (low, high)) in enumerate(zip(cost, self.limits.ends, strict=True))
        ]


def _is_clip(system: System, q: fmpq_mat) -> bool:
    is_diagonal = all(q[i, j] == 0 for i, j in combinations(range(q.nrows()), 2))
    return is_diagonal and not system.input_constraints


# The first that applies is used, so a new kind goes at the top.
INPUT_SETS: dict[str, Callable[[System, fmpq_mat], bool]] = {
    "controller:Clip": _is_clip,
    "active_sets:ActiveSets": lambda system, q: True,
}


def read_controller(system: System, matrix: Sequence[Sequence[float]]) -> Controller:
    given = fmpq_mat([[intervals.exactly(float(x)).low for x in row] for row in matrix])
    q, size = (given + given.transpose()) / 2, len(system.inputs.ends)
    rows = q.tolist()
    # Sylvester's criterion. Only then is there exactly one minimiser on a convex set.
    minors = (fmpq_mat([row[:k] for row in rows[:k]]).det() for k in range(1, size + 1))
    if len(rows) != size or not all(minor > 0 for minor in minors):
        raise ValueError("Q is not positive definite")
    kind = next(kind for kind, applies in INPUT_SETS.items() if applies(system, q))
    return extension(kind)(system, q)
