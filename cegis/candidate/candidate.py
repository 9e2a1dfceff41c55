"""The barrier with its controller, the closed loop that they make, and their JSON form."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field, ValidationError

from cegis import limits
from cegis.candidate.network import Network
from cegis.candidate.qp import Law, law_for, solve
from cegis.problem.algebra import Floats
from cegis.problem.constants import ExpressionError
from cegis.problem.document import Source
from cegis.problem.model import Model
from cegis.support.words import AnyCase


@dataclass(frozen=True, eq=False)
class Controller:
    network: Network  # gives c(x)
    cost: Any  # Q
    law: Law


@dataclass(frozen=True, eq=False)
class Candidate:
    """Methods take arrays with one column for each point."""

    barrier: Network
    controller: Controller | None

    def height(self, xp: Any, x: Any) -> Any:
        return self.barrier(xp, x)[0]

    def control(self, xp: Any, model: Model, x: Any) -> Any:
        if self.controller is None:
            return x[:0]
        return solve(xp, self.controller.law, model.inputs, self.controller.network(xp, x))

    def successor(self, xp: Any, model: Model, points: Any) -> Any:
        """`points` hold the state, then the disturbance."""
        x, w = points[: len(model.states)], points[len(model.states) :]
        return xp.stack(model.step(Floats(xp), list(x), list(self.control(xp, model, x)), list(w)))

    def to_document(self) -> dict[str, Any]:
        document = {"barrier": self.barrier.to_document()}
        if self.controller is not None:
            cost = self.controller.cost.tolist()
            document["controller"] = self.controller.network.to_document() | {"Q": cost}
        return document


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Vector = Annotated[list[Number], Field(min_length=1, max_length=limits.WIDTH, fail_fast=True)]
Matrix = Annotated[list[Vector], Field(min_length=1, max_length=limits.WIDTH, fail_fast=True)]


class _LayerFile(AnyCase):
    model_config = ConfigDict(extra="forbid")
    weight: Matrix
    bias: Vector


class _NetworkFile(AnyCase):
    model_config = ConfigDict(extra="forbid")
    activation: Literal["tanh", "relu", "sigmoid", "softplus"]
    layers: list[_LayerFile] = Field(min_length=1, max_length=limits.LAYERS, fail_fast=True)


class _ControllerFile(_NetworkFile):
    Q: Matrix


class _CandidateFile(AnyCase):
    """Other keys are allowed, so that a certificate or an iteration's record is a candidate."""

    barrier: _NetworkFile
    controller: _ControllerFile | None = None


def parse_candidate(document: Any, model: Model, source: Source) -> Candidate:
    try:
        file = _CandidateFile.model_validate(document)
    except ValidationError as error:
        raise source.explain(error, _CandidateFile) from None
    states, inputs = len(model.states), len(model.inputs)
    barrier = _network(file.barrier, "barrier", states, 1, source)
    if (file.controller is None) != (inputs == 0):
        remedy = "Add a controller." if inputs else "Remove the controller."
        raise source.error(("controller",), f"the problem has {inputs} inputs. {remedy}")
    if file.controller is None:
        return Candidate(barrier, None)
    network = _network(file.controller, "controller", states, inputs, source)
    if [len(row) for row in file.controller.Q] != [inputs] * inputs:
        raise source.error(
            ("controller", "Q"), f"it must be {inputs} x {inputs}, one row an input."
        )
    cost = np.array(file.controller.Q)
    try:
        return Candidate(barrier, Controller(network, cost, law_for(model.polytope, cost)))
    except ExpressionError as error:
        raise source.error(("controller", "Q"), str(error)) from None


def _network(file: _NetworkFile, key: str, width: int, outputs: int, source: Source) -> Network:
    for index, layer in enumerate(file.layers):
        place = (key, "layers", index)
        if wrong := [len(row) for row in layer.weight if len(row) != width]:
            given = f"the layer before gives {width}" if index else f"there are {width} states"
            raise source.error(
                (*place, "weight"),
                f"the shape does not fit: a row has {wrong[0]} entries, but {given}. "
                "A weight has one row for each output and one column for each input.",
            )
        width = len(layer.weight)
        if len(layer.bias) != width:
            raise source.error(
                (*place, "bias"),
                f"the shape does not fit: it has {len(layer.bias)} entries, but the weight has "
                f"{width} rows. Give one for each row.",
            )
    if width != outputs:
        raise source.error(
            (key, "layers", len(file.layers) - 1),
            f"the shape does not fit: the last layer has {width} outputs and needs {outputs}.",
        )
    layers = tuple((np.array(layer.weight), np.array(layer.bias)) for layer in file.layers)
    return Network(file.activation, layers)
