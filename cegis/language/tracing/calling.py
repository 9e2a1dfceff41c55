"""Calls a user's JAX function as it is now, and puts what it returns in the states' order."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import jax
import numpy as np

from cegis.errors import InputError, quoted
from cegis.support.environment import pinned
from cegis.support.types import Tensor

Function = Callable[..., object]
_Entry = tuple[tuple[object, ...], Tensor]  # the names on the way to an array, and the array


@contextmanager
def uncached(label: str) -> Iterator[None]:
    """Whatever a function raises in here becomes an `InputError`.

    JAX keeps the traces of jitted helpers and of loops' bodies after their globals have changed,
    and the precision in which it first saw a NumPy array. Only clearing its caches drops both;
    clearing them again keeps our float64 out of the caller's code.
    """
    jax.clear_caches()
    with pinned(), np.errstate(all="ignore"):
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:300]}"
            raise InputError(
                f"{label}: JAX cannot trace it ({cause}). It gets one vector each for the states, "
                "the inputs and the disturbances that there are. Use jax.numpy, and no `if` on a "
                "state."
            ) from error
        finally:
            jax.clear_caches()


def require_argument_order(label: str, function: Function, letters: Sequence[str]) -> None:
    """Vectors are passed by position, so a parameter that is plainly meant otherwise is refused."""
    parameters: list[inspect.Parameter] = []
    with suppress(TypeError, ValueError):  # not every callable has a signature
        parameters = list(inspect.signature(function).parameters.values())[: len(letters)]
    for parameter, letter in zip(parameters, letters, strict=False):
        misplaced = parameter.name != letter and parameter.name in letters
        is_setting = isinstance(parameter.default, int | float) and parameter.default != 0
        if misplaced or (is_setting and parameter.name != letter):
            raise InputError(
                f"{label}: its parameters begin with ({', '.join(p.name for p in parameters)}), "
                f"but it is called with ({', '.join(letters)}). Put them in that order."
            )


def with_last(function: Function, vector: np.ndarray) -> Function:
    """With its last argument fixed, unless that is empty."""
    return (
        (lambda *others: function(*others, jax.numpy.asarray(vector))) if len(vector) else function
    )


def in_state_order(label: str, function: Function, states: Sequence[str]) -> Function:
    """JAX would flatten fields in the order of their class, and keys in that of the alphabet."""

    def ordered(*vectors: Tensor) -> list[Tensor]:
        entries = list(_entries(label, function(*vectors), ()))
        if not any(names for names, _ in entries):
            return [array for _, array in entries]
        found = [[name for name in states if name in names] for names, _ in entries]
        single = all(np.size(array) == 1 for _, array in entries)
        if not single or sorted(found) != sorted([name] for name in states):
            shown = (".".join(map(str, names)) or "no name" for names, _ in entries[:12])
            raise InputError(
                f"{label}: a result with names must have the states as its keys or fields, each "
                f"with one number, but it has {', '.join(map(quoted, shown))}. Rename them, or "
                "return a vector in the order of the states."
            )
        return [entries[found.index([name])][1] for name in states]

    return ordered


def states_named(label: str, function: Function, groups: list[list[str]]) -> list[str]:
    """For a function that gives only some states, which it must name."""
    names: set[object] = set()

    def collect(*vectors: Tensor) -> None:
        names.update(name for path, _ in _entries(label, function(*vectors), ()) for name in path)

    with uncached(label):
        jax.eval_shape(collect, *(np.zeros(len(group)) for group in groups))
    if not (found := [name for name in groups[0] if name in names]):
        raise InputError(
            f"{label}: with both `next` and `derivative`, each must say which states it gives. "
            "Return a dict by state."
        )
    return found


def _entries(label: str, value: object, names: tuple[object, ...]) -> Iterator[_Entry]:
    fields = _fields(value)
    if fields is not None:
        for name, part in fields.items():
            yield from _entries(label, part, (*names, name))
    elif isinstance(value, list | tuple) and type(value) in (list, tuple):
        for part in value:
            yield from _entries(label, part, names)
    elif isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        yield names, value
    elif value is not None:
        raise InputError(
            f"{label}: it returns a {type(value).__name__}, whose order is unknown. Return a "
            "vector in the order of the states, or a dict by state."
        )


def _fields(value: object) -> Mapping[str, object] | None:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return vars(value) if isinstance(value, SimpleNamespace) else None
