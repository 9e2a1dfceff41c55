import copy
import json
import re
from pathlib import Path

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

import cegis
from cegis.candidate.loading import load_candidate
from tests.support import DATA, QUICK, candidate_for, diamond, shrinking

VANDERPOL = cegis.Problem.from_file("vanderpol")
GOOD = json.loads((DATA / "vanderpol.json").read_text())
CERTIFICATE = json.loads((DATA / "certificates/pendulum.json").read_text())


def changed(document, path, value):
    document = holder = copy.deepcopy(document)
    for part in path[:-1]:
        holder = holder[part]
    holder[path[-1]] = value
    return document


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            ("barrier", "layers", 1, "weight", 0),
            [1.0],
            r"barrier.layers\[1\].weight: the shape does not fit",
        ),
        (
            ("barrier", "layers", 0, "bias"),
            [1.0],
            r"barrier.layers\[0\].bias: the shape does not fit",
        ),
        (
            ("barrier", "layers", 0, "weight", 3, 1),
            float("nan"),
            r"weight\[3\]\[1\]: it should be a finite",
        ),
        (("barrier", "layers", 0, "bias", 0), "0,5", r"bias\[0\]: it should be a valid number"),
        (("barrier", "activation"), "gelu", "activation: it should be 'tanh'"),
        (("barrier", "layer"), [], "Did you mean 'layers'"),
        (
            ("barrier", "layers"),
            GOOD["barrier"]["layers"][:2],
            "last layer has 16 outputs and needs 1",
        ),
        (("barrier", "layers"), GOOD["barrier"]["layers"] * 6, "at most 16"),
        (("controller", "Q"), [[-1.0]], "positive definite"),
        (("controller", "Q"), [[1.0, 0.0]], "must be 1 x 1"),
        (("controller",), None, "Add a controller"),
    ],
)
def test_a_bad_candidate_is_refused_with_its_place(path, value, message):
    Path("bad.json").write_text(json.dumps(changed(GOOD, path, value)))
    with pytest.raises(cegis.InputError, match=f"^bad.json: .*{message}"):
        load_candidate("bad.json", VANDERPOL.model, None, False)


@pytest.mark.parametrize(
    ("cost", "message"),
    [([[1, 2], [2, 1]], "not positive definite"), ([[1, 0.5], [0, 1]], "not symmetric")],
)
def test_a_full_cost_matrix_is_checked(cost, message):
    layers = [{"weight": [[1, 0], [0, 1]], "bias": [0, 0]}]
    document = diamond() | {"controller": {"activation": "tanh", "layers": layers, "Q": cost}}
    with pytest.raises(cegis.InputError, match=message):
        candidate_for(shrinking(inputs={"u": [-1, 1], "v": [-1, 1]}), document)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested too deeply"),
        ("[" + "0," * 500_000 + "0]", "values, the limit"),
        (" " * 12_000_001, "over the limit of 12,000,000 bytes"),
        ('{"claim": 1,\n"claim": 2}', "'claim' is given twice.*line 2"),
        ('{"claim": ' + "9" * 100_000 + "}", "missing"),
        ("{\n\n,", "bad.json:3: is not valid JSON"),
        (json.dumps(GOOD), "a candidate, not a certificate"),
        (json.dumps(CERTIFICATE | {"format": 2}), "Upgrade cegis"),
        (json.dumps(changed(CERTIFICATE, ("claim", "level"), 0.5)), "claim.level"),
        (
            json.dumps(changed(CERTIFICATE, ("problem", "safe"), "q < 1")),
            "problem.safe: the name 'q'",
        ),
    ],
    ids=range(10),
)
def test_a_bad_certificate_is_refused(text, message):
    Path("bad.json").write_text(text)
    with pytest.raises(cegis.InputError, match=message):
        cegis.Certificate.load("bad.json")


JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=5,
)


@given(st.data(), JUNK)
def test_no_damage_to_a_certificate_gives_a_traceback(data, junk):
    path, holder = [], CERTIFICATE
    while isinstance(holder, dict | list) and holder and (not path or data.draw(st.integers(0, 3))):
        path.append(
            data.draw(
                st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder)))
            )
        )
        holder = holder[path[-1]]
    Path("fuzzed.json").write_text(json.dumps(changed(CERTIFICATE, path, junk)))
    try:
        certificate = cegis.Certificate.load("fuzzed.json")
    except cegis.InputError as error:
        assert str(error).startswith("fuzzed.json")
    else:
        assert certificate.claim.level <= 0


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
    with pytest.raises(cegis.InputError, match="--controller"):
        cegis.certify(problem, "barrier.onnx", **QUICK)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([("Softmax", ["x"], "h", {})], "'Softmax' is not supported"),
        ([("Tanh", ["x"], "a", {}), ("Add", ["a", "x"], "h", {})], "branches at its Add"),
        (
            [("Tanh", ["x"], "a", {}), ("Relu", ["a"], "h", {})],
            "mixes the activations relu and tanh",
        ),
        ([("MatMul", ["x", "w"], "h", {})], "shapes do not fit"),
        ([("Tanh", ["h"], "h", {})], "branches"),
    ],
)
def test_what_is_no_perceptron_is_named(nodes, message):
    save_onnx("net.onnx", nodes, {"w": np.ones((3, 1))})
    with pytest.raises(cegis.InputError, match=re.escape(message)):
        load_candidate("net.onnx", shrinking().model, None, False)


def test_a_file_that_is_not_onnx():
    Path("net.onnx").write_text("hello")
    with pytest.raises(cegis.InputError, match="not an ONNX model"):
        load_candidate("net.onnx", shrinking().model, None, False)
