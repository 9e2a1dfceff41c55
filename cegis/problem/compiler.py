"""Turns a problem file that has the right keys into a `Model`, or says what is wrong and where."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from cegis.errors import quoted, suggestion
from cegis.problem.constants import Constant, ExpressionError
from cegis.problem.document import Place, Source
from cegis.problem.model import Box, Model
from cegis.problem.parser import Parser
from cegis.problem.polytope import Polytope, inequalities
from cegis.problem.program import Builder, Program, Value
from cegis.problem.schema import ProblemFile
from cegis.problem.tokens import (
    RESERVED,
    Token,
    is_name,
    normalised_name,
    plain_name,
    spelled,
    token_count,
    tokenise,
)
from cegis.support import limits

_RANGES = ("states", "inputs", "disturbances")


class Compiler:
    """`document` ends up as the same problem in the standard spelling."""

    def __init__(self, file: ProblemFile, source: Source) -> None:
        self.document: dict[str, Any] = file.model_dump(exclude_none=True, exclude={"settings"})
        self._source = source
        self._builder = Builder()
        self._scope: dict[str, Value] = {}
        self._declared: dict[str, str] = {}
        self._lookalikes: dict[str, list[str]] = {}

    def model(self) -> Model:
        self._require_few_tokens()
        for section in (*_RANGES, "parameters", "definitions"):
            self._declare(section)
        for name in self.document["parameters"]:
            self._scope[name] = self._constant(("parameters", name))
        states, inputs, disturbances = (self._box(section) for section in _RANGES)
        for index, name in enumerate((states + inputs + disturbances).names):
            self._scope[name] = self._builder.step("variable", parameter=index)
        for name in self.document["definitions"]:
            self._scope[name] = self._parse(("definitions", name))
        integrator, dt, field = self._dynamics(states)
        polytope = self._polytope(len(states), inputs)
        safe, unsafe = (self._set(which, states) for which in ("safe", "unsafe"))
        self.document = {key: value for key, value in self.document.items() if value}
        return Model(states, inputs, disturbances, polytope, field, integrator, dt, safe, unsafe)

    def _require_few_tokens(self) -> None:
        """Before any parsing, which takes far longer than counting."""
        total = 0
        for place, text in _expressions(self.document):
            try:
                total += token_count(text)
                if total > limits.PROBLEM_TOKENS:
                    raise ExpressionError(
                        f"the expressions are over the limit of {limits.PROBLEM_TOKENS:,} tokens "
                        "in all. Share repeated parts under `definitions`."
                    )
            except ExpressionError as error:  # `_at` would double the time
                raise self._source.error(place, str(error)) from None

    @contextmanager
    def _at(self, place: Place) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise self._source.error(place, str(error)) from None

    def _parse(self, place: Place, condition: bool = False) -> Value:
        holder: Any = self.document
        for part in place[:-1]:
            holder = holder[part]
        with self._at(place):
            tokens = list(map(self._resolved, tokenise(holder[place[-1]], self._declared)))
            holder[place[-1]] = spelled(tokens)
            parser = Parser(self._builder, self._scope, tokens)
            return parser.condition() if condition else parser.number()

    def _resolved(self, token: Token) -> Token:
        if token.kind != "name" or token.text in self._scope or token.text in RESERVED:
            return token
        name = self._as_declared(token.text)
        if name in self._declared and name not in self._scope:
            raise ExpressionError(
                f"{quoted(name)}, from `{self._declared[name]}`, is not known yet here. Parameters "
                "and ranges may use earlier parameters, and definitions any earlier name."
            )
        return token._replace(text=name)

    def _as_declared(self, name: str) -> str:
        """As in Python, the micro sign is the Greek mu, unless both are declared."""
        alike = self._lookalikes.get(plain_name(name) or name, [])
        return alike[0] if len(alike) == 1 else name

    def _constant(self, place: Place) -> Constant:
        value = self._parse(place)
        if not isinstance(value, Constant):
            raise self._source.error(place, "it must be constant. Use numbers and parameters.")
        return value

    def _declare(self, section: str) -> None:
        entries = {}
        for key, value in self.document[section].items():
            name = normalised_name(key)
            if not is_name(name):
                raise self._source.error(
                    (section, key),
                    "this is not a name. Use letters, digits and _, starting with a letter.",
                )
            if name in RESERVED:
                raise self._source.error((section, key), "this name is built in. Choose another.")
            if name in self._declared:
                raise self._source.error(
                    (section, key),
                    f"this name is also under `{self._declared[name]}`. Rename one of the two.",
                )
            self._declared[name], entries[name] = section, value
            self._lookalikes.setdefault(plain_name(name) or name, []).append(name)
        self.document[section] = entries

    def _box(self, section: str) -> Box:
        ends = []
        for name in self.document[section]:
            low, high = (self._constant((section, name, end)) for end in (0, 1))
            if low.low > high.high:
                raise self._source.error(
                    (section, name),
                    f"the bounds are reversed: {float(low):g} is above {float(high):g}. "
                    "Write [low, high].",
                )
            if high.below() - low.above() <= 1e-9 * max(abs(float(low)), abs(float(high)), 1e-90):
                raise self._source.error(
                    (section, name),
                    "the range has no width. Widen it, or list the value under `parameters`.",
                )
            ends.append((low, high))
        return Box(tuple(self.document[section]), tuple(ends))

    def _dynamics(self, states: Box) -> tuple[str, Constant, Program]:
        dynamics = self.document["dynamics"]
        if ("next" in dynamics) == ("derivative" in dynamics):
            raise self._source.error(("dynamics",), "give either `next`, or `dt` and `derivative`.")
        key = "next" if "next" in dynamics else "derivative"
        integrator, dt = "next", Constant.of(1)
        if key == "next":
            for extra in sorted(set(dynamics) - {"next"}):
                raise self._source.error(
                    ("dynamics", extra),
                    "this goes with `derivative`, not `next`. Remove it, or make it a parameter.",
                )
        else:
            if "dt" not in dynamics:
                raise self._source.error(("dynamics",), "`dt` is missing. Add the time step.")
            integrator = dynamics.setdefault("integrator", "rk4")
            dt = self._constant(("dynamics", "dt"))
            if dt.low <= 1e-100:
                raise self._source.error(("dynamics", "dt"), "the time step must be positive.")
        equations = {
            self._as_declared(normalised_name(name)): text for name, text in dynamics[key].items()
        }
        if len(equations) < len(dynamics[key]):
            raise self._source.error(("dynamics", key), "a state has two equations. Keep one.")
        dynamics[key] = equations
        for name in equations:
            if name not in states.names:
                raise self._source.error(
                    ("dynamics", key, name), f"this is no state. {suggestion(name, states.names)}"
                )
        for name in states.names:
            if name not in equations:
                raise self._source.error(
                    ("dynamics", key), f"the state {quoted(name)} has no equation. Add one."
                )
        outputs = [self._parse(("dynamics", key, name)) for name in states.names]
        return integrator, dt, self._builder.program(outputs)

    def _polytope(self, first: int, inputs: Box) -> Polytope:
        count, faces = len(inputs), []
        for index, (low, high) in enumerate(inputs.ends):
            for sign, limit in ((1, high), (-1, -low)):
                faces.append((tuple(Fraction(sign * (i == index)) for i in range(count)), limit))
        for index in range(len(self.document["input_constraints"])):
            place = ("input_constraints", index)
            margin = self._builder.program([self._parse(place, condition=True)], exact=True)
            with self._at(place):
                faces.extend(inequalities(margin, first, count))
        polytope = Polytope(tuple(f[0] for f in faces), tuple(f[1] for f in faces), count)
        with self._at(("input_constraints",)):
            if not polytope.is_box and not polytope.is_certainly_nonempty():
                raise ExpressionError(
                    "the input set is empty: no input within its limits meets all constraints. "
                    "Check their signs."
                )
        return polytope

    def _set(self, which: str, states: Box) -> Program:
        program = self._builder.program([self._parse((which,), condition=True)])
        if max(program.variables(), default=0) >= len(states):
            raise self._source.error(
                (which,), "it depends on an input or a disturbance. Use only the states."
            )
        return program


def _expressions(value: Any, place: Place = ()) -> Iterator[tuple[Place, str]]:
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _expressions(part, (*place, key))
    elif isinstance(value, str) and place not in (("name",), ("dynamics", "integrator")):
        yield place, value
