"""ONNX graphs against ONNX's own evaluator where samples seldom fall, and the choice of output."""

import itertools
import json
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator

import cegis
from cegis.candidate import onnx_reader
from cegis.candidate.candidate import Candidate
from cegis.candidate.controllers import load_controller
from cegis.loop.folder import RunFolder, new_request
from cegis.settings import Settings
from cegis.support import terminal
from tests.support import QUICK, diamond, shrinking

MARKS = np.add.outer([-2, -0.5, 0, 0.75, 2], [-(2.0**-30), 0, 2.0**-30]).ravel()
# Kinks and the box's ends, a hair to each side of them, and far beyond the box.
POINTS = np.array(list(itertools.product([*MARKS, -40, 40], repeat=2)))
WEIGHTS = np.array([[1.0], [-3.0]])


@pytest.fixture(autouse=True)
def without_samples(monkeypatch):
    """Whatever is read must be right without the help of the check at samples."""
    monkeypatch.setattr(onnx_reader, "require_same_values", lambda *_: None)


def saved(body, outputs="u", given="double[1,2]", opset=17, **tensors):
    results = ", ".join(f"double[?,?] {name}" for name in outputs.split())
    model = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["" : {opset}]> g ({given} x) => ({results}) {{{body}}}'
    )
    for name, value in ({"W": WEIGHTS} | tensors).items():
        model.graph.initializer.append(numpy_helper.from_array(np.asarray(value), name))
    onnx.save(model, "p.onnx")
    return model


def plant(**more):
    return shrinking("0.5*x + 0*u", inputs={"u": [-1e9, 1e9]}, **more)


def inputs_at(points, problem=None):
    problem = problem or plant()
    controller = load_controller("p.onnx", problem).controller
    return Candidate(None, controller).control(np, problem.model, np.transpose(points))[0]


def assert_same(model, points=POINTS):
    evaluator = ReferenceEvaluator(model)
    with np.errstate(over="ignore"):
        wanted = [evaluator.run(None, {"x": point[None]})[0].item() for point in points]
    np.testing.assert_allclose(inputs_at(points), wanted, rtol=1e-11, atol=1e-11)


