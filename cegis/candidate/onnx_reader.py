"""The outputs of an ONNX graph as multilayer perceptrons, each perhaps with a head."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.network import Layer, Network
from cegis.candidate.onnx_activations import narrowed
from cegis.candidate.onnx_graph import Graph
from cegis.candidate.onnx_inputs import NetworkInput
from cegis.candidate.onnx_nodes import MISFIT, Unreadable
from cegis.candidate.onnx_outputs import Action, action_output, candidate_outputs
from cegis.candidate.onnx_reference import STATES, require_same_values, sample_states
from cegis.candidate.onnx_tensors import Tensors
from cegis.candidate.onnx_units import Arranged, Units
from cegis.errors import InputError, quoted
from cegis.language import wiring
from cegis.language.document import Source
from cegis.support import limits
from cegis.support.types import Document


class Imported(NamedTuple):
    network: Network
    head: Document | None
    size: int  # of the output
    choices: int  # if it is the result of an ArgMax, among how many that chose; else 0
    is_unclear_choice: bool  # it is computed from such results, but is not one


def read_networks(
    path: Path, data: bytes, given: NetworkInput, action: Action | None = None
) -> dict[str, Imported]:
    """By the names of their outputs: a policy's action, or else a candidate's networks."""
    try:
        with np.errstate(all="ignore"):
            graph = Graph(data, path.parent)
            outputs = [action_output(graph, action)] if action else candidate_outputs(graph)
            return {name: _read(graph, name, given, action is not None, path) for name in outputs}
    except DecodeError:
        raise InputError(f"{path}: is not an ONNX model. Export it again.") from None
    except InputError:
        raise
    except Unreadable as error:
        raise InputError(f"{path}: {error}. {error.remedy}") from None
    except (ValueError, TypeError, LookupError, OSError, RuntimeError):
        raise InputError(f"{path}: {MISFIT}. {Unreadable.remedy}") from None


def _read(graph: Graph, output: str, given: NetworkInput, is_policy: bool, path: Path) -> Imported:
    inputs, nodes = graph.needed_by(output)
    columns, identity = _columns(graph, inputs, given, is_policy), np.eye(len(given))
    units = Units(given.bounds(), given.at(sample_states(given.model.states, STATES)).T)
    entering = {name: (identity[taken], 0.0 * taken) for name, taken in columns.items()}
    tensors = Tensors(graph, units, entering)
    for node in nodes:
        tensors.add(node)
    arranged = units.arranged(tensors.layers[output])
    network, head = _network(arranged), None
    if arranged.head and not is_policy:
        raise Unreadable(
            f"its output {quoted(output)} ends in ArgMax, Softmax or such, as only a policy may",
            "Export the barrier alone, and give the policy with --controller.",
        )
    if arranged.head:
        head, _ = wiring.head(arranged.head, len(network.layers[-1][1]), Source(str(path)))

    def read(seen: np.ndarray) -> np.ndarray:
        raw = network(np, seen)
        return np.array(head.run(Floats(np), list(raw))) if head else raw

    require_same_values(graph, output, read, given, columns)
    size = len(tensors.layers[output][1])
    choices = tensors.choices.get(output, 0), tensors.is_unclear_choice(output)
    return Imported(network, arranged.head, size, *choices)


def _columns(
    graph: Graph, used: list[str], given: NetworkInput, is_policy: bool
) -> dict[str, np.ndarray]:
    """Which of the given numbers each input takes: by name where that is known, else in turn."""
    widths, named = (
        {name: graph.shapes[name][-1] for name in graph.shapes if name in graph.inputs},
        given.named,
    )
    is_by_name = all(len(named.get(name, ())) == widths[name] for name in used)
    if is_by_name and (len(graph.inputs) > 1 or given.parts):
        return {name: np.array(named[name]) for name in used}
    listed = ", ".join(f"{quoted(name)} of {widths[name]}" for name in used[:12])
    by_name = "Say what each input sees, as in `policy: {observation: {NAME: [x, v]}}`."
    if given.parts:
        raise Unreadable(f"`policy.observation` does not match its inputs, {listed}", by_name)
    # An input that the output ignores may be a part of the observation, or a memory.
    for names in (used, list(widths)):
        if sum(sizes := [widths[name] for name in names]) == len(given):
            taken = dict(
                zip(names, np.split(np.arange(len(given)), np.cumsum(sizes)), strict=False)
            )
            if len(names) > 1 and any(named[n][0] not in taken[n] for n in names if n in named):
                raise Unreadable(
                    f"the order of its inputs, {listed}, is not that of the states", by_name
                )
            return {name: taken[name] for name in used}
    remedy = "If it sees something else, say what under `policy.observation`."
    remedy += " A memory must be made a part of the state." * (len(used) > 1)
    raise Unreadable(
        f"the shape does not fit: it takes {sum(widths[name] for name in used)} numbers"
        f"{f' (in {listed})' * (len(used) > 1)}, but is given {len(given)}",
        remedy if is_policy else "Export a network of the state.",
    )


def _network(arranged: Arranged) -> Network:
    layers, activations, leaks, _ = arranged
    if len(layers) > limits.LAYERS:
        raise Unreadable(f"as cegis stores it, it is over the limit of {limits.LAYERS} layers")
    if _is_too_large(layers):
        layers = narrowed(layers, leaks)
    if _is_too_large(layers):
        widths = ", ".join(str(len(bias)) for _, bias in layers)
        raise Unreadable(
            f"as cegis stores it, its layers have {widths} units, which is over the limit on "
            f"network size: {limits.WIDTH:,} in a layer and {limits.JSON_VALUES:,} weights",
            "Use narrower layers.",
        )
    if not all(np.isfinite(part).all() for layer in layers for part in layer):
        raise Unreadable("a weight is not a finite number")
    names = tuple(activations) if len(set(activations)) > 1 else [*activations, "tanh"][0]
    return Network(names, tuple(layers))


def _is_too_large(layers: list[Layer]) -> bool:
    values = sum(weight.size + bias.size for weight, bias in layers)
    return values > limits.JSON_VALUES or max(len(bias) for _, bias in layers) > limits.WIDTH
