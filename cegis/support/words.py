"""Words from a fixed list, be they keys or values, are read in any letter case."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, model_validator

from cegis.errors import quoted


def as_listed(word: Any, known: Iterable[str]) -> Any:
    """The known word that differs from `word` only in case, or else `word` itself."""
    if not isinstance(word, str):
        return word
    return next((listed for listed in known if listed.lower() == word.lower()), word)


class AnyCase(BaseModel):
    """Reads its own keys, and the words of its `Literal` fields, in any case."""

    @model_validator(mode="before")
    @classmethod
    def _words_as_listed(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        listed, words = {}, _words(cls)
        for key, value in values.items():
            name = key if key in words else as_listed(key, words)
            if name in listed:
                raise ValueError(f"the key {quoted(name)} is given twice. Keep one.")
            listed[name] = as_listed(value, words.get(name, ()))
        return listed


@functools.cache
def _words(model: type[BaseModel]) -> dict[str, list[str]]:
    return {name: list(_literals(field.annotation)) for name, field in model.model_fields.items()}


def _literals(annotation: object) -> Iterator[str]:
    for part in get_args(annotation):
        if get_origin(annotation) is not Literal:
            yield from _literals(part)
        elif isinstance(part, str):
            yield part
