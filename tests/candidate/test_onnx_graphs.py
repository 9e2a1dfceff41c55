"""ONNX graphs that branch, normalise, or choose among actions."""

import shutil

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

import cegis
from cegis import checker
from cegis.candidate import onnx_reader
from cegis.candidate.controllers import load_controller
from tests.candidate.test_onnx_edges import POINTS, assert_same, inputs_at, plant, saved
from tests.runtime.builders import hostile
from tests.runtime.test_export import assert_c_agrees
from tests.support import QUICK, diamond, shrinking, states_in

RNG = np.random.default_rng(0)
WIDE = {"A": RNG.normal(size=(2, 4)), "b": RNG.normal(size=4), "B": RNG.normal(size=(4, 2))}
SPELT_NORM = (
    "m = ReduceMean<axes=[-1]>(a) c = Sub(a, m) q = Pow(c, two) v = ReduceMean<axes=[-1]>(q) "
    "e = Add(v, eps) r = Sqrt(e) n = Div(c, r)"
)
NUMBERS = {"two": 2.0, "three": 3.0, "eps": 1e-5, "zero": [0], "one": [1], "end": [9], "back": [-1]}
# From a = x A + b to n, both of four entries.
BODIES = {
    "skip": "r = Relu(a) t = Tanh(r) n = Sum(a, r, t)",
    "side by side": "p, q = Split<axis=1>(a) r = Relu(p) t = Tanh(q) n = Concat<axis=1>(t, r)",
    "input again": "t = Tanh(a) p = MatMul(t, B) n = Concat<axis=-1>(x, p)",
    "slice": "p = Slice(a, one, end, one) q = Slice(a, zero, one, one) n = Concat<axis=1>(p, q)",
    "gather": "p = Gather<axis=1>(a, back) t = Tile(x, twice) n = Mul(p, t)",
    "transpose": "p = Reshape(a, square) q = Transpose<perm=[0, 2, 1]>(p) n = Flatten(q)",
    "layer norm": "n = LayerNormalization(a, b, b)",
    "layer norm, spelt out": SPELT_NORM,
    "gate": "s = Sigmoid(a) t = Tanh(a) n = Mul(s, t)",
    "powers and waves": "p = Pow(a, three) s = Sin(a) c = Cos(a) q = Abs(c) n = Sum(p, s, q)",
    "extremes": "m = ReduceMax<axes=[1]>(a) t = Tanh(a) p = Min(a, t) n = Sub(p, m)",
    "softmax": "n = Softmax(a)",
    "log softmax": "p = LogSoftmax(a) n = Relu(p) ",
    "switch": "t = Tanh(a) g = Greater(a, b) s = Sign(a) n = Where(g, t, s)",
    "quotient": "t = Sigmoid(a) s = Add(t, two) n = Div(a, s)",
}


@pytest.fixture(autouse=True)
def without_samples(monkeypatch, request):
    if "with_samples" not in request.node.name:
        monkeypatch.setattr(onnx_reader, "require_same_values", lambda *_: None)


def with_body(name, given="double[1,2]"):
    body = f"a = Gemm(x, A, b) {BODIES[name]} z = MatMul(n, B) u = MatMul(z, W)"
    return saved(body, given=given, twice=[1, 2], square=[-1, 2, 2], **WIDE, **NUMBERS)


@pytest.mark.parametrize("name", BODIES)
def test_graphs_compute_what_onnx_does(name):
    evaluator = onnx.reference.ReferenceEvaluator(with_body(name))
    points = POINTS[np.abs(POINTS).max(1) < 3][::4]
    wanted = [evaluator.run(None, {"x": point[None]})[0].item() for point in points]
    within = 1e-5 if name == "layer norm" else 1e-9  # the evaluator normalises in float32
    np.testing.assert_allclose(inputs_at(points), wanted, rtol=within, atol=within)


@pytest.mark.parametrize("name", BODIES)
def test_a_fixed_batch_with_samples(name):
    with_body(name)
    single = inputs_at(POINTS[:9])
    with_body(name, "double[3,2]")
    assert inputs_at(POINTS[:9]) == pytest.approx(single)


