"""C source as it is written: arrays by their entries' expressions, loops, and tables."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cegis.arithmetic.c.frames import Frame, laid_out

Index = Sequence[str]
Shape = tuple[int, ...]

_PRELUDE = """/* Arrays lie in the work memory, and share a place if never alive together.
   For a sanitiser, P_SEPARATE_ARRAYS puts each on the stack. */
#ifdef P_SEPARATE_ARRAYS
#define P_ARRAY(type, name, length, place) type name[length]; (void)name
#else
#define P_ARRAY(type, name, length, place) type *const name = place; (void)name
#endif

#ifdef __GNUC__
#define P_HELPER static inline __attribute__((unused))
#define P_PART static __attribute__((noinline))
#else
#define P_HELPER static inline
#define P_PART static
#endif

/* Unlike fmax and fmin, these keep NaN. */
P_HELPER $real P_max($real a, $real b) { return a > b || a != a ? a : b; }
P_HELPER $real P_min($real a, $real b) { return a < b || a != a ? a : b; }
P_HELPER int P_imax(int a, int b) { return a > b ? a : b; }
P_HELPER int P_imin(int a, int b) { return a < b ? a : b; }
P_HELPER $real P_square($real a) { return a * a; }
P_HELPER $real P_sign($real a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

/* A cast is undefined for NaN, and out of range. */
P_HELPER int P_whole($real a) {
    return a != a ? 0 : a <= ($real)INT_MIN ? INT_MIN : a >= ($real)INT_MAX ? INT_MAX : (int)a;
}

/* In any order, the n - 1 products err by n - 1 roundings at most. */
P_HELPER $real P_power($real a, int n) {
    $real found = 1;
    for (int bit = 0; bit < 31 && n >> bit; bit++, a *= a) found *= n >> bit & 1 ? a : 1;
    return found;
}

/* exp is quicker than tanh, but loses digits near 0. */
P_HELPER $real P_tanh($real z) {
    return fabs$f(z) < 0.01$f ? tanh$f(z) : 1 - 2 / (exp$f(2 * z) + 1);
}"""


class Array(NamedTuple):
    shape: Shape
    type: str  # double, float or int
    at: Callable[[Index], str]  # the expression of one entry
    is_cheap: bool = False  # reading an entry computes nothing
    data: np.ndarray | None = None  # of a constant
    pointer: str | None = None  # to its entries, if they lie in order

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def first(self) -> str:
        return self.at(["0"] * len(self.shape))


def c_type(dtype: DTypeLike) -> str:
    return {"float64": "double", "float32": "float"}.get(np.dtype(dtype).name, "int")


def suffix(type: str) -> str:
    """Of its literals and of its functions in libm."""
    return "f" * (type == "float")


def literal(value: float, type: str = "double") -> str:
    """The shortest text that C reads as exactly the nearest number of this type."""
    if type == "int":
        text = str(int(value))
    else:
        with np.errstate(over="ignore"):
            text = str(np.float32(value)) if type == "float" else repr(float(value))
        text += suffix(type) * text[-1].isdigit()
    text = text.replace("nan", "NAN").replace("inf", "INFINITY")
    return f"({text})" if text[0] == "-" else text


def flat(index: Index, shape: Shape) -> str:
    """The place of an entry in row-major order."""
    strides = [(i, math.prod(shape[k + 1 :])) for k, i in enumerate(index) if shape[k] > 1]
    fixed = sum(int(i) * stride for i, stride in strides if i.isdigit())
    terms = [f"{i} * {n}" if n > 1 else i for i, n in strides if not i.isdigit()]
    return " + ".join(terms + [str(fixed)] * bool(fixed)) or "0"


def in_memory(name: str, shape: Shape, type: str) -> Array:
    return Array(shape, type, lambda index: f"{name}[{flat(index, shape)}]", True, pointer=name)


def by_value(name: str, shape: Shape, type: str) -> Array:
    return Array(shape, type, lambda _: name, True)


class Source:
    """Functions in one precision, and the tables that they share."""

    def __init__(self, real: DTypeLike = float) -> None:
        self.dtype, self.real = np.dtype(real), c_type(real)
        self.frames: dict[str, Frame] = {}  # the work memory of each function
        self.parts: dict[object, str] = {}  # the functions that stand for a program, by its key
        self._tables: dict[bytes, tuple[str, str]] = {}
        self._functions, self._lines, self._depth, self._count = list[str](), list[str](), 1, 0

    def text(self) -> str:
        """All that was written. It needs limits.h and math.h."""
        used = set(re.findall(r"P_table\d+", "".join(self._functions)))
        tables = [text for name, text in self._tables.values() if name in used]
        prelude = _PRELUDE.replace("$real", self.real).replace("$f", suffix(self.real))
        return "\n\n".join([prelude, *tables, *self._functions])

    @contextmanager
    def function(self, name: str, parameters: Sequence[str]) -> Iterator[None]:
        """It takes its work memory first. One function may be written in the midst of another."""
        outer, self._lines, self._depth = (self._lines, self._depth), [], 1
        parameters = [f"{self.real} *restrict reals", "int *restrict ints", *parameters]
        self.line(" ".join(f"(void){re.split('[ *]', text)[-1]};" for text in parameters))
        yield
        lines, self.frames[name] = laid_out(self._lines)
        head = f"P_PART void {name}({', '.join(parameters)}) {{"
        self._functions.append("\n".join([head, *lines, "}"]))
        self._lines, self._depth = outer

    def call(self, name: str, arguments: Sequence[str]) -> None:
        lent = map(self._array, self.frames[name], (self.real, "int"))
        self.line(f"{name}({', '.join([*lent, *arguments])});")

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
        if data.dtype.kind == "f" and data.dtype.itemsize > self.dtype.itemsize:
            with np.errstate(over="ignore"):
                data = data.astype(self.dtype)
        type = c_type(data.dtype)

        def at(index: Index) -> str:
            if not data.size:
                return "0"
            if all(i.isdigit() for i in index):
                return literal(data[tuple(map(int, index))], type)
            if data.tobytes() == data.ravel()[:1].tobytes() * data.size:
                return literal(data.flat[0], type)
            return f"{self.table(data)}[{flat(index, data.shape)}]"

        return Array(data.shape, type, at, True, data)

    def table(self, data: np.ndarray) -> str:
        type = c_type(data.dtype)
        if (key := type.encode() + data.astype(float).tobytes()) not in self._tables:
            name, numbers = f"P_table{len(self._tables)}", [literal(x, type) for x in data.ravel()]
            rows = ",\n    ".join(", ".join(numbers[i : i + 4]) for i in range(0, len(numbers), 4))
            self._tables[key] = name, f"static const {type} {name}[] = {{\n    {rows}\n}};"
        return self._tables[key][0]

    def _array(self, length: int, type: str) -> str:
        assert type in (self.real, "int"), "the work memory holds one type of float"
        name = self.name()
        self.line(f"P_ARRAY({type}, {name}, {max(length, 1)});")  # `laid_out` adds its place
        return name

    def variable(self, shape: Shape, type: str) -> Array:
        if math.prod(shape) > 1:
            return in_memory(self._array(math.prod(shape), type), shape, type)
        name = self.name()
        self.line(f"{type} {name} = 0; (void){name};")
        return by_value(name, shape, type)._replace(pointer=f"&{name}")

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
        self.line(f"const {value.type} {name} = {value.first};")
        return by_value(name, value.shape, value.type)
