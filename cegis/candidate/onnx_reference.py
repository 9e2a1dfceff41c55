"""Holds an imported network against ONNX's own evaluator, so that a misreading is refused."""

import math
from collections.abc import Callable

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from cegis.candidate.onnx_graph import Graph
from cegis.candidate.onnx_inputs import NetworkInput
from cegis.candidate.onnx_nodes import Unreadable
from cegis.candidate.onnx_shapes import MOVING, RESHAPING
from cegis.system.variables import Box

STATES = 96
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


class RMSNormalization(OpRun):
    """The evaluator's own computes in float32."""

    def _run(self, x: np.ndarray, *stored: np.ndarray, **options: float) -> tuple[np.ndarray]:
        axes = tuple(range(x.ndim)[int(options.get("axis", -1)) :])
        if isinstance(self, LayerNormalization):
            x = x - x.mean(axes, keepdims=True)
        size = np.sqrt((x * x).mean(axes, keepdims=True) + options.get("epsilon", 1e-5))
        return (x / size * stored[0] + sum(part for part in stored[1:] if part is not None),)


class LayerNormalization(RMSNormalization):
    pass


def sample_states(box: Box, count: int) -> np.ndarray:
    """From the middle of the box out to its corners. They stop short of those, where ties lie."""
    rng, reach = np.random.default_rng(0), np.geomspace(1e-2, 4, count)[:, None]
    offsets = box.clip(box.middle + reach * (box.sample(rng, count) - box.middle)) - box.middle
    return box.middle + offsets * rng.uniform(0.999, 1, offsets.shape)


def require_same_values(
    graph: Graph,
    output: str,
    read: Callable[[np.ndarray], np.ndarray],
    given: NetworkInput,
    columns: dict[str, np.ndarray],
) -> None:
    """`columns` says which of the given numbers each of the graph's inputs takes."""
    evaluator, box = _evaluator(graph, output), given.model.states
    batches = math.ceil(STATES / graph.batch)
    seen = given.at(states := sample_states(box, batches * graph.batch))
    feeds = (
        {name: part[:, taken].reshape(graph.shapes[name]) for name, taken in columns.items()}
        for part in np.split(seen, batches)
    )
    runs, ours = [np.array(evaluator.run(None, feed), float) for feed in feeds], read(seen.T).T
    if sum(np.size(run) for run in runs) != ours.size:
        raise Unreadable(f"its output {output!r} has another shape than its layers give")
    theirs = np.reshape(runs, ours.shape)
    sizes = np.where(is_finite := np.isfinite(theirs), np.abs(theirs), 0.0).max(0)
    agrees = np.where(is_finite, np.abs(ours - theirs) <= _TOLERANCE * sizes, ~np.isfinite(ours))
    if (wrong := ~agrees.all(1)).any():
        row = int(wrong.argmax())
        raise Unreadable(
            f"at {box.describe(states[row], 4)} its layers, as cegis reads them, give "
            f"{ours[row].tolist()}, and ONNX's reference evaluator gives {theirs[row].tolist()}"
        )


def _evaluator(graph: Graph, output: str) -> ReferenceEvaluator:
    """For a float64 copy of the nodes that `output` needs. The reader has vetted each of them."""
    needed, nodes = {output}, list[NodeProto]()
    for name, node in reversed(graph.makers.items()):
        if name in needed and not any(node is other for other in nodes):
            nodes.insert(0, node)
            needed.update(node.input)
    copies = [copy for place, node in enumerate(nodes) for copy in _in_doubles(node, place)]
    tensors = [numpy_helper.from_array(v, k) for k, v in graph.constants.items() if k in needed]
    first, last = (
        [helper.make_empty_tensor_value_info(name) for name in names if name in needed]
        for names in (graph.inputs, [output])
    )
    model = helper.make_model(
        helper.make_graph(copies, "copy", first, last, tensors),
        opset_imports=[helper.make_opsetid("", graph.opset)],
    )
    own = [Softplus, BatchNormalization, LayerNormalization, RMSNormalization]
    return ReferenceEvaluator(model, new_ops=own)


def _in_doubles(node: NodeProto, place: int) -> list[NodeProto]:
    """The node, after casts of its operands: to doubles, unless they are indices or truths."""
    kind, copy, casts = node.op_type, NodeProto(), []
    copy.CopyFrom(node)
    if kind in ("Cast", "Dropout"):
        return [helper.make_node("Identity", node.input[:1], node.output[:1])]
    takes_indices = kind != "Concat" and (kind in (*RESHAPING, *MOVING) or "Reduce" in kind)
    for index, name in enumerate(node.input):
        to = TensorProto.INT64 if index and takes_indices else TensorProto.DOUBLE
        if kind in ("Not", "And", "Or") or (kind == "Where" and not index):
            to = TensorProto.BOOL
        if name:
            copy.input[index] = f"operand {index} of node {place}"
            casts.append(helper.make_node("Cast", [name], [copy.input[index]], to=to))
    return [*casts, copy]