ENDS = {"lo": -0.5, "hi": 0.75}
GRAPHS = {
    "clip": ("z = Clip(x, lo, hi)", ENDS),
    "a clip of large numbers": (
        "a = Mul(x, k) z = Clip(a, lo, hi)",
        {"k": 4e3, "lo": -2e3, "hi": 3e3},
    ),
    "a clip away from zero": (
        "a = Mul(x, k) z = Clip(a, lo, hi)",
        {"k": 4e3, "lo": 2e3, "hi": 3e3},
    ),
    "ends for each unit": (
        "a = Max(lo, x) z = Min(a, hi)",
        {"lo": [-np.inf, -0.5], "hi": [0.75, 1e300]},
    ),
    "leaky": ("a = LeakyRelu(x) b = Sub(a, hi) z = LeakyRelu<alpha=-2.5>(b)", ENDS),
    "div": ("k = Div(lo, hi) z = Mul(x, k)", ENDS),
    "unsqueeze": ("k = Unsqueeze(v, axes) z = Div(x, k)", {"v": [2.0, 3.0], "axes": [0]}),
    "a zero in a shape": (
        "a = Reshape(x, wide) b = Neg(a) z = Reshape(b, flat)",
        {"wide": [0, 0, 1], "flat": [0, -1]},
    ),
    "a computed shape": (
        "s = Shape(x) n = Gather(s, zero) m = Unsqueeze(n, axes) t = Concat<axis=0>(m, rest) "
        "a = Reshape(x, t) z = Expand(a, s)",
        {"zero": 0, "axes": [0], "rest": [-1]},
    ),
    "a column": (
        "a = Reshape(x, column) b = Mul(a, k) z = Flatten(b)",
        {"column": [1, 2, 1], "k": [[2.0], [5.0]]},
    ),
    "rounded constants": (
        "n = Cast<to=7>(v) h = Cast<to=10>(v) a = Cast<to=11>(n) b = Cast<to=11>(h) "
        "c = Mul(x, a) z = Add(c, b)",
        {"v": [2.7, -1.1]},
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_at_kinks_at_ends_and_beyond_the_box(name):
    body, tensors = GRAPHS[name]
    assert_same(saved(body + " u = MatMul(z, W)", **tensors))


@pytest.mark.parametrize("seed", range(4))
def test_random_chains(seed):
    rng = np.random.default_rng(seed)
    steps = ["Clip({}, lo, hi)", "Relu({})", "LeakyRelu({})", "Tanh({})", "Elu({})", "Min({}, v)"]
    steps += ["Gemm<transB=1, beta=2.0>({}, M, v)", "Sub(v, {})", "Div({}, v)", "MatMul({}, M)"]
    names = ["x", *(f"t{k}" for k in range(len(steps)))]
    nodes = zip(rng.permutation(steps), itertools.pairwise(names), strict=True)
    body = " ".join(f"{made} = {step.format(given)}" for step, (given, made) in nodes)
    tensors = ENDS | {"M": rng.normal(size=(2, 2)), "v": rng.normal(size=2)}
    assert_same(saved(f"{body} u = MatMul({names[-1]}, W)", **tensors), POINTS[::3])


def test_integers_are_divided_toward_zero():
    saved("n = Div(p, q) k = Cast<to=11>(n) z = Mul(x, k) u = MatMul(z, W)", p=[7, -7], q=[2, 2])
    assert inputs_at(np.eye(2)).tolist() == [3, 9]


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("a = Div(x, n) z = Cast<to=11>(a)", {"given": "int64[1,2]", "n": 2}, "holds integers"),
        ("k = RandomNormalLike(v) z = Add(x, k)", {"v": [1.0]}, "the policy samples"),
        ("k = Erf(v) z = Add(x, k)", {"v": [1.0]}, "Erf of constants"),
        ("z = Expand(x, s)", {"s": [2, 2]}, "does not take the state as a row"),
        ("z = Max(x, v)", {"v": [[1.0], [2.0]]}, "Max repeats a layer"),
        ("z = Add(x, v)", {"given": "double[2,2]", "v": [[0.0], [1e-9]]}, "states of a batch"),
        ("s = mine.Sigmoid(x) z = Mul(x, s)", {}, "'mine.Sigmoid' is not supported"),
        (
            'a = Conv<auto_pad="SAME_UPPER", dilations=[2], strides=[2]>(x, k) z = Flatten(a)',
            {"given": "double[1,1,2]", "k": np.ones((2, 1, 2))},
            "Conv is no dense layer",
        ),
        ("z = Relu(x) z = Tanh(x)", {}, "one name"),
        ("z = Div(x, v)", {"v": 0.0}, "not a finite number"),
        ("k = Expand(v, s) z = Add(x, k)", {"v": 1.0, "s": [10**6, 10**6]}, "over the limit"),
    ],
)
def test_what_is_refused_has_its_true_cause(body, options, message):
    saved(body + " u = MatMul(z, W)", **options)
    with pytest.raises(cegis.InputError, match=message):
        inputs_at(POINTS)


@pytest.mark.parametrize("location", ["./w.data", "weights/w.data"])
def test_weights_anywhere_in_the_graphs_folder(location):
    model = saved("u = MatMul(x, W)")
    Path("weights").mkdir()
    Path(location).write_bytes(b"1234" + WEIGHTS.tobytes())
    onnx.external_data_helper.set_external_data(model.graph.initializer[0], location, 4)
    model.graph.initializer[0].ClearField("raw_data")
    Path("p.onnx").write_bytes(model.SerializeToString())
    assert inputs_at(np.eye(2)).tolist() == [1, -3]


@pytest.mark.parametrize(
    ("seen", "more", "state"),
    [
        ("1e6 * max(0, 1e-6 - abs(x - 0.3))", {}, 0.3),
        ("1e-9 / abs(x - 0.3)", {}, 0.3 + 1e-9),
        ("max(0, x - 2)", {"measurement_error": {"x": 1}}, 3),
    ],
)
def test_a_clip_that_few_states_reach_is_kept(seen, more, state):
    saved("z = Mul(x, k) u = Clip(z, lo, hi)", given="double[1,1]", k=20.0, lo=-3e38, hi=0.75)
    problem = plant(policy={"observation": [seen]}, **more)
    assert inputs_at([[state, 0], [0, 0]], problem) == pytest.approx([0.75, 0], abs=1e-6)


