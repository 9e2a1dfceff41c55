"""Candidates as users bring them: JSON or ONNX, in either sign convention."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.candidate.controllers import LoadedController, as_cost
from cegis.candidate.neural import NetworkBarrier
from cegis.candidate.onnx_inputs import NetworkInput
from cegis.candidate.stored import require_storable
from cegis.errors import InputError
from cegis.language.document import Source
from cegis.support import limits
from cegis.support.files import PathLike, certificate_at, read_bytes, read_json
from cegis.support.types import Document
from cegis.system.closed_loop import Controller
from cegis.system.model import Model


class LoadedCandidate(NamedTuple):
    candidate: Candidate
    output: str | None  # of an ONNX file, the one that was read as the controller


def load_candidate(
    given: Mapping[str, object] | PathLike,
    model: Model,
    controller: Controller | None,
    positive_safe: bool,
) -> Candidate:
    return candidate_and_output(given, model, LoadedController(controller), positive_safe).candidate


def candidate_and_output(
    given: Mapping[str, object] | PathLike,
    model: Model,
    controller: LoadedController,
    positive_safe: bool,
) -> LoadedCandidate:
    output = None
    if isinstance(given, Mapping):
        document, label = dict(given), "candidate"
    elif (path := certificate_at(given)).suffix.lower() == ".onnx":
        (document, output), label = _networks(path, model), str(path)
    else:
        document, label = read_json(path), str(path)
    if controller.controller is not None and isinstance(document, dict):
        document["controller"], output = controller.controller.to_document(), controller.output
    if len(model.inputs) and isinstance(document, dict) and set(document) == {"barrier"}:
        raise InputError(
            f"{label}: holds only a barrier, and the problem has inputs. Add a controller to it, "
            "or give one with --controller."
        )
    candidate = parse_candidate(document, model, Source(label))
    for name, part in candidate.to_document().items():
        require_storable(part, label, name)
    if not positive_safe:
        return LoadedCandidate(candidate, output)
    if not isinstance(candidate.barrier, NetworkBarrier):
        raise InputError(
            f"{label}: --positive-safe negates a network, and this barrier is of the kind "
            f"`{candidate.barrier.kind}`, whose set is h <= 0. Leave the option out."
        )
    negated = replace(candidate.barrier, network=candidate.barrier.network.before(-np.eye(1), 0.0))
    return LoadedCandidate(Candidate(negated, candidate.controller), output)


def _networks(path: Path, model: Model) -> tuple[Document, str | None]:
    """The graph's outputs are the barrier and then the input, which is projected onto U."""
    data = read_bytes(path, limits.ONNX_BYTES)  # first, since importing ONNX takes a second
    from cegis.candidate.onnx_reader import read_networks

    (_, barrier), *inputs = read_networks(path, data, NetworkInput(model)).items()
    if not inputs:
        return {"barrier": barrier.to_document()}, None
    ((name, network),) = inputs
    return {"barrier": barrier.to_document(), "controller": as_cost(network)}, name
