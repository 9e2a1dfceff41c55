import copy
import re
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

import cegis
from cegis.candidate.loading import load_candidate
from tests.support import QUICK, diamond, shrinking

VANDERPOL = cegis.Problem.from_file("vanderpol")
WIDE = {"x": [-3, 3], "y": [-3, 3]}


def save_onnx(path, nodes, tensors, outputs=("h",)):
    state = helper.make_tensor_value_info("x", TensorProto.DOUBLE, ["batch", 2])
    results = [helper.make_tensor_value_info(name, TensorProto.DOUBLE, None) for name in outputs]
    weights = [
        numpy_helper.from_array(np.array(value, float), name) for name, value in tensors.items()
    ]
    nodes = [
        helper.make_node(kind, inputs, [output], **options)
        for kind, inputs, output, options in nodes
    ]
    onnx.save(
        model := helper.make_model(helper.make_graph(nodes, "net", [state], results, weights)), path
    )
    return model


def test_onnx_networks_compute_what_the_reference_runtime_does():
    rng = np.random.default_rng(0)
    shapes = {
        "mean": (2,),
        "spread": (1, 2),
        "w1": (5, 2),
        "b1": (5,),
        "w2": (5, 1),
        "b2": (1,),
        "w3": (5, 1),
        "gain": (),
    }
    nodes = [
        ("Sub", ["x", "mean"], "a", {}),
        ("Div", ["a", "spread"], "b", {}),
        ("Gemm", ["b", "w1", "b1"], "c", {"transB": 1, "alpha": 0.5, "beta": 2.0}),
        ("Tanh", ["c"], "d", {}),
        ("MatMul", ["d", "w2"], "e", {}),
        ("Sub", ["b2", "e"], "h", {}),
        ("MatMul", ["d", "w3"], "f", {}),
        ("Tanh", ["f"], "g", {}),
        ("Mul", ["gain", "g"], "u", {}),
    ]
    model = save_onnx(
        "both.onnx",
        nodes,
        {k: rng.normal(size=s) for k, s in shapes.items()} | {"gain": 3},
        ("h", "u"),
    )
    x = rng.normal(size=(50, 2))
    height, control = ReferenceEvaluator(model).run(None, {"x": x})
    candidate = load_candidate("both.onnx", VANDERPOL.model, None, False)
    assert candidate.height(np, x.T) == pytest.approx(height[:, 0], abs=1e-12)
    assert candidate.control(np, VANDERPOL.model, x.T) == pytest.approx(
        control.T.clip(-2, 2), abs=1e-12
    )


def test_a_barrier_that_is_positive_on_its_set_is_certified_with_the_switch():
    hidden, last = diamond()["barrier"]["layers"]
    tensors = {
        "w1": hidden["weight"],
        "w2": -np.array(last["weight"]),
        "b2": [1],
        "zero": [[0], [0]],
    }
    nodes = [
        ("Gemm", ["x", "w1"], "a", {"transB": 1}),
        ("Relu", ["a"], "b", {}),
        ("Gemm", ["b", "w2", "b2"], "h", {"transB": 1}),
    ]
    save_onnx("barrier.onnx", nodes, tensors)
    save_onnx("idle.onnx", [("MatMul", ["x", "zero"], "h", {})], tensors)
    problem = shrinking("0.5*x + u", inputs={"u": [-1, 1]})
    options = QUICK | {"controller": "idle.onnx", "method": "adaptive"}
    assert (
        cegis.certify(problem, "barrier.onnx", positive_safe=True, **options).verdict == "certified"
    )
    assert cegis.certify(problem, "barrier.onnx", **options).verdict == "refuted"
    with pytest.raises(cegis.InputError, match="holds only a barrier"):
        cegis.sweep(problem, "barrier.onnx")


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([("Softmax", ["x"], "h", {})], "as only a policy may"),
        ([("Erf", ["x"], "h", {})], "'Erf' is not supported"),
        ([("Elu", ["x"], "h", {"alpha": 0.5})], "alpha other than 1"),
        ([("MatMul", ["x", "w"], "h", {})], "shapes do not fit"),
        ([("Cast", ["x"], "h", {"to": TensorProto.INT32})], "Cast rearranges or rounds"),
        (
            [
                ("Softplus", ["x"], "a", {}),
                ("Greater", ["x", "one"], "b", {}),
                ("Where", ["b", "x", "a"], "h", {}),
            ],
            "Softplus jumps at a threshold",
        ),
        ([("Tanh", ["h"], "h", {})], "comes before one of its operands"),
    ],
)
def test_what_is_no_perceptron_is_named(nodes, message):
    save_onnx("net.onnx", nodes, {"w": np.ones((3, 1)), "one": 1})
    with pytest.raises(cegis.InputError, match=re.escape(message)):
        load_candidate("net.onnx", shrinking().model, None, False)


def test_a_file_that_is_not_onnx():
    Path("net.onnx").write_text("hello")
    with pytest.raises(cegis.InputError, match="not an ONNX model"):
        load_candidate("net.onnx", shrinking().model, None, False)


