"""Multilayer perceptrons from the chains of an ONNX graph."""

from pathlib import Path

import numpy as np
from google.protobuf.message import DecodeError

from cegis.arithmetic.intervals import Interval
from cegis.arithmetic.network import Layer, Network
from cegis.candidate.onnx_activations import ACTIVATIONS, around_activation, leak_of, narrowed
from cegis.candidate.onnx_affine import AFFINE, folded, require_same_size
from cegis.candidate.onnx_graph import Graph
from cegis.candidate.onnx_inputs import SPANS, NetworkInput
from cegis.candidate.onnx_nodes import Unreadable, kind_of
from cegis.candidate.onnx_outputs import Action, action_output, candidate_outputs
from cegis.candidate.onnx_reference import require_same_values
from cegis.errors import InputError, quoted
from cegis.support import limits

_MISFIT = "its tensors or shapes do not fit"


def read_networks(
    path: Path, data: bytes, given: NetworkInput, action: Action | None = None
) -> dict[str, Network]:
    """By the names of their outputs: a policy's action, or else a candidate's networks."""
    try:
        with np.errstate(all="ignore"):
            graph = Graph(data, path.parent)
            if graph.width != len(given):
                remedy = "If it sees something else, say what under `policy.observation`."
                raise InputError(
                    f"{path}: the shape does not fit: it takes {graph.width} numbers, but is given "
                    f"{len(given)}. {remedy if action else 'Export a network of the state.'}"
                )
            outputs = [action_output(graph, action)] if action else candidate_outputs(graph)
            networks = {output: _network(graph, output, given.bounds()) for output in outputs}
            for output, network in networks.items():
                require_same_values(graph, output, network, given)
            return networks
    except DecodeError:
        raise InputError(f"{path}: is not an ONNX model. Export it again.") from None
    except InputError:
        raise
    except Unreadable as error:
        raise InputError(f"{path}: {error}. {error.remedy}") from None
    except (ValueError, TypeError, LookupError, OSError, RuntimeError):
        raise InputError(f"{path}: {_MISFIT}. {Unreadable.remedy}") from None


def _network(graph: Graph, output: str, entering: Interval) -> Network:
    """`entering` bounds the input of the last layer so far."""
    layers: list[Layer] = [(np.eye(graph.width), np.zeros(graph.width))]
    activations: list[str] = []
    leaks: dict[int, float] = {}
    before = graph.shapes[graph.input]
    for node in graph.chain(output):
        if (kind := kind_of(node)) not in (*ACTIVATIONS, *AFFINE):
            raise Unreadable(f"the operation {quoted(kind)} is not supported")
        if (after := graph.shapes.get(node.output[0])) is None:
            raise Unreadable(f"at its {kind}, {_MISFIT}")
        require_same_size(node, before, after)
        if (graph.size(node.output[0]) or 0) > limits.WIDTH:
            raise Unreadable(f"its {kind} is over the limit of {limits.WIDTH:,} units in a layer")
        constants = map(graph.constants.get, node.input)
        operands = [None if value is None else value.astype(float) for value in constants]
        if kind in AFFINE:
            layers[-1] = folded(node, operands, before, after, layers[-1])
        else:
            if kind == "LeakyRelu":
                leaks[len(activations)] = leak_of(node)
            activations.append(ACTIVATIONS[kind])
            z = _bounds(layers[-1], entering)
            layers[-1:] = around_activation(node, operands, after, layers[-1], z, graph.is_double)
            entering = SPANS.function(_bounds(layers[-2], entering), activations[-1])
            if len(layers) > limits.LAYERS:
                raise Unreadable(f"it is over the limit of {limits.LAYERS} layers")
        before = after
    if _is_too_large(layers):
        layers = narrowed(layers, leaks)
    if _is_too_large(layers):
        widths = ", ".join(str(len(bias)) for _, bias in layers)
        raise Unreadable(
            f"as cegis stores it, its layers have {widths} units, which is over the limit on "
            f"network size: {limits.WIDTH:,} in a layer and {limits.JSON_VALUES:,} weights"
        )
    if not all(np.isfinite(part).all() for layer in layers for part in layer):
        raise Unreadable("a weight is not a finite number")
    names = tuple(activations) if len(set(activations)) > 1 else [*activations, "tanh"][0]
    return Network(names, tuple(layers))


def _bounds(layer: Layer, entering: Interval) -> Interval:
    return SPANS.affine(layer[0], entering, layer[1])


def _is_too_large(layers: list[Layer]) -> bool:
    values = sum(weight.size + bias.size for weight, bias in layers)
    return values > limits.JSON_VALUES or max(len(bias) for _, bias in layers) > limits.WIDTH