@pytest.mark.parametrize("count", [2, 3, 7])
@pytest.mark.parametrize(
    "choice",
    [
        "k = ArgMax<axis=1>(q)",
        "k = ArgMax<axis=-1, select_last_index=1>(q)",
        "k = ArgMin<axis=1>(q)",
        "p = Softmax(q) k = ArgMax<axis=1>(p)",
        "s = ReduceLogSumExp<axes=[1]>(q) l = Sub(q, s) p = Softmax(l) k = ArgMax<axis=1>(p)",
    ],
)
def test_choices_and_their_ties(choice, count):
    scores = np.random.default_rng(count).integers(-1, 2, (2, count)) + np.eye(2, count)
    grid = np.array([[x, y] for x in range(-2, 3) for y in range(-2, 3)], float)
    body = f"q = MatMul(x, Q) {choice} t = Gather(table, k) u = Mul(t, two)"
    assert_same(saved(body, Q=scores, table=np.arange(count) ** 2 - 1.5, two=2.0), grid)


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("u = Gather<axis=0>(x, k)", {"given": "double[2,2]", "k": [1, 0]}, "mixes the states"),
        ("u = Softmax<axis=0>(x)", {"given": "double[2,2]"}, "mixes the states"),
        ("k = ArgMax<axis=1>(x) u = Div(k, n)", {"n": 2}, "computes with integers"),
        ("k = ArgMax<axis=1>(x) u = Gather<axis=1>(x, k)", {}, "index that varies"),
        ("k = ArgMax<axis=1>(x) u = Gather(t, k)", {"t": [1.0]}, "no row for each choice"),
        ("u = ArgMax<axis=1>(x)", {}, "one of 2 actions. List what they are"),
        ("u = Softmax(x)", {}, r"argmax\(output\)"),
        ("p = Softmax(x) u = Multinomial(p)", {}, "the policy samples: its Multinomial"),
        ("e = RandomNormalLike(x) u = Add(x, e)", {}, "samples.*deterministic=True"),
        ("u = Dropout(x, r, on)", {"r": 0.5, "on": True}, "the policy samples: its Dropout"),
        ("y, u = LayerNormalization(x, g)", {"g": [1.0, 1.0]}, "several results"),
        ("t = Transpose(x) u = MatMul(x, t)", {}, "takes two tensors that vary"),
        (
            "a = MatMul(x, A) p = Exp(a) u = MatMul(p, B)",
            {"A": np.ones((2, 700)), "B": np.ones((700, 1))},
            "600 terms",
        ),
    ],
)
def test_what_is_refused(body, options, message):
    saved(body, **options)
    with pytest.raises(cegis.InputError, match=message):
        inputs_at(POINTS)


def test_action_k_is_the_kth_value_as_written():
    saved("q = MatMul(x, Q) u = ArgMax<axis=1>(q)", Q=[[1.0, 0, -1], [0, 1, -1]])
    problem = shrinking("0.5*x + u", inputs={"u": {"values": [0, -0.25, "1/8"]}})
    assert inputs_at([[1.0, 0], [0, 1], [-1, -1]], problem).tolist() == [0, -0.25, 0.125]


def test_a_choice_that_is_moved_is_still_one_and_one_that_is_computed_with_is_refused():
    scores, values = {"Q": [[1.0, 0, -1], [0, 1, -1]]}, {"values": [2, 1, 0.01]}
    problem = shrinking("0.5*x + u + v", inputs={"u": values, "v": values})
    saved("q = MatMul(x, Q) k = ArgMax<axis=1>(q) u = Concat<axis=1>(k, k)", **scores)
    assert inputs_at([[1.0, 0], [-1, -1]], problem).tolist() == [2, 0.01]
    saved("q = MatMul(x, Q) k = ArgMax<axis=1>(q) j = Neg(k) u = Concat<axis=1>(k, j)", **scores)
    with pytest.raises(cegis.InputError, match="numbers of the actions or their values"):
        load_controller("p.onnx", problem)


