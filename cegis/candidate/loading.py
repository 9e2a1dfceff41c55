"""Candidates as users bring them: JSON or ONNX, in either sign convention."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.candidate.controllers import as_cost
from cegis.candidate.neural import NetworkBarrier
from cegis.candidate.protocols import Controller
from cegis.errors import InputError
from cegis.language.document import Source
from cegis.support import limits
from cegis.support.files import PathLike, certificate_at, read_bytes, read_json
from cegis.support.types import Document
from cegis.system.model import Model


def load_candidate(
    given: Mapping[str, Any] | PathLike,
    model: Model,
    controller: Controller | None,
    positive_safe: bool,
) -> Candidate:
    document: Any
    if isinstance(given, Mapping):
        document, label = dict(given), "candidate"
    else:
        path = certificate_at(given)
        document, label = (
            _networks(path, model) if path.suffix.lower() == ".onnx" else read_json(path),
            str(path),
        )
    if controller is not None and isinstance(document, dict):
        document["controller"] = controller.to_document()
    if len(model.inputs) and isinstance(document, dict) and set(document) == {"barrier"}:
        raise InputError(
            f"{label}: holds only a barrier, and the problem has inputs. Add a controller to it, "
            "or give one with --controller."
        )
    candidate = parse_candidate(document, model, Source(label))
    if not positive_safe:
        return candidate
    if not isinstance(candidate.barrier, NetworkBarrier):
        raise InputError(
            f"{label}: --positive-safe negates a network, and this barrier is of the kind "
            f"`{candidate.barrier.kind}`, whose set is h <= 0. Leave the option out."
        )
    negated = replace(candidate.barrier, network=candidate.barrier.network.before(-np.eye(1), 0.0))
    return Candidate(negated, candidate.controller)


def _networks(path: Path, model: Model) -> Document:
    """The graph's outputs are the barrier and then the input, which is projected onto U."""
    data = read_bytes(path, limits.ONNX_BYTES)  # first, since importing ONNX takes a second
    from cegis.candidate.onnx_reader import read_networks

    barrier, *inputs = read_networks(path, data, model.states)
    return {"barrier": barrier.to_document()} | (
        {"controller": as_cost(inputs[0])} if inputs else {}
    )
