"""The keys of a problem file. Their meaning is checked in `compiler.py`."""

import numbers
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from cegis.language.decimals import widened
from cegis.support import limits
from cegis.support.types import Document
from cegis.support.words import AnyCase

FORMAT = 1


def _as_text(value: object) -> str:
    if hasattr(value, "__array__") and np.ndim(value) == 0:  # a scalar of NumPy or JAX
        value = np.asarray(value)[()]
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        found = "it is empty" if value is None else f"it is a {type(value).__name__}"
        raise ValueError(f"{found}. Write one number or expression.")
    return value if isinstance(value, str) else str(value)


def _as_pair(value: object) -> object:
    value = widened(np.asarray(value)).tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        raise ValueError("a range is expected here. Write [low, high].")
    if len(value) != 2:
        raise ValueError(
            f"a range has two ends and this has {len(value)}. Write [low, high], with a point "
            "for decimals (0.5, not 0,5) and quotes around an expression with commas."
        )
    return value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _as_texts(value: object, depth: int = 2) -> object:
    """One expression, or a vector or a matrix of them."""
    if hasattr(value, "tolist") and np.asarray(value).ndim:
        value = widened(np.asarray(value)).tolist()
    if not isinstance(value, list | tuple):
        return _as_text(value)
    if not depth:
        raise ValueError("lists are nested three deep. Use a vector or a matrix.")
    items: list[object] = []
    for item in value:
        item, last = _as_texts(item, depth - 1), items[-1] if items else None
        # YAML cuts [max(a, b), c] at every comma.
        if isinstance(last, str) and isinstance(item, str) and last.count("(") > last.count(")"):
            item = f"{items.pop()}, {item}"
            if len(item) > limits.EXPRESSION_CHARACTERS:
                raise ValueError("a bracket is never closed. Check the entries.")
        items.append(item)
    return items


def _by_name_or_as_one(value: object, by_name: ValidatorFunctionWrapHandler) -> object:
    if isinstance(value, str | list | tuple):
        return _as_texts(value)
    return by_name(_rejoined(value) if isinstance(value, dict) else value)


def _rejoined(equations: Document) -> Document:
    """YAML cuts {x: max(a, b)} at the comma too, and takes the rest for a key with no value."""
    joined: Document = {}
    for key, text in equations.items():
        name, last = next(reversed(joined.items()), ("", None))
        is_open = isinstance(last, str) and last.count("(") > last.count(")")
        if text is None and is_open and len(str(last)) <= limits.EXPRESSION_CHARACTERS:
            joined[name] = f"{last}, {key}"
        else:
            joined[key] = text
    return joined


def _by_input_or_as_one(value: object) -> object:
    if isinstance(value, dict):
        return {str(name): _as_texts(texts) for name, texts in value.items()}
    return _as_texts(value)


def format_number(newest: int) -> BeforeValidator:
    """Each kind of stored file counts its formats apart."""

    def validate(value: object) -> int:
        text, known = str(value).removesuffix(".0"), [str(n + 1) for n in range(newest)]
        if text not in known:
            raise ValueError(
                f"this release reads format {' and '.join(known)}. "
                "Upgrade cegis to read a later one."
            )
        return int(text)

    return BeforeValidator(validate)


Expression = Annotated[
    str, BeforeValidator(_as_text), WithJsonSchema({"type": ["string", "number"]})
]
_TEXT = {"type": ["string", "number"]}
_TEXTS = {"type": ["string", "number", "array"]}
Expressions = Annotated[Any, BeforeValidator(_as_texts), WithJsonSchema(_TEXTS)]
Equations = Annotated[
    dict[str, Expression],
    WrapValidator(_by_name_or_as_one),
    PlainSerializer(lambda value: value),
    WithJsonSchema({"anyOf": [{"type": "object", "additionalProperties": _TEXT}, _TEXTS]}),
]
Observation = Annotated[
    Any,
    BeforeValidator(_by_input_or_as_one),
    WithJsonSchema({"anyOf": [{"type": "object", "additionalProperties": _TEXTS}, _TEXTS]}),
]
Range = Annotated[list[Expression], Field(min_length=2, max_length=2), BeforeValidator(_as_pair)]


