"""Candidates as users bring them: JSON or ONNX, in either sign convention."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.candidate.controllers import LoadedController, as_cost, traced
from cegis.candidate.formula import Formula
from cegis.candidate.kinds import read_barrier
from cegis.candidate.neural import NetworkBarrier
from cegis.candidate.onnx_inputs import NetworkInput
from cegis.candidate.protocols import Barrier
from cegis.candidate.stored import Stored, require_storable
from cegis.errors import InputError
from cegis.language import wiring
from cegis.language.document import Source
from cegis.support import limits
from cegis.support.files import PathLike, certificate_at, read_bytes, read_json
from cegis.support.types import Document
from cegis.system.closed_loop import Controller
from cegis.system.model import Model

CandidateSource = Mapping[str, object] | PathLike | Callable[..., object]
SOUGHT = "seeks_controller"  # marks a request's candidate whose controller only holds the place


class LoadedCandidate(NamedTuple):
    candidate: Candidate
    output: str | None  # of an ONNX file, the one that was read as the controller
    lacks_controller: bool = False  # then the candidate's does nothing, and one is to be found

    def with_its_own_controller(self) -> Candidate:
        if self.lacks_controller:
            raise InputError(
                "candidate: holds only a barrier, and the problem has inputs. Add a controller to "
                "it, as `cegis certify` does."
            )
        return self.candidate


def load_candidate(
    given: CandidateSource, model: Model, controller: Controller | None, positive_safe: bool
) -> Candidate:
    loaded = candidate_and_output(given, model, LoadedController(controller), positive_safe)
    return loaded.with_its_own_controller()


def candidate_and_output(
    given: CandidateSource,
    model: Model,
    controller: LoadedController,
    positive_safe: bool,
    names: Document | None = None,
) -> LoadedCandidate:
    """`names` is a problem, whose parameters and definitions a formula may use."""
    output, label = None, "candidate"
    if callable(given):
        document: Document = {"barrier": given}
    elif isinstance(given, Mapping):
        document = dict(given)
    elif (path := certificate_at(given)).suffix.lower() == ".onnx":
        (document, output), label = _networks(path, model), str(path)
    else:
        document, label = read_json(path), str(path)
    lacks_controller = False
    if isinstance(document, dict):
        if callable(function := document.get("barrier")):
            document["barrier"] = _traced_barrier(function, model)
        elif isinstance(text := document.get("barrier"), str):
            definitions = wiring.used_definitions(names or {}, text)
            document["barrier"] = {"kind": Formula.kind, "definitions": definitions, "h": text}
        if controller.controller is not None:
            document["controller"], output = controller.controller.to_document(), controller.output
        if lacks_controller := bool(len(model.inputs)) and set(document) == {"barrier"}:
            document["controller"] = _idle(model)
    candidate = parse_candidate(document, model, Source(label))
    for name, part in candidate.to_document().items():
        require_storable(part, label, name)
    _require_defined(candidate, model, label)
    if positive_safe:
        candidate = replace(candidate, barrier=_negated(candidate.barrier, model, label))
    return LoadedCandidate(candidate, output, lacks_controller)


def _traced_barrier(function: Callable[..., object], model: Model) -> Document:
    definitions, equations = traced("barrier", function, model, ["h"], np.ones(1))
    return {"kind": Formula.kind, "definitions": definitions, **equations}


def _idle(model: Model) -> Document:
    gain, half = np.zeros((len(model.inputs), len(model.states))), model.inputs.half
    arrays = {"gain": gain, "offset": model.inputs.middle, "Q": np.diag(1 / half**2)}
    return {"kind": "linear"} | {key: array.tolist() for key, array in arrays.items()}


def _require_defined(candidate: Candidate, model: Model, label: str) -> None:
    """Samples only give the better message: no proof passes over a state without a value."""
    if not isinstance(candidate.barrier, Formula):
        return
    box = model.states
    states = np.vstack([box.sample(np.random.default_rng(0), 4096), box.corners()])
    states = states[model.margin("assume", states) <= 0]
    with np.errstate(all="ignore"):
        undefined = ~np.isfinite(candidate.height(np, states.T))
    if undefined.any():
        raise InputError(
            f"{label}: barrier: it has no value at {box.describe(states[undefined][0], 4)}. It "
            "needs one at every state within the ranges. In place of v - sqrt(a), write "
            "max(v, 0)^2 - a."
        )


def _negated(barrier: Barrier, model: Model, label: str) -> Barrier:
    if isinstance(barrier, NetworkBarrier):
        return replace(barrier, network=barrier.network.before(-np.eye(1), 0.0))
    if not isinstance(barrier, Formula):
        raise InputError(
            f"{label}: --positive-safe negates a network or a formula, and this barrier is of the "
            f"kind `{barrier.kind}`, whose set is h <= 0. Leave the option out."
        )
    document = barrier.to_document()
    document["h"] = f"-({document['h']})"
    return read_barrier(Stored(document, ("barrier",), model, Source(label), read_barrier))


def _networks(path: Path, model: Model) -> tuple[Document, str | None]:
    """The graph's outputs are the barrier and then the input, which is projected onto U."""
    data = read_bytes(path, limits.ONNX_BYTES)  # first, since importing ONNX takes a second
    from cegis.candidate.onnx_reader import read_networks

    (_, barrier), *inputs = read_networks(path, data, NetworkInput(model)).items()
    if not inputs:
        return {"barrier": barrier.network.to_document()}, None
    ((name, read),) = inputs
    return {"barrier": barrier.network.to_document(), "controller": as_cost(read.network)}, name
