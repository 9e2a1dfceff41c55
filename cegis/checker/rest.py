"""A home that is placed at run time: its parts, and the problem that an anchored one must meet.

Home may be moved along its *free* states. From it, no state strays further than `reach` from the
place where it is. A tube that ends in home must show that all of that box is allowed.
"""

from flint import arb, fmpq

from .algebraic import finite
from .barriers import Barrier, read_barrier
from .document import Document, Json
from .graph import Graph
from .scope import Scope
from .system import System


def _with_its_home(document: Document) -> Document:
    """Home is in `rest` itself, if the certificate's own barrier is that of a fixed home."""
    rest = document["backup"]["rest"]
    own = {key: rest.get(key) for key in ("barrier", "controller")}
    if own["barrier"] is None and own["controller"] is not None:
        raise ValueError("backup.rest has a controller, and lacks its barrier")
    return document if own["barrier"] is None else {**document, **own}


def braking(document: Document) -> Document:
    """The certificate without its backup, as its tubes see it: the brake is the controller, and
    the barrier ignores the free states. No claim is made of this one."""
    document = _with_its_home(document)
    rest, barrier = document["backup"]["rest"], document["barrier"]
    if barrier.get("kind") in ("cone", "quadratic"):
        is_free = [name in rest["free"] for name in document["problem"]["states"]]
        rows = [
            [0.0 if free else x for x, free in zip(row, is_free, strict=True)]
            for row in barrier["matrix"]
        ]
        barrier = {key: barrier[key] for key in ("centre", "offset") if key in barrier}
        barrier |= {"kind": "quadratic", "matrix": rows}
    controller = rest.get("brake") or document.get("controller")
    return {**document, "backup": None, "barrier": barrier, "controller": controller}


class Rest:
    def __init__(self, document: Document, system: System) -> None:
        document = _with_its_home(document)
        rest, barrier, names = (
            document["backup"]["rest"],
            document["barrier"],
            list(system.problem["states"]),
        )
        if not isinstance(rest["free"], list) or not set(rest["free"]) <= set(names):
            raise ValueError("backup.rest.free must list states")
        self.document, self.system = document, system
        self.free = [axis for axis, name in enumerate(names) if name in rest["free"]]
        self.drifts = barrier.get("kind") == "cone"
        if self.drifts and (
            rest.keys() & {"centre", "reach", "brake"} or float(document["claim"]["level"])
        ):
            raise ValueError("a cone has the level 0, and neither a brake nor a box beside it")
        self.centre, self.reach = (
            _numbers((barrier if self.drifts else rest).get(key), key, len(names))
            for key in ("centre", "reach")
        )
        # So no angle is wrapped in home, nor a measurement that home's controller reads.
        for axis, (low, high) in enumerate(system.states.inner):
            is_read = not (self.drifts and axis in self.free)
            is_misread = is_read and axis in system.errors and axis in system.periodic
            reach = self.reach[axis].fmpq() + (system.errors[axis].high if is_misread else 0)
            if not (self.reach[axis] > 0 and low + reach < self.centre[axis].fmpq() < high - reach):
                raise ValueError("home must reach some way, and stay within the limits")
        # The proof of an anchored home is made in one place, and without `unsafe`.
        if (limits := system.actuator) and (
            limits.named & set(self.free) or (limits.is_in_unsafe and not self.drifts)
        ):
            raise ValueError("home cannot be placed at run time under these limits on the inputs")
        if (self.free or self.drifts) and system.problem.get("goal") is not None:
            raise ValueError("with a goal, home can neither be a cone nor have free states")
        self.barrier: Barrier | None = None if self.drifts else read_barrier(barrier, system)

    def in_its_box(self) -> Document:
        """The claim that an anchored home never leaves its box, as a certificate of its own.

        Shifting a free state shifts the next state as much, so that then holds at every anchor.
        A live parameter of the dynamics becomes a disturbance, which can be constant too.
        """
        system, problem = self.system, dict(self.system.problem)
        graph, names = system.graph, list(problem["states"])
        rates, updates = system.rates, system.updates
        for axis in self.free:
            wanted = [0] * len(rates) + [int(place == axis) for place in updates]
            if _shifts(graph, [*rates.values(), *updates.values()], axis) != wanted:
                raise ValueError(
                    f"the dynamics are not shown to be the same at every {names[axis]}"
                )
        if graph.variables_in(system.sets["assume"].nodes()) & set(self.free):
            problem["assume"] = None  # It only excuses steps, so leaving it out claims more.
        live = dict(problem.get("live") or {})
        moving = {name: live.pop(name) for name in _in_dynamics(problem)}
        ends = zip(names, self.centre, self.reach, strict=True)
        problem |= {
            "states": {
                name: [str(c.fmpq() + r.fmpq() * s) for s in (-1, 1)] for name, c, r in ends
            },
            "disturbances": {**(problem.get("disturbances") or {}), **moving},
            "live": live,
            **dict.fromkeys(("periodic", "safe", "unsafe", "obstacles")),
        }
        return {**self.document, "problem": problem, "backup": None}


def _in_dynamics(problem: Document) -> list[str]:
    """Live parameters. Taken as variables they can be halved, which is all that this is for."""
    live, names = problem.get("live") or {}, list(problem["states"])
    varying = {**(problem.get("disturbances") or {}), **live}
    scope = Scope({**problem, "disturbances": varying, "live": None})
    parts = (problem["dynamics"].get(key) or {} for key in ("derivative", "next"))
    nodes = [node for part in parts for node in scope.equations(part, names).values()]
    return [name for name in live if scope.names[name] in scope.graph.variables_in(nodes)]


def _numbers(values: Json, key: str, count: int) -> list[arb]:
    if not isinstance(values, list) or len(values) != count:
        raise ValueError(f"home's {key} must list one number for each state")
    return list(map(finite, values))


def _shifts(graph: Graph, outputs: list[int], axis: int) -> list[fmpq] | None:
    """For each output y a number c with `y(x + t e) = y(x) + c t` for every t, where e is this
    axis and both sides are defined at the same points. None if the form does not show that."""
    shifts = {axis: fmpq(1)}
    for node in graph.needed_by(outputs):
        operation, arguments = graph.operations.get(node, ("", ()))
        moves = [shifts.get(argument, fmpq(0)) for argument in arguments]
        factors = [c for c in map(graph.rational, arguments) if c is not None]
        if not any(moves):
            continue
        if operation in ("+", "-"):
            shifts[node] = moves[0] + moves[1] if operation == "+" else moves[0] - moves[1]
        elif operation == "*" and factors:
            shifts[node] = (moves[0] + moves[1]) * factors[0]
        else:
            return None
    return [shifts.get(node, fmpq(0)) for node in outputs]