def two_outputs(names, second=1):
    """At (1, 0) the first gives 1, and the second 5."""
    a, b = names.split()
    saved(f"{a} = MatMul(x, W) {b} = MatMul(x, V)", names, V=np.full((2, second), 5.0))


@pytest.mark.parametrize(
    ("names", "second", "policy", "read"),
    [
        ("value actions", 1, {}, "actions"),
        ("action_value spread", 3, {}, "action_value"),
        ("action other", 1, {"output": "other"}, "other"),
        ("a b", 3, {"output": "b", "action": "output[2]"}, "b"),
    ],
)
def test_the_output_that_is_read(names, second, policy, read):
    two_outputs(names, second)
    assert load_controller("p.onnx", problem := plant(policy=policy)).output == read
    assert inputs_at([[1.0, 0]], problem) == [1, 5][names.split().index(read)]


@pytest.mark.parametrize(
    ("names", "second", "policy", "message"),
    [
        ("value mean", 1, {}, "ambiguous .* 'value', 'mean' .*policy: {output: NAME}"),
        ("action actions", 1, {}, "ambiguous"),
        ("a b", 3, {"action": "output[0]"}, "ambiguous"),
        ("actor critic", 1, {"output": "acter"}, "no output 'acter'.*Did you mean 'actor'"),
    ],
)
def test_an_output_is_never_guessed(names, second, policy, message):
    two_outputs(names, second)
    with pytest.raises(cegis.InputError, match=message):
        load_controller("p.onnx", plant(policy=policy))


def test_an_output_of_unknown_size_may_be_the_action():
    saved("a = MatMul(x, W) b = mine.Head(x)", "a b")
    with pytest.raises(cegis.InputError, match="ambiguous"):
        load_controller("p.onnx", plant())


def test_every_result_says_which_output_was_read():
    two_outputs("critic actor")
    problem, options = plant(policy={"output": "actor"}), QUICK | {"method": "adaptive"}
    result = cegis.certify(problem, diamond(), controller="p.onnx", **options | {"report": True})
    assert (result.verdict, result.to_dict()["policy_output"]) == ("certified", "actor")
    assert "policy output  actor" in terminal.summary(result)
    assert "<th>policy output</th><td>actor<" in Path(result.folder, "report.html").read_text()
    assert json.loads(result.certificate.read_text())["policy_output"] == "actor"
    assert cegis.resume(result.folder, quiet=True).policy_output == "actor"
    checked = cegis.check(result.certificate, quiet=True, workers=1)
    assert (checked.verdict, checked.policy_output) == ("certified", "actor")


def leaky_policy(*widths):
    rng, sizes = np.random.default_rng(0), [2, *widths, 1]
    nodes, tensors, last = [], {}, "x"
    for k, (a, b) in enumerate(itertools.pairwise(sizes)):
        tensors |= {f"w{k}": rng.normal(size=(a, b)) / a**0.5, f"b{k}": rng.normal(size=b)}
        nodes += [f"z{k} = Gemm({last}, w{k}, b{k})", f"y{k} = LeakyRelu<alpha=0.2>(z{k})"]
        last = f"y{k}"
    return saved(" ".join(nodes[:-1]), f"z{len(widths)}", **tensors)


@pytest.mark.parametrize("widths", [(400, 300), (315, 315), (600, 40, 600)])
def test_wide_leaky_layers_are_read_and_can_be_stored(widths):
    assert_same(leaky_policy(*widths), POINTS[::7])
    problem, folder = plant(), RunFolder(Path("run"))
    controller = load_controller("p.onnx", problem).controller
    folder.write_request(new_request("run", problem, Settings(), None, controller))
    assert folder.read_request().controller == controller.to_document()


def test_a_policy_that_is_too_large_is_refused_before_the_run(monkeypatch):
    monkeypatch.setattr("cegis.support.limits.JSON_VALUES", 200)
    leaky_policy(8, 8, 8)
    layers = [{"weight": np.ones((60, 2)), "bias": np.ones(60)}]
    layers += [{"weight": np.ones((1, 60)), "bias": [0.0]}]
    for given in ("p.onnx", {"activation": "relu", "layers": layers}):
        with pytest.raises(cegis.InputError, match="over the limit"):
            cegis.run(plant(), controller=given, **QUICK | {"out": "run"})
    assert not Path("run").exists()
