"""YAML or JSON as plain dicts, lists and text, with the line of every value.

Scalars stay text, so `1e-3` keeps its digits and a state may be called `y` or `on`.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from cegis.errors import InputError, quoted, suggestion
from cegis.support import limits
from cegis.support.files import PathLike, read_text
from cegis.support.types import Document

Place = tuple[str | int, ...]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq")}
# Stands for a byte in another encoding, which only a comment may hold. It is no character.
_UNDECODABLE = "\ufdd0"
_ESCAPE = re.compile(r"(?P<pair>\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2})|\\.")


@dataclass(frozen=True)
class Source:
    """Where a document came from, for messages."""

    label: str
    lines: dict[Place, int] = field(default_factory=dict)
    prefix: Place = ()

    def error(self, place: Place, message: str) -> InputError:
        lines = {str(part).lower(): line for part, line in self.lines.items()}  # keys in any case
        known = (place[:size] for size in range(len(place), 0, -1))
        found = (self.lines.get(part) or lines.get(str(part).lower()) for part in known)
        line = next((f":{number}" for number in found if number), "")
        path = "".join(
            f"[{part}]" if isinstance(part, int) else f".{quoted(part)[1:-1]}"
            for part in self.prefix + place
        )
        return InputError(f"{self.label}{line}: {path.lstrip('.') or 'the file'}: {message}")

    def explain(
        self, error: ValidationError, model: type[BaseModel], under: Place = ()
    ) -> InputError:
        """The most telling of pydantic's complaints: a misspelt key is also a missing one."""
        issue = min(error.errors(), key=lambda issue: issue["type"] != "extra_forbidden")
        place, kind = issue["loc"], issue["type"]
        if kind == "extra_forbidden":
            keys = _keys(model, place[:-1])
            message = f"this key is unknown. {suggestion(str(place[-1]), keys)}"
        elif kind == "missing":
            message = "this key is missing. Add it."
        elif kind in ("model_type", "dict_type"):
            message = "keys with values are expected here, as in `name: value`."
        elif kind == "too_long":
            message = f"it may hold at most {issue['ctx']['max_length']:,} entries. Use fewer."
        elif kind == "too_short":
            message = "it is empty. Add its entries."
        elif kind == "value_error":
            message = issue["msg"].removeprefix("Value error, ")
        else:
            found = issue["input"]
            shown = f", not {quoted(found)}" if isinstance(found, str | int | float) else ""
            message = f"{issue['msg'].replace('Input should', 'it should')}{shown}."
        return self.error(under + place, message)


def _keys(model: type[BaseModel], place: Place) -> list[str]:
    """The keys that are allowed at `place`."""
    names = [part for part in place if isinstance(part, str)]
    if not names:
        return list(model.model_fields)
    pending = [model.model_fields[names[0]].annotation]
    while pending:
        kind = pending.pop()
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            return _keys(kind, tuple(names[1:]))
        pending.extend(getattr(kind, "__args__", ()))
    return []


def read_document(path: PathLike) -> tuple[Any, Source]:
    text = read_text(path, limits.PROBLEM_BYTES, undecodable=_UNDECODABLE)
    # Spaces pasted from a web page would otherwise become part of a key.
    text = text.replace("\u00a0", " ").replace("\u202f", " ")
    is_json = text.lstrip().startswith("{")
    source = Source(str(path))
    try:
        return _Reader(_json_as_yaml(text) if is_json else text, source).document(), source
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        remedy = _remedy("".join(text.split("\n")[line : line + 1]), is_json)
        raise InputError(
            f"{path}:{line + 1}: is not valid {'JSON' if is_json else 'YAML'} ({error.problem}). "
            + remedy
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{path}: holds control characters. Save it as plain text.") from None


def _json_as_yaml(text: str) -> str:
    """JSON is YAML, but for tabs and for characters that it escapes as two halves."""
    joined = _ESCAPE.sub(lambda m: json.loads(f'"{m[0]}"') if m["pair"] else m[0], text)
    return joined.replace("\t", " ")


def _remedy(line: str, is_json: bool) -> str:
    if line.startswith("```"):
        return "Remove the lines with ``` around the problem."
    if is_json:
        return "Check the commas, quotes and brackets, and remove any // comments."
    if "\t" in line:
        return "Indent with spaces, not tabs."
    return "Check the indentation and brackets, and quote text that starts with a sign."


class _Reader:
    def __init__(self, text: str, source: Source) -> None:
        self._events: Iterator[Any] = map(self._decoded, yaml.parse(text, Loader=_LOADER))
        self._source = source
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def _decoded(self, event: Any) -> Any:
        if _UNDECODABLE in getattr(event, "value", ""):
            raise InputError(
                f"{self._source.label}:{event.start_mark.line + 1}: this is not UTF-8 text, and "
                "other encodings can be read in several ways. Save the file as UTF-8."
            )
        return event

    def document(self) -> Any:
        values = []
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                values.append(self._value(event, ()))
        values = [value for value in values if value is not None]
        if len(values) != 1:
            raise self._source.error((), f"it holds {len(values)} problems. Write exactly one.")
        return values[0]

    def _value(self, event: Any, place: Place) -> Any:
        self._source.lines.setdefault(place, event.start_mark.line + 1)
        before = self._count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._source.error(place, "this alias has no anchor above it. Add one.")
            value, size = self._anchors[event.anchor]
            self._grow(size, place)
            return value
        self._grow(1, place)
        if event.tag and event.tag not in _PLAIN_TAGS:
            raise self._source.error(
                place, "YAML tags are not read. Quote text that starts with !."
            )
        if isinstance(event, yaml.ScalarEvent):
            empty = not event.style and event.value in ("", "~", "null")
            value = None if empty else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, (*place, i)) for i, item in enumerate(self._children())]
        else:
            value = self._mapping(place)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before
        return value

    def _mapping(self, place: Place) -> Document:
        mapping: Document = {}
        for key in self._children():
            if not isinstance(key, yaml.ScalarEvent):
                raise self._source.error(place, "a key must be a plain name.")
            here, mark = (*place, key.value), key.start_mark
            first, self._source.lines[here] = (
                self._source.lines.get(here),
                mark.line + 1 if mark else 0,
            )
            if key.value in mapping:
                raise self._source.error(
                    here, f"this key is given twice, first on line {first}. Keep one."
                )
            mapping[key.value] = self._value(next(self._events), here)
        return mapping

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _grow(self, size: int, place: Place) -> None:
        self._count += size
        if len(place) > limits.FILE_NESTING:
            raise self._source.error(
                place[:2], f"it is nested over {limits.FILE_NESTING} deep, the limit. Flatten it."
            )
        if self._count > limits.PROBLEM_VALUES:
            raise self._source.error(
                place,
                f"with aliases expanded, the file is over the limit of {limits.PROBLEM_VALUES:,} "
                "values. Shorten it.",
            )
