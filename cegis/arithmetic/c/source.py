"""C source as it is written: arrays by their entries' expressions, loops, and tables."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

Index = Sequence[str]
Shape = tuple[int, ...]

PRELUDE = """/* Unlike fmax and fmin, these keep NaN. */
static inline double P_max(double a, double b) { return a > b || a != a ? a : b; }
static inline double P_min(double a, double b) { return a < b || a != a ? a : b; }
static inline int P_imax(int a, int b) { return a > b ? a : b; }
static inline int P_imin(int a, int b) { return a < b ? a : b; }
static inline double P_square(double a) { return a * a; }
static inline double P_sign(double a) { return a > 0.0 ? 1.0 : a < 0.0 ? -1.0 : a; }

/* exp is quicker than tanh, but loses digits near 0. */
static inline double P_tanh(double z) {
    return fabs(z) < 0.01 ? tanh(z) : 1.0 - 2.0 / (exp(2.0 * z) + 1.0);
}"""


class Array(NamedTuple):
    shape: Shape
    type: str  # double or int
    at: Callable[[Index], str]  # the expression of one entry
    is_cheap: bool = False  # reading an entry computes nothing
    data: np.ndarray | None = None  # of a constant

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def c_type(dtype: np.dtype) -> str:
    return "double" if np.issubdtype(dtype, np.floating) else "int"


def literal(value: float, type: str = "double") -> str:
    text = str(int(value)) if type == "int" else repr(float(value))
    text = text.replace("nan", "NAN").replace("inf", "INFINITY")
    return f"({text})" if text[0] == "-" else text


def flat(index: Index, shape: Shape) -> str:
    """The place of an entry in row-major order."""
    terms = [
        f"{i} * {stride}" if (stride := math.prod(shape[axis + 1 :])) > 1 else i
        for axis, i in enumerate(index)
        if shape[axis] > 1 and i != "0"
    ]
    return " + ".join(terms) or "0"


def in_memory(name: str, shape: Shape, type: str) -> Array:
    return Array(shape, type, lambda index: f"{name}[{flat(index, shape)}]", True)


class Source:
    """The body of one function after another, and the tables that they share."""

    def __init__(self) -> None:
        self.tables: dict[bytes, tuple[str, str]] = {}
        self._lines, self._depth, self._count = list[str](), 1, 0

    def name(self, letter: str = "v") -> str:
        self._count += 1
        return f"{letter}{self._count}"

    def line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(head + " {")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")

    @contextmanager
    def loops(self, shape: Shape) -> Iterator[list[str]]:
        index = ["0" if length == 1 else self.name("i") for length in shape]
        with ExitStack() as stack:
            for i, length in zip(index, shape, strict=True):
                if length != 1:
                    stack.enter_context(self.block(f"for (int {i} = 0; {i} < {length}; {i}++)"))
            yield index

    def constant(self, data: np.ndarray) -> Array:
        type = c_type(data.dtype)

        def at(index: Index) -> str:
            if all(i.isdigit() for i in index):
                return literal(data[tuple(map(int, index))], type)
            if len(set(map(repr, data.ravel().tolist()))) == 1:
                return literal(data.flat[0], type)
            return f"{self._table(data, type)}[{flat(index, data.shape)}]"

        return Array(data.shape, type, at, True, data)

    def _table(self, data: np.ndarray, type: str) -> str:
        if (key := type.encode() + data.astype(float).tobytes()) not in self.tables:
            name, numbers = f"P_table{len(self.tables)}", [literal(x, type) for x in data.ravel()]
            rows = ",\n    ".join(", ".join(numbers[i : i + 4]) for i in range(0, len(numbers), 4))
            self.tables[key] = name, f"static const {type} {name}[] = {{\n    {rows}\n}};"
        return self.tables[key][0]

    def variable(self, shape: Shape, type: str) -> Array:
        name = self.name()
        if math.prod(shape) <= 1:
            self.line(f"{type} {name} = 0; (void){name};")
            return Array(shape, type, lambda _: name, True)
        self.line(f"{type} {name}[{math.prod(shape)}]; (void){name};")
        return in_memory(name, shape, type)

    def assign(self, target: Array, value: Array) -> Array:
        if target.size:
            with self.loops(target.shape) as index:
                self.line(f"{target.at(index)} = {value.at(index)};")
        return target

    def copy(self, value: Array) -> Array:
        return self.assign(self.variable(value.shape, value.type), value)

    def stored(self, value: Array) -> Array:
        """So that each entry is computed once, however often it is read."""
        if value.is_cheap or value.size != 1:
            return value if value.is_cheap else self.copy(value)
        name = self.name()
        self.line(f"const {value.type} {name} = {value.at(['0'] * len(value.shape))};")
        return Array(value.shape, value.type, lambda _: name, True)

    def finished(self, head: str) -> str:
        """The function whose body has been written, without the numbers that nothing reads."""
        kept, read = list[str](), set[str]()
        for line in reversed(self._lines):
            if not (found := re.match(r" *const \w+ (v\d+) =", line)) or found[1] in read:
                kept.append(line)
                read.update(re.findall(r"v\d+", line))
        self._lines = []
        return "\n".join([head + " {", *reversed(kept), "}"])
