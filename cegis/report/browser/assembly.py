"""Instructions for `machine.js`, whose memory is one array of doubles.

An array is held as the addresses of its entries, so that moving entries about takes no instruction.
"""

import base64
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from cegis.support.types import Document

Addresses = np.ndarray

# `machine.js` numbers its cases in this order.
OPERATIONS = (
    *("halt", "jump", "unless", "copy", "add", "sub", "mul", "div", "max", "min", "abs", "neg"),
    *("lt", "le", "eq", "ne", "and", "or", "select", "pow", "rem", "atan2", "product", "lookup"),
    *("store", "order", "reduce_sum", "reduce_max", "reduce_min", "argmax"),
)
# Those of one argument that JavaScript's Math has, with the same meaning.
FUNCTIONS = (
    *("floor", "ceil", "trunc", "sign", "sqrt", "cbrt", "exp", "expm1", "log", "log1p", "fround"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
_CODES = {name: code for code, name in enumerate((*OPERATIONS, *FUNCTIONS))}


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()


class Assembly:
    def __init__(self) -> None:
        self._code: list[int] = []
        self._size = 0
        self._constants: dict[bytes, int] = {}

    @property
    def here(self) -> int:
        return len(self._code)

    def variable(self, shape: Sequence[int]) -> Addresses:
        first = self._size
        self._size += math.prod(shape)
        return np.arange(first, self._size).reshape(shape)

    def constant(self, value: object) -> Addresses:
        numbers = np.asarray(value, "<f8")
        if (key := numbers.tobytes()) not in self._constants:
            self._constants[key] = self._size
            self._size += numbers.size
        return self._constants[key] + np.arange(numbers.size).reshape(numbers.shape)

    def emit(self, name: str, to: Addresses, *tables: Addresses | list[int]) -> Addresses:
        """An instruction: its code, the count and the first address of its results, and tables."""
        if to.size:
            self._code += _CODES[name], to.size, int(to.flat[0])
            for table in tables:
                self._code += table if isinstance(table, list) else table.ravel().tolist()
        return to

    def entrywise(self, name: str, *operands: Addresses) -> Addresses:
        if len({a.shape for a in operands}) > 1:
            operands = tuple(np.broadcast_arrays(*operands))
        return self.emit(name, self.variable(operands[0].shape), *operands)

    def rowwise(self, name: str, rows: Addresses) -> Addresses:
        """One result for each row along the last axis."""
        return self.emit(name, self.variable(rows.shape[:-1]), [rows.shape[-1]], rows)

    def lookup(self, table: Addresses, offsets: Addresses) -> Addresses:
        """The entries of the flattened table at offsets that are known only at run time."""
        return self.emit("lookup", self.variable(offsets.shape), [table.size], offsets, table)

    def store(self, whole: Addresses, offsets: Addresses, values: Addresses) -> None:
        if values.size:
            self._code += _CODES["store"], values.size, int(whole.flat[0])
            self._code += offsets.ravel().tolist() + values.ravel().tolist()

    def assign(self, variables: Sequence[Addresses], values: Sequence[Addresses]) -> None:
        """A new value may read an old one, so all are copied before any is overwritten."""
        pairs = [(a, b) for a, b in zip(variables, values, strict=True) if a is not b]
        for variable, value in [(a, self.entrywise("copy", b)) for a, b in pairs]:
            self.emit("copy", variable, value)

    @contextmanager
    def only_if(self, condition: Addresses, again: int | None = None) -> Iterator[None]:
        """With `again`, the block ends with a jump back to there."""
        self._code += _CODES["unless"], int(condition.flat[0]), 0
        target = self.here - 1
        yield
        if again is not None:
            self._code += _CODES["jump"], 0, again
        self._code[target] = self.here

    def halt(self) -> None:
        self._code += _CODES["halt"], 0, 0

    def to_document(self) -> Document:
        """The code as differences, which compress far better."""
        places = [np.arange(first, first + len(key) // 8) for key, first in self._constants.items()]
        return {
            "size": self._size,
            "functions": FUNCTIONS,
            "code": _packed(np.diff(np.array(self._code), prepend=0).astype("<i4")),
            "places": _packed(np.diff(np.concatenate([[0], *places])).astype("<i4")),
            "constants": _packed(np.frombuffer(b"".join(self._constants), "<f8")),
        }
