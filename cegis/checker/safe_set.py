"""The claim `safe`, on a box that holds the safe set."""

from functools import partial

from . import forms
from .cells import Cell
from .intervals import Interval
from .models import Model, evaluate
from .system import System

BISECTIONS = 24


def safe_hull(system: System) -> list[Interval]:
    """From each face of the box, a slab is cut off that certainly holds no safe state."""
    box = list(system.states.outer)
    for axis in range(len(box)):
        for side in (0, 1):
            cut, kept = box[axis][side], box[axis][1 - side]
            for _ in range(BISECTIONS):
                trial = (cut + kept) / 2
                slab = [*box[:axis], Interval(*sorted((cut, trial))), *box[axis + 1 :]]
                cut, kept = (trial, kept) if system.is_in("safe", slab) is False else (cut, trial)
            box[axis] = Interval(*sorted((cut, box[axis][1 - side])))
    return box


class SafeCell(Cell):
    """For a quadratic barrier, which a round safe set can be weighed against as a whole."""

    def proves(self, claim: str) -> bool:
        return super().proves(claim) or (claim == "safe" and self._is_within())

    def _is_within(self) -> bool:
        """Where `limit <= 0`, `excess <= excess - m limit` for any m >= 0 (the S-procedure)."""
        self.unproven = [self.excess]
        for limit in [Model.flat(self.excess.constant * 0, self.size), *self._limits()]:
            scale = float(self.excess.ball().abs_upper()) / (float(limit.ball().abs_upper()) or 1)
            if forms.upper_where(self.excess, limit, partial(_multiplier, scale)) <= 0:
                return True
        return False

    def _limits(self) -> list[Model]:
        """Curved models that are at most 0 wherever a state may be safe."""
        graph, nodes, safe = (
            self.system.graph,
            self.system.set_nodes["safe"],
            self.system.sets["safe"],
        )
        ranges, limits = graph.ranges(nodes, self.ranges), []
        models = evaluate(graph, nodes, safe.nodes(), self.state, lambda: ranges)
        for node in safe.nodes():
            curved = node in models and models[node].tail > 2 * models[node].constant.rad()
            # Above 0, a comparison with this node is false; below 0, it is true.
            for answer in (False, True) if curved else ():
                if safe.truth(partial(_supposing, node, answer)) is False:
                    limits.append(-models[node] if answer else models[node])
        return limits


def _multiplier(scale: float, share: float) -> float:
    return float(scale * 1e4 ** (2 * share - 1))


def _supposing(node: int, answer: bool, _: str, compared: int) -> bool | None:
    return answer if compared == node else None
