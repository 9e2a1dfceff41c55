"""The keys of a problem file. Their meaning is checked in `compiler.py`."""

import numbers
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from cegis.problem.decimals import widened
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
Range = Annotated[list[Expression], Field(min_length=2, max_length=2), BeforeValidator(_as_pair)]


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
    next: dict[str, Expression] | None = Field(None, description="Each state's next value")
    derivative: dict[str, Expression] | None = Field(None, description="Each state's derivative")
    dt: Expression | None = Field(None, description="The time step, with `derivative`")
    integrator: Literal["rk4", "euler"] | None = Field(None, description="By default rk4")


class ProblemFile(Section):
    model_config = ConfigDict(title="cegis problem")

    format: Annotated[Literal[1], format_number(FORMAT)] = Field(
        1, description="The version of this file format"
    )
    name: Expression = Field("problem", description="A label")
    states: dict[str, Range] = Field(
        min_length=1, max_length=limits.STATES, description="name: [low, high]; leaving is unsafe"
    )
    inputs: dict[str, Range] = Field({}, max_length=limits.INPUTS, description="name: [low, high]")
    disturbances: dict[str, Range] = Field(
        {}, max_length=limits.DISTURBANCES, description="name: [low, high]; any value, each step"
    )
    parameters: dict[str, Expression] = Field({}, description="Named constants")
    definitions: dict[str, Expression] = Field({}, description="Named expressions")
    input_constraints: list[Expression] = Field(
        [], max_length=limits.INPUT_CONSTRAINTS, description="Linear inequalities in the inputs"
    )
    dynamics: DynamicsFile
    safe: Expression = Field(description="The states that the barrier's set must contain")
    unsafe: Expression = Field(description="The states that it must avoid")
    settings: Document = Field({}, description="Defaults for this problem's runs")
