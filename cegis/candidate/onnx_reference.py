"""Holds an imported network against ONNX's own evaluator, so that a misreading is refused."""

import math

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from cegis.arithmetic.network import Network
from cegis.candidate.onnx_graph import Graph
from cegis.candidate.onnx_inputs import NetworkInput
from cegis.candidate.onnx_nodes import Unreadable
from cegis.candidate.onnx_shapes import RESHAPING

_STATES = 96
_TOLERANCE = 1e-7  # both sides compute in float64; PyTorch's shortcut for softplus errs by 3e-9


class Softplus(OpRun):
    """The evaluator's own overflows."""

    def _run(self, x: np.ndarray) -> tuple[np.ndarray]:
        return (np.logaddexp(x, 0),)


class BatchNormalization(OpRun):
    """Before opset 14, the evaluator's own mixes in the statistics of the batch."""

    def _run(self, x: np.ndarray, *stored: np.ndarray, **options: float) -> tuple[np.ndarray]:
        gain, shift, mean, variance = (v.reshape(-1, *[1] * (x.ndim - 2)) for v in stored)
        return (gain * (x - mean) / np.sqrt(variance + options.get("epsilon", 1e-5)) + shift,)


def require_same_values(graph: Graph, output: str, network: Network, given: NetworkInput) -> None:
    evaluator, box = _evaluator(graph, output), given.model.states
    shape, batch, rng = graph.shapes[graph.input], graph.batch, np.random.default_rng(0)
    batches = math.ceil(_STATES / batch)
    # From the middle of the box out to its corners.
    reach = np.geomspace(1e-2, 4, batches * batch)[:, None]
    states = box.clip(box.middle + reach * (box.sample(rng, len(reach)) - box.middle))
    seen = given.at(states)
    runs = [
        np.array(evaluator.run(None, {graph.input: part.reshape(shape)}))
        for part in np.split(seen, batches)
    ]
    ours = network(np, seen.T).T
    if sum(np.size(run) for run in runs) != ours.size:
        raise Unreadable(f"its output {output!r} has another shape than its layers give")
    theirs = np.reshape(runs, ours.shape)
    wrong = ~(np.abs(ours - theirs) <= _TOLERANCE * np.abs(theirs).max(0)).all(1)
    if wrong.any():
        row = int(wrong.argmax())
        raise Unreadable(
            f"at {box.describe(states[row], 4)} its layers, as cegis reads them, give "
            f"{ours[row].tolist()}, and ONNX's reference evaluator gives {theirs[row].tolist()}"
        )


def _evaluator(graph: Graph, output: str) -> ReferenceEvaluator:
    """For a float64 copy of the nodes that `output` needs. The reader has vetted each of them."""
    makers = {
        name: helper.make_node("Identity", node.input, node.output)
        if node.op_type == "Cast"
        else node
        for name, node in graph.makers.items()
    }
    needed, waiting = set(), [output]
    while waiting:
        if (name := waiting.pop()) not in needed:
            needed.add(name)
            waiting += makers[name].input if name in makers else []
    nodes = [node for name, node in makers.items() if name in needed]
    indices = {name for node in nodes if node.op_type in RESHAPING for name in node.input[1:]}
    tensors = [
        numpy_helper.from_array(values.astype(int if name in indices else float), name)
        for name, values in graph.constants.items()
        if name in needed
    ]
    first, last = (
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, None)]
        for name in (graph.input, output)
    )
    model = helper.make_model(
        helper.make_graph(nodes, "copy", first, last, tensors),
        opset_imports=[helper.make_opsetid("", graph.opset)],
    )
    return ReferenceEvaluator(model, new_ops=[Softplus, BatchNormalization])
