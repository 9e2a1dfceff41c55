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
        self.failed: list[Model] = []

    def open_claims(self, claims: Sequence[str]) -> tuple[str, ...]:
        if (-self.excess).upper() < 0:  # The other three claims are about states of S only.
            claims = [claim for claim in claims if claim == "safe"]
        proofs = (self.proves_safe, self.proves_unsafe, self.proves_box, self.proves_decay)
        return tuple(c for c, proof in zip(CLAIMS, proofs, strict=True) if c in claims and not proof())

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
            is_known = isinstance(plain, Interval)
            if not (is_known and plain.high <= inner.high) and not self._holds_on_s(above):
                return False
            if not (is_known and plain.low >= inner.low) and not self._holds_on_s(below):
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
            self.failed.append(goal)
        return holds

    def _avoids(self, name: str, constraint: Model) -> bool:
        """Whether no state of the cell with `constraint <= 0` is in the safe or unsafe set."""
        graph, nodes = self.system.graph, self.system.set_nodes[name]
        ranges = graph.ranges(nodes, self.sides)
        models = cache(lambda: evaluate(graph, nodes, self.state, lambda: ranges))

        def compare(symbol: str, node: int) -> bool | None:
            answer = compare_with_zero(symbol, ranges[node])
            if answer is None and node in models():
                if models()[node].upper_where(constraint) < 0:
                    return True
                if (-models()[node]).upper_where(constraint) < 0:
                    return False
                self.failed.append(models()[node])
            return answer

        return self.system.sets[name].truth(compare) is False

    @cached_property
    def _cost(self) -> list[Model]:
        if not self.certificate.has_inputs:
            return []
        cost, self.cost_blame = self.certificate.cost.over(self.state)
        return cost

    @cached_property
    def _step_ranges(self) -> Mapping[int, Range]:
        cost = [model.ball() for model in self._cost]
        inputs = self.certificate.controller.ranges(cost) if cost else []
        return self.system.graph.ranges(self.system.step_nodes, [*self.sides, *inputs])

    @cached_property
    def _image(self) -> list[Model] | None:
        """The next state, if it is proven to be defined on the whole cell."""
        system, variables = self.system, list(self.variables)
        self.inputs = self.certificate.controller.models(self._cost) if self._cost else []
        for model in self.inputs:
            # An input's remainder gets an axis of its own, so that its effects can cancel.
            linear = arb_mat(model.linear)
            linear[0, len(variables)] = model.constant.rad()
            variables.append(Model(model.constant.mid(), linear, model.quadratic))
        models = evaluate(system.graph, system.step_nodes, variables, lambda: self._step_ranges)
        if not all(node in models for node in system.next_state):
            return None
        return [models[node] for node in system.next_state]

    def axis_scores(self) -> list[float]:
        """How much halving each side may help. Only speed depends on it."""
        count = len(self.sides)
        scores = [float(x) for x in self.blame.entries()[:count]]
        for goal in self.failed:
            slopes = [abs(float(x)) for x in goal.linear.entries()]
            rows = [[abs(float(x)) for x in row] for row in goal.quadratic.tolist()]
            for axis in range(count):
                scores[axis] += W[0] * slopes[axis] + W[1] * sum(rows[axis][j] + rows[j][axis] for j in range(count))
            for model, slope in zip(self.inputs_cost(), slopes[count:]):
                shares = [abs(float(x)) for x in model.linear.entries()]
                total = sum(shares) + 1e-300
                for axis in range(count):
                    scores[axis] += W[2] * slope * shares[axis] / total
        return scores

    def inputs_cost(self):
        return self.__dict__.get("_cost", [])
W = [0.1, 0.25, 1.0]
