"""Arrays whose entries are texts, and the JAX operations that only move entries about."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive, Var

# These only move entries about. The value says which operands hold entries, not indices.
MOVING = {
    **dict.fromkeys(("slice", "squeeze", "reshape", "transpose", "broadcast_in_dim"), (0,)),
    **dict.fromkeys(("rev", "split", "unstack", "tile", "dynamic_slice", "gather"), (0,)),
    **dict.fromkeys(("concatenate", "stack", "pad"), tuple(range(10_000))),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "select_n": tuple(range(1, 100)),
}
_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))
)


class Unsupported(Exception):
    pass


@dataclass(frozen=True)
class Untraced:
    """An entry that has no expression. It is an error only if a result depends on it."""

    what: str
    place: str


def users_line(equation: JaxprEqn) -> str:
    frames = getattr(equation.source_info.traceback, "frames", ())
    own = (frame for frame in frames if not frame.file_name.startswith(_LIBRARIES))
    return next((f"{frame.file_name}:{frame.line_num}" for frame in own), "")


def type_of(atom: Var | Literal) -> jax.ShapeDtypeStruct:
    return cast(jax.ShapeDtypeStruct, atom.aval)


def is_symbolic(array: np.ndarray) -> bool:
    return array.dtype == object


def text(value: str | float | list) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return f"[{', '.join(map(text, value))}]"
    if isinstance(value, bool | np.bool_):
        return "(0 < 1)" if value else "(1 < 0)"
    if not np.isfinite(value):
        raise Unsupported(f"the constant {value}")
    return f"({float(value)!r})" if value < 0 else repr(abs(float(value)))


def first_untraced(values: Iterable[object]) -> Untraced | None:
    return next((value for value in values if isinstance(value, Untraced)), None)


def as_one(array: np.ndarray) -> np.ndarray:
    """A whole vector or matrix as one entry."""
    return np.array(first_untraced(array.flat) or text(array.tolist()), object)


def bound(
    primitive: Primitive, options: dict[str, object], operands: list[np.ndarray]
) -> list[np.ndarray]:
    results = primitive.bind(*operands, **options)
    return list(map(np.asarray, results if primitive.multiple_results else [results]))


def moved(
    primitive: Primitive, options: dict[str, object], operands: list[np.ndarray]
) -> list[np.ndarray]:
    """Lets JAX move the entries' numbers, and looks the entries up afterwards."""
    entries: list[object] = []
    name, numbered = primitive.name, []
    for position, operand in enumerate(operands):
        if position in MOVING[name]:
            numbers = len(entries) + np.arange(operand.size, dtype=float)
            numbered.append(numbers.reshape(operand.shape))
            entries.extend(operand.ravel().tolist())
        elif is_symbolic(operand):
            raise Unsupported("an index that depends on the state")
        else:
            numbered.append(operand)
    if name in ("gather", "scatter"):
        options = options | {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP}
        options |= {"fill_value": np.nan} if name == "gather" else {}
    results = bound(primitive, options, numbered)
    if not _in_range(name, numbered, results[0]):
        raise Unsupported("an index that is out of range or repeated")
    return [np.asarray(np.array(entries, object)[result.astype(int)], object) for result in results]


def _in_range(name: str, operands: list[np.ndarray], result: np.ndarray) -> bool:
    """JAX clamps a bad index, or drops its update, without a word."""
    if name in ("dynamic_slice", "dynamic_update_slice"):
        size = result.shape if name == "dynamic_slice" else operands[1].shape
        starts = np.array(operands[len(operands) - len(size) :])
        return bool(((starts >= 0) & (starts + size <= operands[0].shape)).all())
    if name == "scatter":
        return bool(np.isin(operands[2], result).all())
    return not np.isnan(result).any()