def with_inputs(inputs, first, second):
    """u = first - 3 second."""
    body = f"s = Concat<axis=1>({first}, {second}) u = MatMul(s, W)"
    model = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["" : 17]> g ({inputs}) => (float[1,1] u) {{{body}}}'
    )
    model.graph.initializer.append(numpy_helper.from_array(np.float32([[1], [-3]]), "W"))
    onnx.save(model, "p.onnx")


@pytest.mark.parametrize(
    ("inputs", "names", "seen", "wanted"),
    [
        ("float[1,1] y, float[1,1] x", "xy", None, -28),
        ("float[1,1] p, bool[1] flag, float[1,1] q", "pq", None, -28),
        ("float[1,1] p, float[1,1] q, float[1,8] memory", "qp", None, 4),
        ("float[1,1] p, float[1,1] q", "pq", {"q": "[x]", "p": ["2 * y"]}, 14),
        ("float[1,1] p, float[1,1] q", "pq", ["y", "x + 1"], 1),
    ],
)
def test_several_inputs_with_samples(inputs, names, seen, wanted):
    with_inputs(inputs, *names)
    assert inputs_at([[2.0, 10.0]], plant(policy={"observation": seen})) == wanted


@pytest.mark.parametrize(
    ("seen", "message"),
    [
        (None, "the order of its inputs, 'y' of 1, 'p' of 1, is not that of the states"),
        ({"y": ["y"], "q": ["x"]}, "does not match its inputs"),
        (["x"], "it takes 2 numbers .in 'y' of 1, 'p' of 1., but is given 1.*memory"),
    ],
)
def test_an_input_is_never_guessed(seen, message):
    with_inputs("float[1,1] y, float[1,1] p", "y", "p")
    with pytest.raises(cegis.InputError, match=message):
        load_controller("p.onnx", plant(policy={"observation": seen}))


def test_a_policy_with_all_of_it_reaches_both_provers_and_c_with_samples():
    body = (
        "a = Gemm(x, A, b) n = LayerNormalization(a, b) t = Tanh(n) z = MatMul(t, B) "
        "q = Add(z, x) u = ArgMax<axis=1>(q)"
    )
    saved(body, **WIDE)
    problem = shrinking("0.5*x + u", inputs={"u": {"values": [0, 0.2]}})
    result = cegis.certify(problem, diamond(), controller="p.onnx", **QUICK)
    certificate = cegis.Certificate.load(result.certificate)
    document = certificate.to_dict()
    assert document["format"] == 4 and checker.prove(document).verdict == "certified"
    document["problem"]["dynamics"]["next"]["x"] = "0.5*x + 3*u"
    assert checker.prove(document).verdict == "refuted"
    if shutil.which("cc"):
        x = states_in(certificate, 50)
        assert_c_agrees(certificate, x, hostile(problem.model, RNG, len(x)))


@pytest.mark.parametrize("choice", ["u = ArgMax<axis=1>(q)", "u = Identity(q)"])
def test_a_choice_that_is_made_only_at_a_tie_counts(choice):
    """The scores are 0 and |x|, so the first action is taken just where x = 0."""
    saved(f"a = Abs(x) q = MatMul(a, Q) {choice}", Q=[[0.0, 1.0], [0.0, 0.0]])
    index = "output[0]" if "ArgMax" in choice else "argmax(output)"
    problem = shrinking("0.5*x + u", inputs={"u": [-1, 1]}, policy={"action": f"1 - {index}"})
    result = cegis.certify(problem, diamond(), controller="p.onnx", max_cells=5000, **QUICK)
    controller = load_controller("p.onnx", problem).controller.to_document()
    document = diamond() | {"problem": problem.document, "controller": controller}
    document["claim"] = {"level": 0.0, "alpha_bar": 1.0}
    assert result.verdict != "certified"
    assert checker.prove(document, time_limit=1).verdict != "certified"
    assert checker.broken_claims(document, [0.0, 0.5]) == ["decay"]
    assert checker.broken_claims(document, [0.25, 0.5]) == []
