"""The map from a command in the polytope to an input that meets all other limits.

The formulas are those of docs/actuators.md. The map is right at every measurement of a state that
does not meet `stuck`, and a state that does counts as unsafe.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import pairwise, product
from math import prod
from typing import Any

from flint import arb, fmpq

from . import intervals
from .graph import COMPARISONS, Condition, all_of, any_of
from .intervals import Interval, Range, compare_with_zero
from .limits import Piece, Reader, is_convex, times
from .linear import conjuncts, implied, input_constraints
from .system import System
from .taylor import M

RESERVE, STRETCH = fmpq(1, 2**18), 1 + fmpq(1, 2**16)
BARRED = 2**20  # above every score, as each of at most 8 inputs adds 1 or less
MOST_CHOICES, MOST_MISREAD = 256, 4


def _not(condition: Condition) -> Condition:
    return Condition("not", (condition,))


def _groups(sets: Sequence[set[int]]) -> list[set[int]]:
    groups: list[set[int]] = []
    for members in sets:
        apart = [group for group in groups if not group & members]
        groups = [*apart, members.union(*(group for group in groups if group & members))]
    return groups


def _comparison(term: Condition) -> tuple[int, int]:
    """A node and a sign whose product the term keeps at or below 0."""
    sign, (operation, parts) = (-1, term.parts[0]) if term.operation == "not" else (1, term)
    if operation not in COMPARISONS:
        raise ValueError("a constraint must be an inequality")
    return parts[0], sign


def _is_plain(system: System, source: str) -> bool:
    """Whether a constraint gives faces of the polytope: constant, linear, on continuous inputs."""
    inputs = range(len(system.ends))[-len(system.inputs.ends) :]
    condition, reader = system.scope.parse(source).condition(), Reader(system.graph, inputs)
    if not system.graph.variables_in(condition.nodes()) <= set(inputs) - system.values.keys():
        return False
    pieces = (reader.pieces(*_comparison(term)) for term in conjuncts(condition))
    return not any(piece.centre for some in pieces for piece in some)


def read_limits(system: System, unsafe: Condition) -> Condition:
    """Gives the system its actuator, if it needs one, and returns the unsafe states."""
    graph, states, sources = system.graph, len(system.states.ends), system.plain_constraints
    system.plain_constraints = [text for text in sources if _is_plain(system, text)]
    others = [text for text in sources if text not in system.plain_constraints]
    allowed, limits = list[Condition](), list[Condition]()
    for term in conjuncts(unsafe, negated=True):
        named = graph.variables_in(term.nodes())
        (limits if max(named, default=0) >= states else allowed).append(term)
        if system.exact and term in limits and {i for i in named if i < states} - {*system.updates}:
            raise ValueError("`unsafe` ties an input to a state that moves between samples")
    if not (others or limits or system.values):
        return unsafe
    stated = [system.scope.parse(text).condition() for text in others]
    system.actuator = Actuator(system, all_of(*stated, *limits), is_in_unsafe=bool(limits))
    return any_of(*map(_not, allowed), *system.actuator.stuck)


class Actuator:
    """Its nodes take the measured states and the commands for the graph's variables."""

    def __init__(self, system: System, limits: Condition, is_in_unsafe: bool) -> None:
        self.system, self.states = system, len(system.states.ends)
        self.graph = system.graph
        graph, self.inputs = self.graph, range(len(system.ends))[-len(system.inputs.ends) :]
        self.named, self.is_in_unsafe = graph.variables_in(limits.nodes()), is_in_unsafe
        if graph.live.intersection(graph.needed_by(limits.nodes())):
            raise ValueError("a limit on the inputs depends on a live parameter")
        on_values, on_others, self.tied = [], [], set[int]()
        for term in conjuncts(limits):
            named = graph.variables_in(term.nodes()) - set(range(self.states))
            if named and named <= system.values.keys():
                on_values.append(term)
                self.tied |= named
            elif named <= set(self.inputs) - system.values.keys():
                on_others.append(term)
            else:
                raise ValueError("a limit has a disturbance, or both kinds of input")
        self.touched: list[int] = []  # If all are at most 0, no continuous command is changed.
        outputs, _ = self._continuous(on_others, 1)
        touched, stuck = list(self.touched), self._continuous(on_others, 2)[1]
        self.touched = touched
        if self.tied:
            outputs |= self._chosen(self._choices(all_of(*on_values), 1))
            stuck.append(_not(any_of(*(c for _, c in self._choices(all_of(*on_values), 2)))))
        self.half_gaps = [fmpq(0)] * len(self.inputs)
        for place, node in enumerate(self.inputs):
            if node in system.values and node not in self.tied:
                outputs[node], self.half_gaps[place] = self._rounded(node)
        self.stuck = [condition for condition in stuck if not self._is_never(condition)]
        self.outputs = [outputs[node] for node in self.inputs]
        self.nodes = graph.needed_by(self.outputs)

    def _rounded(self, command: int) -> tuple[int, fmpq]:
        """The nearest value, or at a tie the lower one; and half the widest gap."""
        graph, values = self.graph, self.system.values[command]
        node = values[0]
        for below, above in pairwise(values):
            middle = graph.apply("/", graph.apply("+", below, above), graph.number(2))
            node = graph.apply("if<=", graph.apply("-", command, middle), node, above)
        return node, max(b.high - a.low for a, b in pairwise(map(self.system.value, values))) / 2

    def _corners(self, node: int, sign: int, spread: int) -> list[int]:
        """The node at each corner of `spread` times the errors.

        `sign * node` is convex in each misread state, so within that box it is largest at a corner.
        """
        graph, system = self.graph, self.system
        misread = sorted(graph.variables_in([node]) & system.errors.keys())
        if len(misread) > MOST_MISREAD or not all(
            i not in system.periodic and is_convex(graph, node, i, sign) for i in misread
        ):
            raise ValueError("a limit is not shown to be tightest at an end of a measurement error")
        sizes = {i: times(graph, graph.number(spread), system.error_nodes[i]) for i in misread}
        sides = ([graph.apply(way, i, size) for way in "-+"] for i, size in sizes.items())
        corners = (dict(zip(misread, corner, strict=True)) for corner in product(*sides))
        return [graph.substitute([node], corner)[0] for corner in corners]

    def _robust(self, condition: Condition, spread: int, sign: int = 1) -> Condition:
        """Implies the condition, or for a sign of -1 its negation, within those errors."""
        operation, parts = condition
        if operation == "not":
            return self._robust(parts[0], spread, -sign)
        if operation in COMPARISONS:
            each = (Condition(operation, (x,)) for x in self._corners(parts[0], sign, spread))
            return all_of(*(each if sign > 0 else map(_not, each)))
        joined = all_of if (operation == "and") == (sign > 0) else any_of
        return joined(*(self._robust(part, spread, sign) for part in parts))

    def _choices(self, condition: Condition, spread: int) -> list[tuple[dict[int, int], Condition]]:
        """Each choice of values for the tied inputs, and where it is allowed."""
        tied, robust = sorted(self.tied), self._robust(condition, spread)
        lists = [self.system.values[node] for node in tied]
        if prod(map(len, lists)) > MOST_CHOICES:
            raise ValueError("the discrete inputs of the limits have too many combinations")
        choices = (dict(zip(tied, choice, strict=True)) for choice in product(*lists))
        return [(choice, robust.substituted(self.graph, choice)) for choice in choices]

    def _chosen(self, choices: list[tuple[dict[int, int], Condition]]) -> dict[int, int]:
        """The first with the least score. With value and command as shares s and v of the range,
        an input adds `(s - v)^2 - v^2 = s (s - 2 v)`."""
        graph, apply, barred = self.graph, self.graph.apply, self.graph.number(BARRED)
        chosen, best = dict(choices[0][0]), None
        for choice, allowed in choices:
            score = graph.number(0)
            for node, value in choice.items():
                low, high = self.system.ends[node]
                s, v = (
                    apply("/", apply("-", x, low), apply("-", high, low)) for x in (value, node)
                )
                score = apply("+", score, apply("*", s, apply("-", s, apply("+", v, v))))
            if (score := graph.choose(allowed, score, barred)) == barred:
                continue
            for node, value in choice.items():
                kept = chosen[node]
                chosen[node] = (
                    value if best is None else apply("if<=", apply("-", best, score), kept, value)
                )
            best = score if best is None else apply("min", best, score)
        return chosen

    def _pieces(self, terms: list[Condition], spread: int) -> Iterator[Piece]:
        reader = Reader(self.graph, self.inputs)
        for gap, sign in map(_comparison, terms):
            for node in self._corners(gap, sign, spread):
                yield from reader.pieces(node, sign)

    def _faces(self, moved: set[int]) -> Iterator[Piece]:
        """Those of the polytope that share inputs with these, directly or through each other."""
        graph, plain = self.graph, self.system.plain_constraints
        faces = []
        for row, bound in input_constraints(self.system.scope, plain):
            terms = {(i,): graph.number(x) for i, x in zip(self.inputs, row, strict=True) if x}
            faces.append(Piece(terms, {}, graph.number(bound.low)))  # type: ignore[arg-type]
        near = [g for g in _groups([moved, *(face.inputs for face in faces)]) if g & moved]
        return (face for face in faces if any(face.inputs & group for group in near))

    def _continuous(
        self, terms: list[Condition], spread: int
    ) -> tuple[dict[int, int], list[Condition]]:
        """The inputs, and conditions under any of which they may break a limit."""
        graph, apply, ends = self.graph, self.graph.apply, self.system.ends
        pieces, stuck, shared = list(self._pieces(terms, spread)), [], []
        bounds = {i: ([ends[i][0]], [ends[i][1]]) for i in self.inputs}
        faces = self._faces(set().union(*(piece.inputs for piece in pieces)))
        for place, piece in enumerate([*pieces, *faces]):
            factors = [graph.constants.get(node) for node in piece.terms.values()]
            if not factors:
                stuck.append(Condition("<=", (piece.limit,)))
            elif piece.centre or len(factors) > 1 or not isinstance(factors[0], Interval):
                shared.append(piece)
            elif factors[0].low > 0 or factors[0].high < 0:
                (((i,), slope),), is_upper = piece.terms.items(), factors[0].low > 0
                bound = times(graph, piece.limit, apply("reciprocal", slope))
                if place < len(pieces):
                    largest = apply("max", *(apply("abs", end) for end in ends[i]))
                    reserve = apply("*", graph.number(RESERVE), largest)
                    bound = apply("-" if is_upper else "+", bound, reserve)
                    self.touched.append(apply("-", *((i, bound) if is_upper else (bound, i))))
                bounds[i][is_upper].append(bound)
            else:
                raise ValueError("the sign of an input's coefficient is not known")
        for lows, highs in bounds.values():
            stuck += [Condition("<", (apply("-", b, a),)) for a, b in product(lows, highs)]

        def clipped(i: int, node: int, first: int) -> int:
            node = reduce(lambda a, b: apply("max", a, b), bounds[i][0][first:], node)
            return reduce(lambda a, b: apply("min", a, b), bounds[i][1][first:], node)

        u = {i: clipped(i, i, 1) for i in self.inputs}  # A command is within its range.
        for group in _groups([piece.inputs for piece in shared]):
            joined = [piece for piece in shared if piece.inputs & group]
            centres = {i: [p.centre[i] for p in joined if i in p.centre] for i in sorted(group)}
            anchor = {i: clipped(i, [*c, graph.number(0)][0], 0) for i, c in centres.items()}
            if graph.variables_in(anchor.values()) & self.system.errors.keys():
                raise ValueError("an anchor depends on a state with a measurement error")
            u |= self._scaled(joined, anchor, u, stuck)
        return u, stuck

    def _scaled(
        self, pieces: list[Piece], anchor: dict[int, int], v: dict[int, int], stuck: list[Condition]
    ) -> dict[int, int]:
        """`a + (v - a) / t`. A piece's g is convex, so there it is at most `g(a) + (g(v) - g(a)) /
        t`, and with a at the centre of a round one it is `g(v) / t^2`. With room above 0, and t
        at least 1 and the stretched ratio or its root, that is below the limit."""
        graph, apply, one = self.graph, self.graph.apply, self.graph.number(1)
        ratios, squares = list[int](), list[int]()
        for piece in pieces:
            spent = piece.at(graph, anchor)
            room = apply("-", piece.limit, spent)
            need, unclipped = (
                apply("*", graph.number(STRETCH), apply("-", piece.at(graph, u), spent))
                for u in (v, {i: i for i in anchor})
            )
            stuck.append(Condition("<=", (room,)))
            self.touched.append(apply("-", unclipped, room))
            is_centred = piece.centre and all(
                graph.rational(anchor[i]) == graph.rational(c) for i, c in piece.centre.items()
            )
            (squares if is_centred else ratios).append(apply("/", need, room))
        root = apply("sqrt", reduce(lambda a, b: apply("max", a, b), squares, one))
        t = reduce(lambda a, b: apply("max", a, b), ratios, root if squares else one)
        return {i: apply("+", a, apply("/", apply("-", v[i], a), t)) for i, a in anchor.items()}

    def _is_never(self, condition: Condition) -> bool:
        """Whether it is certainly false on the whole box."""
        graph, box = self.graph, self.system.states.outer
        values = graph.ranges(graph.needed_by(condition.nodes()), box)
        if condition.truth(lambda sign, node: compare_with_zero(sign, values[node])) is False:
            return True
        rows = implied(graph, _not(condition), range(self.states))
        return bool(rows) and all(
            sum((max(x * a, x * b) for x, (a, b) in zip(row, box, strict=True)), fmpq(0))
            < -self.system.value(offset).high
            for row, offset in rows
        )

    def _variables(self, seen: Sequence[Any], command: Sequence[Any]) -> list[Any]:
        """No node reads a disturbance."""
        return [*seen, *[seen[0]] * len(self.system.disturbances.ends), *command]

    def ranges(self, seen: Sequence[Range], command: Sequence[Range]) -> list[Range]:
        values = self.graph.ranges(self.nodes, self._variables(seen, command))
        return [values[node] for node in self.outputs]

    def around(self, state: Sequence[Range], command: Sequence[Range]) -> list[Range]:
        """For every measurement of these states, of those that are not stuck."""
        errors, box = self.system.errors, self.system.inputs
        seen = [
            intervals.apply("+", x, Interval(-errors[i].high, errors[i].high)) if i in errors else x
            for i, x in enumerate(state)
        ]
        found = zip(self.ranges(seen, command), box.outer, strict=True)
        return [
            x if isinstance(x, Interval) and whole.low <= x.low <= x.high <= whole.high else whole
            for x, whole in found
        ]

    def models(self, seen: Sequence[M], command: Sequence[M]) -> list[M] | None:
        return seen[0].of_graph(
            self.graph, self.nodes, self.outputs, self._variables(seen, command)
        )

    def with_feedback(self, seen: Sequence[M], command: Sequence[M]) -> list[M] | None:
        """A rounded input is also within half a gap of its command. That keeps the feedback,
        without which a tube across a threshold would never contract."""
        found = self.models(seen, command)
        return found and [
            u.unless_wider_than(arb(gap * fmpq(99, 100)), v.shift(arb(0, arb(gap)))) if gap else u
            for u, v, gap in zip(found, command, self.half_gaps, strict=True)
        ]

    def spares(
        self,
        highest: Callable[[list], list[arb]],
        states: Sequence[Interval],
        commands: Sequence[Interval],
    ) -> bool:
        """Whether no command on S is changed, but for rounding. `highest` bounds each of some rows
        times the measured state and the command there, and the boxes hold those."""
        graph, variables = self.graph, [*range(self.states), *self.inputs]
        if self.tied:
            return False
        values = graph.ranges(graph.needed_by(self.touched), self._variables(states, commands))
        for node in self.touched:
            if compare_with_zero("<=", values[node]):
                continue
            rows = implied(graph, Condition("<=", (node,)), variables)
            bounds = zip(highest([row for row, _ in rows]) if rows else (), rows, strict=True)
            if not (rows and all(x + self.system.value(k).ball() <= 0 for x, (_, k) in bounds)):
                return False
        return True
