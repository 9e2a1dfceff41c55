"""Reads one part of a candidate's JSON, with errors that name its place."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from cegis.arithmetic.constants import ExpressionError
from cegis.arithmetic.network import Network, runs_of
from cegis.candidate.protocols import Barrier
from cegis.errors import InputError, quoted
from cegis.language.document import Place, Source
from cegis.language.scope import Scope
from cegis.support import limits
from cegis.support.types import Document
from cegis.support.words import AnyCase
from cegis.system.features import Features
from cegis.system.inputs import Projection
from cegis.system.model import Model

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Vector = Annotated[list[Number], Field(min_length=1, max_length=limits.WIDTH, fail_fast=True)]
Matrix = Annotated[list[Vector], Field(min_length=1, max_length=limits.WIDTH, fail_fast=True)]


class Fields(AnyCase):
    model_config = ConfigDict(extra="forbid")


class KindFields(Fields):
    kind: str = "network"


class _LayerFields(Fields):
    weight: Matrix
    bias: Vector


ACTIVATIONS = ("tanh", "relu", "sigmoid", "softplus", "elu", "silu")
_NAME = "|".join((*ACTIVATIONS, "identity", "square", "normaliser", "sin", "cos"))


def _runs(text: str) -> str:
    if not re.fullmatch(f"(({_NAME}):[1-9][0-9]{{0,3}} )*({_NAME})", text := text.lower()):
        raise ValueError
    return text


_Activation = Annotated[str, Field(strict=True, max_length=1000), AfterValidator(_runs)]
_Activations = Annotated[list[_Activation], Field(max_length=limits.LAYERS, fail_fast=True)]


class NetworkFields(KindFields):
    activation: _Activation | _Activations
    layers: list[_LayerFields] = Field(min_length=1, max_length=limits.LAYERS, fail_fast=True)

    @field_validator("activation", mode="wrap")
    @classmethod
    def _one_or_each(cls, value: object, validate: ValidatorFunctionWrapHandler) -> object:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(
                f"it should be one of {', '.join(ACTIVATIONS)}, or a list with one for "
                f"each hidden layer, not {quoted(value)}."
            ) from None


def require_storable(document: object, label: str, part: str) -> None:
    """Before a run begins, so that every file which it writes can be read again."""
    if (count := _numbers(document)) > limits.JSON_VALUES:
        raise InputError(
            f"{label}: the {part} holds {count:,} numbers, over the limit of "
            f"{limits.JSON_VALUES:,}. Use a smaller network."
        )


def _numbers(part: object) -> int:
    if isinstance(part, dict | list):
        return sum(map(_numbers, part.values() if isinstance(part, dict) else part))
    return isinstance(part, float)


Schema = TypeVar("Schema", bound=Fields)


@dataclass(frozen=True)
class Stored:
    document: object
    place: Place
    model: Model
    source: Source
    read_barrier: Callable[["Stored"], Barrier]  # of any kind, for kinds that have parts

    def part(self, document: object, *keys: str | int) -> "Stored":
        return replace(self, document=document, place=self.place + keys)

    def error(self, message: str, *keys: str | int) -> InputError:
        return self.source.error(self.place + keys, message)

    def fields(self, schema: type[Schema]) -> Schema:
        try:
            return schema.model_validate(self.document)
        except ValidationError as error:
            raise self.source.explain(error, schema, under=self.place) from None

    def scope(self, texts: Document) -> Scope:
        """For texts that stand alone: they know the states, and their own `definitions`."""
        source = Source(self.source.label, prefix=self.source.prefix + self.place)
        scope = Scope(texts | {"states": dict.fromkeys(self.model.states.names)}, source)
        scope.require_few_tokens()
        for section in ("states", "definitions"):
            scope.declare(section)
        for index, name in enumerate(scope.document.pop("states")):
            scope.values[name] = scope.builder.step("variable", parameter=index)
        for name in scope.document["definitions"]:
            scope.values[name] = scope.array(("definitions", name))
        return scope

    def vector(self, key: str, values: list[float], length: int, each: str) -> np.ndarray:
        if len(values) != length:
            raise self.error(f"it has {len(values)} entries, and needs {length}: one {each}.", key)
        return np.array(values)

    def rows(self, key: str, rows: list[list[float]], count: int | None = None) -> np.ndarray:
        """A matrix with one column for each state."""
        states, count = len(self.model.states), count or len(rows)
        if [len(row) for row in rows] != [states] * count:
            raise self.error(f"it must be {count} x {states}, one column a state.", key)
        return np.array(rows)

    def cost(self, rows: list[list[float]]) -> tuple[np.ndarray, Projection]:
        inputs = len(self.model.inputs)
        if [len(row) for row in rows] != [inputs] * inputs:
            raise self.error(f"it must be {inputs} x {inputs}, one row an input.", "Q")
        try:
            return np.array(rows), self.model.input_set.projection(np.array(rows))
        except ExpressionError as error:
            raise self.error(str(error), "Q") from None

    def features(self, network: Network) -> Features | None:
        """A network that is wider than the state sees each angle as its cosine and sine."""
        return None if network.width == len(self.model.states) else self.model.features

    def network(self, file: NetworkFields, outputs: int) -> Network:
        width, features = len(self.model.states), self.model.features
        if features and len(file.layers[0].weight[0]) == len(features):
            width = len(features)
        return self.network_between(file, width, outputs)

    def network_between(self, file: NetworkFields, width: int, outputs: int) -> Network:
        for index, layer in enumerate(file.layers):
            if wrong := [len(row) for row in layer.weight if len(row) != width]:
                given = f"the layer before gives {width}" if index else f"there are {width} states"
                raise self.error(
                    f"the shape does not fit: a row has {wrong[0]} entries, but {given}. "
                    "A weight has one row for each output and one column for each input.",
                    *("layers", index, "weight"),
                )
            width = len(layer.weight)
            if len(layer.bias) != width:
                raise self.error(
                    f"the shape does not fit: it has {len(layer.bias)} entries, but the weight has "
                    f"{width} rows. Give one for each row.",
                    *("layers", index, "bias"),
                )
        if width != outputs:
            raise self.error(
                f"the shape does not fit: the last layer has {width} outputs and needs {outputs}.",
                *("layers", len(file.layers) - 1),
            )
        layers = tuple((np.array(layer.weight), np.array(layer.bias)) for layer in file.layers)
        names = file.activation if isinstance(file.activation, str) else tuple(file.activation)
        if not isinstance(names, str) and len(names) != len(layers) - 1:
            raise self.error(f"it needs {len(layers) - 1} names: one a hidden layer.", "activation")
        network = Network(names, layers)
        for index, (_, bias) in enumerate(layers[:-1], 1):
            if runs_of(network.activation_before(index))[-1][1].start >= len(bias):
                raise self.error(f"it counts more units than layer {index} has.", "activation")
        return network