def _range_or_values(value: object, as_range: ValidatorFunctionWrapHandler) -> object:
    if not isinstance(value, dict):
        return as_range(value)
    if [str(key).lower() for key in value] != ["values"]:
        raise ValueError("a range is expected here. Write [low, high], or {values: [0, 1]}.")
    values = _as_texts(next(iter(value.values())))
    if not isinstance(values, list) or list in map(type, values):
        values = []
    if not 2 <= len(values) <= limits.VALUES:
        raise ValueError(
            f"`values` must list from 2 to {limits.VALUES} numbers, as in {{values: [0, 1]}}."
        )
    return {"values": values}


_LISTED = {"type": "array", "items": _TEXT, "minItems": 2}
_VALUES = {"type": "object", "properties": {"values": _LISTED | {"maxItems": limits.VALUES}}}
InputRange = Annotated[
    Range,
    WrapValidator(_range_or_values),
    PlainSerializer(lambda value: value),
    WithJsonSchema(
        {
            "anyOf": [
                _LISTED | {"maxItems": 2},
                _VALUES | {"required": ["values"], "additionalProperties": False},
            ]
        }
    ),
]


class Section(AnyCase):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_empty_keys(cls, value: object) -> object:
        if not isinstance(value, dict):
            return value
        return {
            k: v
            for k, v in value.items()
            if v is not None or str(k).lower() not in cls.model_fields
        }


class DynamicsFile(Section):
    next: Equations | None = Field(None, description="Each state's next value")
    derivative: Equations | None = Field(None, description="Each state's derivative")
    dt: Expression | None = Field(None, description="The time step, with `derivative`")
    integrator: Literal["rk4", "euler", "exact"] | None = Field(
        None, description="By default rk4; exact is the differential equation itself"
    )


class PolicyFile(Section):
    observation: Observation | None = Field(
        None, description="What the network sees: a list, or one for each of its inputs"
    )
    action: Equations | None = Field(None, description="Each input, from the network's `output`")
    output: Expression | None = Field(None, description="Which output of the ONNX file to read")


class ObstaclesFile(Section):
    position: Expressions = Field(description="The robot's centre: two or three expressions")
    radius: Expression = Field("0", description="The robot's own")
    most: int = Field(ge=1, le=limits.OBSTACLES, description="How many may be given in one call")
    harmless: Expression | None = Field(
        None, description="Where an obstacle that moves may touch the robot"
    )


class ProblemFile(Section):
    model_config = ConfigDict(title="cegis problem")

    format: Annotated[Literal[1], format_number(FORMAT)] = Field(
        1, description="The version of this file format"
    )
    name: Expression = Field("problem", description="A label")
    states: dict[str, Range] = Field(
        min_length=1, max_length=limits.STATES, description="name: [low, high]; leaving is unsafe"
    )
    periodic: Annotated[list[Expression], BeforeValidator(_as_list)] = Field(
        [], max_length=limits.STATES, description="States whose range is one period"
    )
    inputs: dict[str, InputRange] = Field(
        {}, max_length=limits.INPUTS, description="name: [low, high], or name: {values: [0, 1]}"
    )
    disturbances: dict[str, Range] = Field(
        {}, max_length=limits.DISTURBANCES, description="name: [low, high]; any value, each step"
    )
    measurement_error: dict[str, Expression] = Field(
        {}, max_length=limits.STATES, description="state: how far off the controller may see it"
    )
    live: dict[str, Range] = Field(
        {}, max_length=limits.LIVE, description="name: [low, high]; its value is given at each call"
    )
    obstacles: ObstaclesFile | None = Field(None, description="Balls that are given at each call")
    parameters: dict[str, Expressions] = Field({}, description="Named constants")
    definitions: dict[str, Expressions] = Field({}, description="Named expressions")
    input_constraints: list[Expression] = Field(
        [], max_length=limits.INPUT_CONSTRAINTS, description="Linear or round limits on the inputs"
    )
    assume: Expression | None = Field(None, description="What the environment guarantees")
    dynamics: DynamicsFile
    safe: Expression | None = Field(None, description="The states that the set must contain")
    goal: Expression | None = Field(None, description="Where the backup must end, and stay")
    unsafe: Expression = Field(description="The states that it must avoid")
    controller: Equations | None = Field(None, description="A fixed controller: each input")
    policy: PolicyFile | None = Field(None, description="How a network of --controller is wired")
    settings: Document = Field({}, description="Defaults for this problem's runs")
