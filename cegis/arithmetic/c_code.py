"""An array module that writes C in place of computing, for code that is written against `xp`.

A value is a number or a vector, at a single point. Neighbouring operations on vectors share a
loop, and only what is used after that loop is stored.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from cegis.support.types import Tensor

_C_NAMES = {"tanh": "P_tanh", "abs": "fabs", "power": "pow", "logaddexp": "P_logaddexp"}
_C_NAMES |= {"maximum": "P_max", "minimum": "P_min"}

_WRITTEN_OUT = 64  # terms of a product, at most

Operand: TypeAlias = "Term | np.ndarray | float"


def table(name: str, values: Tensor) -> str:
    numbers = [literal(value) for value in np.ravel(values)]
    rows = (", ".join(numbers[i : i + 4]) for i in range(0, len(numbers), 4))
    return f"static const double P_{name}[] = {{\n    " + ",\n    ".join(rows) + "\n};"


def literal(value: float) -> str:
    text = repr(float(value)).replace("nan", "NAN").replace("inf", "INFINITY")
    return f"({text})" if math.copysign(1, value) < 0 else text


def _operator(form: str) -> Callable[..., "Term"]:
    return lambda *operands: operands[0].code.term(form, *operands)


class Term:
    """`form` with its operands filled in; with a `length`, for each index i below it."""

    __array_ufunc__ = None  # so that NumPy leaves `array * term` to us

    def __init__(
        self, code: "Code", form: str, operands: Sequence["Term"], length: int, kind: str = "each"
    ) -> None:
        """`kind` is each, whole (it reads its operands as arrays), stack, or given."""
        self.code, self.form, self.operands = code, form, operands
        self.length, self.kind, self.name = length, kind, f"v{len(code.terms)}"
        code.terms.append(self)

    __add__, __radd__ = _operator("{} + {}"), _operator("{1} + {0}")
    __sub__, __rsub__ = _operator("{} - {}"), _operator("{1} - {0}")
    __mul__, __rmul__ = _operator("{} * {}"), _operator("{1} * {0}")
    __truediv__, __rtruediv__ = _operator("{} / {}"), _operator("{1} / {0}")
    __lt__, __le__ = _operator("{} < {}"), _operator("{} <= {}")
    __gt__, __ge__ = _operator("{} > {}"), _operator("{} >= {}")
    __and__, __or__ = _operator("{} != 0 && {} != 0"), _operator("{} != 0 || {} != 0")
    __neg__, __abs__ = _operator("-{}"), _operator("fabs({})")

    def __bool__(self) -> bool:
        raise TypeError("the value of generated code is not known yet")

    def __pow__(self, exponent: float) -> "Term":
        return self * self if exponent == 2 else self.code.power(self, exponent)

    def __rmatmul__(self, matrix: np.ndarray) -> "Term":
        rows, columns = matrix.shape
        if columns > _WRITTEN_OUT:
            form = f"P_dot({self.code.table(matrix)} + {columns} * i, {{}}, {columns})"
        else:  # stored by column, so that a compiler can take several rows at once
            name = self.code.table(matrix.T)
            form = " + ".join(f"{name}[{k * rows} + i] * {{0}}[{k}]" for k in range(columns))
        return Term(self.code, form, [self], rows, "whole")

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> "Term":
        return Term(self.code, f"{{}}[{range(self.length)[index]}]", [self], 0, "whole")

    def max(self, axis: int) -> "Term":
        return Term(self.code, f"P_largest({{}}, {self.length})", [self], 0, "whole")


class Code:
    """Collects terms, and writes those that a function needs."""

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self._tables: dict[bytes, tuple[str, np.ndarray]] = {}
        self._known: dict[tuple[str, ...], Term] = {}
        self._written: set[str] = set()

    def __getattr__(self, name: str) -> Callable[..., Term]:
        """Any other function is that of libm."""
        function = _C_NAMES.get(name, name)
        return lambda *x: self.term(f"{function}({', '.join(['{}'] * len(x))})", *x)

    def where(self, condition: Term, a: "Operand", b: "Operand") -> Term:
        return self.term("{} != 0 ? {} : {}", condition, a, b)

    def full_like(self, like: Term, value: float) -> Term:
        return self.given(literal(value))

    def stack(self, rows: Sequence[Term]) -> Term:
        return Term(self, ", ".join(["{}"] * len(rows)), rows, len(rows), "stack")

    def given(self, name: str, length: int = 0) -> Term:
        term = Term(self, "", [], length, "given")
        term.name = name
        return term

    def vector(self, name: str, length: int) -> list[Term]:
        return [self.given(f"{name}[{index}]") for index in range(length)]

    def table(self, values: np.ndarray) -> str:
        entry = f"numbers{len(self._tables)}", values
        return "P_" + self._tables.setdefault(values.astype(float).tobytes(), entry)[0]

    def term(self, form: str, *operands: "Operand") -> Term:
        terms = [self._as_term(operand) for operand in operands]
        key = (form, *(term.name for term in terms))
        if key not in self._known:
            self._known[key] = Term(self, form, terms, max(term.length for term in terms))
        return self._known[key]

    def _as_term(self, value: "Operand") -> Term:
        if isinstance(value, Term):
            return value
        if isinstance(value, np.ndarray) and value.ndim:
            return self.given(self.table(value), len(value))
        return self.given(literal(float(value)))

    def function(self, head: str, results: dict[str, Term]) -> str:
        """The function that stores each result in its place, after the tables that it adds."""
        needed = {id(term) for term in results.values()}
        for term in reversed(self.terms):
            needed.update(map(id, term.operands) if id(term) in needed else ())
        terms = [term for term in self.terms if id(term) in needed and term.kind != "given"]
        lines = [*_statements(terms), *(f"{place} = {t.name};" for place, t in results.items())]
        lines += [f"(void){name};" for name in re.findall(r"const double \*(\w+)", head)]
        text = "\n    ".join([head + " {", *lines]) + "\n}"
        fresh = set(re.findall(r"P_(numbers\d+)", text)) - self._written
        self._written |= fresh
        tables = [table(name, values) for name, values in self._tables.values() if name in fresh]
        return "\n".join([*tables, text])


def _loops(terms: list[Term]) -> Iterator[list[Term]]:
    """Runs of terms that can share a loop; any other term stands alone."""
    run: list[Term] = []
    for term in terms:
        needs_all = term.kind == "whole" and any(term.operands[0] is other for other in run)
        alone = not term.length or "stack" in (term.kind, *(other.kind for other in run[:1]))
        if run and (alone or needs_all or term.length != run[0].length):
            yield run
            run = []
        run.append(term)
    yield from [run] if run else []


def _statements(terms: list[Term]) -> Iterator[str]:
    loops = list(_loops(terms))
    home = {id(term): index for index, loop in enumerate(loops) for term in loop}
    uses = ((term, operand) for term in terms for operand in term.operands)
    stored = {id(operand) for term, operand in uses if home.get(id(operand)) != home[id(term)]}

    def text(term: Term) -> str:
        indexed = (a.length and id(a) in stored and term.kind == "each" for a in term.operands)
        names = (a.name + "[i]" * bool(i) for a, i in zip(term.operands, indexed, strict=True))
        return term.form.format(*names)

    for loop in loops:
        first = loop[0]
        if first.kind == "stack":
            yield f"const double {first.name}[] = {{{text(first)}}};"
        elif not first.length:
            yield f"const double {first.name} = {text(first)};"
        else:
            yield from (f"double {t.name}[{t.length}];" for t in loop if id(t) in stored)
            yield f"for (int i = 0; i < {first.length}; i++) {{"
            for term in loop:
                place = f"{term.name}[i]" if id(term) in stored else f"const double {term.name}"
                yield f"    {place} = {text(term)};"
            yield "}"
