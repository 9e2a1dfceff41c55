"""The names that a document declares, and its expressions parsed where they stand."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cegis.arithmetic.constants import Constant, ExpressionError
from cegis.arithmetic.program import Builder, Value
from cegis.errors import quoted, suggestion
from cegis.language import arrays
from cegis.language.arrays import Array
from cegis.language.document import Place, Source
from cegis.language.parser import Parser
from cegis.language.tokens import (
    RESERVED,
    Token,
    is_name,
    is_of_format_1,
    normalised_name,
    plain_name,
    spelled,
    token_count,
    tokenise,
)
from cegis.support import limits
from cegis.support.types import Document


class Scope:
    """Each text that is parsed is left in `document` in the standard spelling."""

    def __init__(self, document: Document, source: Source) -> None:
        self.document, self.source, self.builder = document, source, Builder()
        self.values: dict[str, Array] = {}
        self.is_of_format_1 = True  # of certificates
        self._declared: dict[str, str] = {}
        self._lookalikes: dict[str, list[str]] = {}

    def require_few_tokens(self) -> None:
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
            except ExpressionError as error:  # `at` would double the time
                raise self.source.error(place, str(error)) from None

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise self.source.error(place, str(error)) from None

    def declare(self, section: str) -> None:
        entries = {}
        for key, value in self.document[section].items():
            name = normalised_name(key)
            if not is_name(name):
                raise self.source.error(
                    (section, key),
                    "this is not a name. Use letters, digits and _, starting with a letter.",
                )
            if name in RESERVED:
                raise self.source.error((section, key), "this name is built in. Choose another.")
            if name in self._declared:
                raise self.source.error(
                    (section, key),
                    f"this name is also under `{self._declared[name]}`. Rename one of the two.",
                )
            self._declared[name], entries[name] = section, value
            self._lookalikes.setdefault(plain_name(name) or name, []).append(name)
        self.document[section] = entries

    def as_declared(self, name: str) -> str:
        """As in Python, the micro sign is the Greek mu, unless both are declared."""
        alike = self._lookalikes.get(plain_name(name) or name, [])
        return alike[0] if len(alike) == 1 else name

    def _holder(self, place: Place) -> Any:
        holder: Any = self.document
        for part in place[:-1]:
            holder = holder[part]
        return holder

    def given(self, place: Place) -> Any:
        return self._holder(place)[place[-1]]

    def _parser(self, place: Place) -> Parser:
        holder = self._holder(place)
        tokens = tokenise(holder[place[-1]], self._declared)
        called = [token.text == "(" for token in tokens[1:]] + [False]
        tokens = [self._resolved(*pair) for pair in zip(tokens, called, strict=False)]
        holder[place[-1]] = spelled(tokens)
        self.is_of_format_1 = self.is_of_format_1 and is_of_format_1(tokens)
        return Parser(self.builder, self.values, tokens)

    def _resolved(self, token: Token, called: bool) -> Token:
        if token.kind != "name" or token.text in self.values or token.text in RESERVED or called:
            return token
        name = self.as_declared(token.text)
        if name in self._declared and name not in self.values:
            raise ExpressionError(
                f"{quoted(name)}, from `{self._declared[name]}`, is not known yet here. Parameters "
                "and ranges may use earlier parameters, and definitions any earlier name."
            )
        return token._replace(text=name)

    def number(self, place: Place) -> Value:
        with self.at(place):
            return self._parser(place).number()

    def condition(self, place: Place) -> Value:
        with self.at(place):
            return self._parser(place).condition()

    def array(self, place: Place) -> Array:
        """From one text, or from a list of texts or of such lists."""
        given = self.given(place)
        with self.at(place):
            if isinstance(given, str):
                return self._parser(place).array()
            self.is_of_format_1 = False
            arrays.listed([0] * len(given))  # a long one is refused before it is parsed
            return arrays.listed([self.array((*place, index)) for index in range(len(given))])

    def constant(self, place: Place, single: bool = True) -> Array:
        value = self.number(place) if single else self.array(place)
        if not all(isinstance(entry, Constant) for entry in arrays.entries(value)):
            raise self.source.error(place, "it must be constant. Use numbers and parameters.")
        return value

    def by_name(self, place: Place, names: tuple[str, ...], noun: str) -> dict[str, Value]:
        """From equations for some of these names, or from one vector for all of them."""
        holder = self._holder(place)
        if not isinstance(given := holder[place[-1]], dict):
            vector, self.is_of_format_1 = self.array(place), False
            if arrays.shape(vector) != (len(names),) and (len(names) > 1 or arrays.shape(vector)):
                raise self.source.error(
                    place,
                    f"the shapes do not fit: it gives {arrays.described(vector)}, and needs a "
                    f"vector of {len(names)}: one entry for each {noun}, in their order.",
                )
            return dict(zip(names, arrays.entries(vector), strict=True))
        equations = {self.as_declared(normalised_name(key)): text for key, text in given.items()}
        if len(equations) < len(given):
            raise self.source.error(place, f"one {noun} has two equations. Keep one.")
        holder[place[-1]] = equations
        for name in equations:
            if name not in names:
                raise self.source.error(
                    (*place, name), f"this is no {noun}. {suggestion(name, names)}"
                )
        return {name: self.number((*place, name)) for name in names if name in equations}


def _expressions(value: object, place: Place = ()) -> Iterator[tuple[Place, str]]:
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _expressions(part, (*place, key))
    elif isinstance(value, str) and place not in (("name",), ("dynamics", "integrator")):
        yield place, value
