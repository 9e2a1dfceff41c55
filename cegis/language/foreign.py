"""What the readers of other tools' models share."""

import importlib
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from types import ModuleType

from cegis.errors import InputError, quoted
from cegis.support.types import Document


def imported(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{module} is not installed. It comes with the extra cegis[{extra}]."
        ) from None


def problem_keys(keys: Mapping[str, object]) -> Document:
    """Those of a problem file, but for what the model gives."""
    document: Document = {key.lower(): value for key, value in keys.items() if value is not None}
    if "dynamics" in document:
        raise InputError("dynamics: the model gives them. Pass `dt` and `integrator` on their own.")
    for key in ("states", "inputs", "disturbances", "parameters", "definitions", "live"):
        if not isinstance(document.get(key, {}), Mapping):
            raise InputError(f"{key}: give a dict by name, as in a problem file.")
    if not document.get("states"):
        raise InputError('states: give their names and ranges, as in {"x": [-1, 1]}.')
    return document


def names_in(keys: Document, *sections: str) -> list[str]:
    return [str(name) for section in sections for name in keys.get(section, ())]


def fresh_prefix(keys: Document) -> str:
    """No word of the problem is this prefix and a number."""
    prefix, words = "t", str(keys)
    while re.search(rf"\b{prefix}\d+\b", words):
        prefix += "_"
    return prefix


def number(value: object, place: str) -> str:
    """The shortest decimal that gives this double, in brackets if it has a sign."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{place}: {quoted(value)} is not a finite real number.")
    text = repr(abs(float(value))).removesuffix(".0")
    return f"(-{text})" if value < 0 else text


def by_label(labels: Sequence[str], names: Sequence[str], place: str) -> list[str]:
    """The names in the model's order: by its labels if it has these very names, else as given."""
    if sorted(labels) == sorted(names):
        return list(labels)
    for label, name in zip(labels, names, strict=False):
        if label != name and label in names and len(labels) == len(names):
            raise InputError(
                f"{place}: the model has {quoted(label)} where the problem has {quoted(name)}. "
                f"Use the model's order or all of its names: {', '.join(labels)}."
            )
    return list(names)
