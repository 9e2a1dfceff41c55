"""Decides which of the four claims hold on one cell of states and disturbances."""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property

from flint import arb, arb_mat

from .certificate import Certificate
from .expressions import compare_with_zero
from .intervals import Interval, Range
from .models import Model, evaluate

CLAIMS = ("safe", "unsafe", "box", "decay")


class Cell:
    """Each `proves_` method returns True only if its claim holds on the whole cell."""

    def __init__(self, certificate: Certificate, sides: Sequence[Interval]) -> None:
        self.certificate, self.system, self.sides = certificate, certificate.system, sides
        self.size = len(sides) + len(self.system.inputs.ends)
        self.variables = [Model.along(axis, side, self.size) for axis, side in enumerate(sides)]
        self.state = self.variables[: len(self.system.states.ends)]
        (self.height,), self.blame = certificate.barrier.over(self.state)
        self.excess = self.height.shift(-certificate.level)  # S is where this is <= 0.
        self.unproven: list[Model] = []

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        if (-self.excess).upper() < 0:  # The other three claims are about states of S only.
            claims = [claim for claim in claims if claim == "safe"]
        proofs = {
            "safe": self.proves_safe,
            "unsafe": self.proves_unsafe,
            "box": self.proves_box,
            "decay": self.proves_decay,
        }
        return tuple(claim for claim in claims if not proofs[claim]())

    def proves_safe(self) -> bool:
        return self.excess.upper() <= 0 or self._avoids("safe", -self.excess)

    def proves_unsafe(self) -> bool:
        return self._avoids("unsafe", self.excess)

    def proves_box(self) -> bool:
        if self._image is None:
            return False
        for node, model, inner in zip(
            self.system.next_state, self._image, self.system.states.inner, strict=True
        ):
            above, below = model.shift(-arb(inner.high)), (-model).shift(arb(inner.low))
            if above.ball() <= 0 and below.ball() <= 0:
                continue
            # Intervals are exact where the dynamics are clipped to the box.
            plain = self._step_ranges[node]
            under_top = isinstance(plain, Interval) and plain.high <= inner.high
            over_bottom = isinstance(plain, Interval) and plain.low >= inner.low
            if not (under_top or self._holds_on_s(above)):
                return False
            if not (over_bottom or self._holds_on_s(below)):
                return False
        return True

    def proves_decay(self) -> bool:
        if self._image is None:
            return False
        (after,), blame = self.certificate.barrier.over(self._image)
        self.blame += blame
        level = self.certificate.level
        # At level 0, h <= 0 makes the second inequality follow from the first.
        return self._holds_on_s(after - self.height.scale(self.certificate.retention)) and (
            level.is_zero() or self._holds_on_s(after.shift(-level))
        )

    def _holds_on_s(self, goal: Model) -> bool:
        holds = goal.upper_where(self.excess) <= 0
        if not holds:
            self.unproven.append(goal)
        return holds

    def _avoids(self, name: str, constraint: Model) -> bool:
        """Whether no state of the cell with `constraint <= 0` is in the safe or unsafe set."""
        graph, nodes = self.system.graph, self.system.set_nodes[name]
        ranges, compared = graph.ranges(nodes, self.sides), self.system.sets[name].nodes()
        models = cache(lambda: evaluate(graph, nodes, compared, self.state, lambda: ranges))

        def compare(symbol: str, node: int) -> bool | None:
            answer = compare_with_zero(symbol, ranges[node])
            if answer is None and node in models():
                if models()[node].upper_where(constraint) < 0:
                    return True
                if (-models()[node]).upper_where(constraint) < 0:
                    return False
                self.unproven.append(models()[node])
            return answer

        return self.system.sets[name].truth(compare) is False

    @cached_property
    def cost(self) -> list[Model]:
        return self.certificate.cost.over(self.state)[0] if self.certificate.has_inputs else []

    @cached_property
    def _step_ranges(self) -> Mapping[int, Range]:
        cost = [model.ball() for model in self.cost]
        inputs = self.certificate.controller.ranges(cost) if cost else []
        return self.system.graph.ranges(self.system.step_nodes, [*self.sides, *inputs])

    @cached_property
    def _image(self) -> list[Model] | None:
        """The next state, if it is proven to be defined on the whole cell."""
        system, variables = self.system, list(self.variables)
        for model in self.certificate.controller.models(self.cost) if self.cost else []:
            # An input's remainder gets an axis of its own, so that its effects can cancel.
            linear = arb_mat(model.linear)
            linear[0, len(variables)] = model.constant.rad()
            variables.append(Model(model.constant.mid(), linear, model.quadratic))
        models = evaluate(
            system.graph, system.step_nodes, system.next_state, variables, lambda: self._step_ranges
        )
        if not all(node in models for node in system.next_state):
            return None
        return [models[node] for node in system.next_state]