HIDDEN = {
    "leaky": [("LeakyRelu", ["a"], "z", {"alpha": 0.25})],
    "clipped": [("Clip", ["a", "low", "high"], "z", {})],
    "clipped below": [("Clip", ["a", "low"], "z", {})],
    "clipped above": [("Clip", ["a", "", "high"], "z", {})],
    "cast": [("Cast", ["a"], "z", {"to": TensorProto.DOUBLE})],
    "normalised": [("BatchNormalization", ["a", "p", "q", "r", "variance"], "z", {})],
    "PyTorch's softplus": [
        ("Softplus", ["a"], "b", {}),
        ("Greater", ["a", "threshold"], "c", {}),
        ("Where", ["c", "a", "b"], "z", {}),
    ],
}


def one_hidden_layer(nodes):
    rng = np.random.default_rng(0)
    tensors = {name: rng.normal(size=5) for name in "pqr"}
    tensors |= {"w1": rng.normal(size=(2, 5)), "w2": rng.normal(size=(5, 1))}
    tensors |= {"low": -0.3, "high": 0.7, "threshold": 20, "variance": rng.uniform(1, 2, 5)}
    nodes = [("MatMul", ["x", "w1"], "a", {}), *nodes, ("MatMul", ["z", "w2"], "h", {})]
    return save_onnx("net.onnx", nodes, tensors)


def assert_reads_as(model, path):
    x = np.random.default_rng(1).normal(size=(50, 2))
    (height,) = ReferenceEvaluator(model).run(None, {"x": x})
    candidate = load_candidate(path, shrinking().model, None, False)
    assert candidate.height(np, x.T) == pytest.approx(height[:, 0], abs=1e-10)


@pytest.mark.parametrize("name", HIDDEN)
def test_what_exporters_write_between_two_layers(name):
    assert_reads_as(one_hidden_layer(HIDDEN[name]), "net.onnx")


def split(model, folder):
    """As PyTorch saves by default: the weights in a second file."""
    Path(folder).mkdir()
    options = {"save_as_external_data": True, "location": "net.data", "size_threshold": 0}
    onnx.save(copy.deepcopy(model), f"{folder}/net.onnx", **options)
    return Path(folder, "net.onnx")


def test_weights_in_a_file_beside_the_graph():
    model = one_hidden_layer(HIDDEN["leaky"])
    assert_reads_as(model, split(model, "export"))


@pytest.mark.parametrize("location", ["missing.data", "../secret", "link", "absolute"])
def test_weights_are_read_from_nowhere_else(location):
    path = split(one_hidden_layer(HIDDEN["leaky"]), "export")
    secret = Path("export/net.data").rename("secret").absolute()
    Path("export/link").symlink_to(secret)
    model = onnx.load(path, load_external_data=False)
    for tensor in model.graph.initializer:
        tensor.external_data[0].value = str(secret) if location == "absolute" else location
    path.write_bytes(model.SerializeToString())
    with pytest.raises(cegis.InputError, match="no file beside it"):
        load_candidate(path, shrinking().model, None, False)


@pytest.mark.parametrize("values", [[[1j], [1]], [["1"], ["2"]]])
def test_weights_that_are_not_real_numbers_are_refused(values):
    model = save_onnx("odd.onnx", [("MatMul", ["x", "w"], "h", {})], {"w": [[1], [1]]})
    model.graph.initializer[0].CopyFrom(numpy_helper.from_array(np.array(values), "w"))
    onnx.save(model, "odd.onnx")
    with pytest.raises(cegis.InputError, match="'w' does not hold real numbers"):
        load_candidate("odd.onnx", shrinking().model, None, False)


def clipped(low, high):
    nodes = [
        ("Gemm", ["x", "w1", "b1"], "z", {}),
        ("Clip", ["z", "low", "high"], "a", {}),
        ("MatMul", ["a", "w2"], "h", {}),
    ]
    tensors = {"w1": [[1, -2], [3, 1]], "b1": [0.25, -0.5], "w2": [[1], [2]]}
    return save_onnx("clip.onnx", nodes, tensors | {"low": low, "high": high})


@pytest.mark.parametrize(
    ("low", "high"), [(-3.4e38, 6), (0, 3.4e38), (-3.4e38, 3.4e38), (-1e12, 1), (-1e3, 1e3)]
)
def test_a_clip_far_away_erases_nothing(low, high):
    x = VANDERPOL.model.states.sample(np.random.default_rng(0), 200)
    (height,) = ReferenceEvaluator(clipped(low, high)).run(None, {"x": x})
    candidate = load_candidate("clip.onnx", shrinking(states=WIDE).model, None, False)
    assert candidate.height(np, x.T) == pytest.approx(height[:, 0], abs=1e-11)


def test_a_network_that_is_misread_is_refused(monkeypatch):
    clipped(-3.4e38, 6)
    monkeypatch.setattr("cegis.candidate.onnx_activations._OUT_OF_REACH", 0.0)
    with pytest.raises(cegis.InputError, match=r"clip.onnx: at x = .*reference evaluator gives"):
        load_candidate("clip.onnx", shrinking().model, None, False)


@pytest.mark.parametrize("opset", [5, 17])
def test_an_old_opset_and_a_batch_axis_of_minus_one(opset):
    options = {"broadcast": 1} if opset < 7 else {}
    nodes = [("Gemm", ["x", "w", "b"], "h", options)]
    model = save_onnx("old.onnx", nodes, {"w": [[1], [2]], "b": [3]})
    model.opset_import[0].version = opset
    model.graph.input[0].type.tensor_type.shape.dim[0].dim_value = -1
    onnx.save(model, "old.onnx")
    assert (
        load_candidate("old.onnx", shrinking().model, None, False).height(np, np.ones((2, 1))) == 6
    )
