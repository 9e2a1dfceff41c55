"""Is my controller safe? In every form that it may come in."""

import json
import math
from pathlib import Path

import gymnasium
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
import yaml
from gymnasium.utils.env_checker import check_env
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

import cegis
from cegis import checker
from cegis.arithmetic.algebra import Floats
from cegis.candidate.controllers import load_controller
from cegis.gym import SafetyFilter
from cegis.system.closed_loop import ClosedLoop
from tests.checker.builders import line, network
from tests.runtime.test_export import assert_c_agrees
from tests.support import QUICK, command, states_in

PENDULUM = yaml.safe_load(cegis.example_files()["pendulum"].read_text())
GAIN = np.array([[-3.2, -0.7]])
node = helper.make_node
FIRST = node("Gemm", ["x", "W1", "b1"], ["z"], transB=1)
LAST = node("Gemm", ["a", "W2"], ["u"], transB=1)
RELU = node("Relu", ["z"], ["a"])
GRAPHS = {
    "a final tanh": [
        FIRST,
        RELU,
        node("MatMul", ["a", "column"], ["v"]),
        node("Tanh", ["v"], ["u"]),
    ],
    "elu": [FIRST, node("Elu", ["z"], ["a"]), LAST],
    "silu": [FIRST, node("Sigmoid", ["z"], ["s"]), node("Mul", ["s", "z"], ["a"]), LAST],
    "conv": [
        node("Conv", ["x", "K1", "b1"], ["z"]),
        RELU,
        node("Conv", ["a", "K2"], ["v"]),
        node("Flatten", ["v"], ["u"]),
    ],
    "a critic": [FIRST, RELU, node("Softmax", ["a"], ["value"]), LAST],
    "constants": [
        FIRST,
        node("Constant", [], ["four"], value_float=4.0),
        node("Constant", [], ["ends"], value_floats=[0.1, -0.2]),
        node("Sqrt", ["four"], ["two"]),
        node("Mul", ["z", "two"], ["y"]),
        node("Max", ["ends", "y"], ["a"]),
        LAST,
    ],
    "a broadcast": [FIRST, node("Shape", ["z"], ["s"]), node("Expand", ["z", "s"], ["a"]), LAST],
}


def saved(nodes, hidden=None):
    hidden = np.vstack([GAIN, -GAIN]) if hidden is None else hidden
    weights = {"W1": hidden, "b1": [0.25, 0.25], "W2": [[1, -1]], "column": [[1], [-1]]}
    weights |= {"K1": hidden[:, None, None], "K2": np.reshape([1, -1], (1, 2, 1, 1))}
    shape = [1] * (3 if nodes[0].op_type == "Conv" else 1) + [hidden.shape[1]]
    outputs = [name for step in nodes for name in step.output if name in ("value", "u")]
    graph = helper.make_graph(
        nodes,
        "policy",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs],
        [numpy_helper.from_array(np.float32(value), name) for name, value in weights.items()],
    )
    onnx.save(
        model := helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)]), "p.onnx"
    )
    evaluator = ReferenceEvaluator(model)
    return lambda x: evaluator.run(["u"], {"x": np.float32(x).reshape(shape)})[0].item()


def pendulum(**changes):
    return cegis.Problem.from_dict(PENDULUM | changes)


@pytest.mark.parametrize("name", GRAPHS)
def test_onnx_as_exporters_write_it(name):
    reference, problem = saved(GRAPHS[name]), pendulum(inputs={"torque": [-99, 99]})
    x = problem.model.states.sample(np.random.default_rng(0), 30)
    found = ClosedLoop(problem.model, load_controller("p.onnx", problem).controller).control(
        Floats(np), x.T
    )[0]
    assert found == pytest.approx(list(map(reference, x)), abs=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"torque": "-3.2*theta - 0.7*omega"},
        {"gain": GAIN},
        network("tanh", (GAIN.tolist(), [0.0])),
        lambda x: jnp.array(GAIN) @ x,
    ],
    ids=["expression", "gain", "layers", "function"],
)
def test_every_form_gives_the_same_input(given):
    problem, x = pendulum(), np.array([[0.1, 0.5], [0.2, 3.0]])
    found = ClosedLoop(problem.model, load_controller(given, problem).controller).control(
        Floats(np), x
    )
    assert found[0] == pytest.approx([-0.46, -1])


def test_a_wired_policy_is_certified_unchanged_and_exported():
    reference = saved(GRAPHS["silu"], np.array([[0, -1.6, -0.7], [0, 1.6, 0.7]]))
    wiring = {
        "observation": ["cos(theta)", "sin(theta)", "half * omega"],
        "action": {"torque": "output[0] / half"},
    }
    problem = pendulum(policy=wiring, definitions={"half": "0.5"})
    result = cegis.run(problem, controller="p.onnx", **QUICK)
    assert result.verdict == "certified" and "unchanged" in result.reason
    certificate = cegis.Certificate.load(result.certificate)
    x = states_in(certificate, 50)
    wanted = [2 * reference([math.cos(a), math.sin(a), b / 2]) for a, b in x]
    assert certificate.control(x)[:, 0] == pytest.approx(np.clip(wanted, -1, 1), abs=1e-5)
    assert cegis.check(certificate, quiet=True).verdict == "certified"
    assert assert_c_agrees(certificate, x, np.ones((50, 1))) - {2} == {0, 1}


@pytest.mark.slow
def test_a_network_follows_a_fixed_loop_and_the_run_resumes():
    problem = pendulum(controller={"torque": "-3.2*theta - 0.7*omega"})
    stopped = cegis.run(problem, barrier="network", time_limit=0.01, out="r", **QUICK)
    result = cegis.resume(stopped.folder, time_limit=200, quiet=True)
    assert (stopped.verdict, result.verdict, result.barrier) == (
        "inconclusive",
        "certified",
        "network",
    )
    assert cegis.Certificate.load("r").control([0.1, 0.2]) == pytest.approx([-0.46])
    with pytest.raises(cegis.InputError, match="holds earlier work"):
        cegis.run(problem, controller={"torque": "-theta"}, barrier="network", out="r", **QUICK)


def test_an_unsafe_controller_is_refuted_with_a_true_trajectory_and_drawn():
    document = yaml.safe_load(cegis.example_files()["pendulum_gusts"].read_text())
    Path("p.yaml").write_text(
        yaml.safe_dump(document | {"controller": {"torque": "-theta"}}, sort_keys=False)
    )
    done = command("run", "p.yaml", "--json", "--tracking", "off", "--out", "r")
    result = json.loads(done.stdout)
    assert done.returncode == 1 and "without --controller" in result["reason"]
    example, model = result["counterexamples"][0], cegis.Problem.from_file("p.yaml").model
    path, pushes = np.array(example["trajectory"]), np.array(example["disturbances"])
    assert model.margin("safe", path[:1]) <= 0 and model.margin("unsafe", path[-1:]) <= 0
    assert model.next_states(path[:-1], -path[:-1, :1], pushes) == pytest.approx(
        path[1:], abs=1e-12
    )
    assert Path("r/trajectory.png").stat().st_size > 10_000


def test_the_checker_confirms_no_trajectory_that_is_not_one():
    loop = line("x + u + w", inputs={"u": [-1, 1]}, disturbances={"w": [0, 0.25]})
    loop["controller"] = {"kind": "policy", "action": {"u": "0.25"}}
    assert checker.escape(loop, [0.5], [[0.25]] * 2)["trajectory"] == [[0.5], [1.0], [1.5]]
    assert not checker.escape(loop, [0.5], [[0.25]])
    assert not checker.escape(loop, [0.75], [[0.25]] * 2)
    assert not checker.escape(loop, [0.5], [[0.5]] * 2)


def test_a_controller_that_is_undefined_in_the_set_is_proven_by_neither_prover():
    document = line("x / 2 + u", inputs={"u": [-0.1, 0.1]})
    document["controller"] = {"kind": "policy", "action": {"u": "log(x + 0.9)"}}
    problem = cegis.Problem.from_dict(document["problem"])
    assert cegis.certify(problem, document, **QUICK).verdict == "refuted"
    assert checker.prove(document).verdict == "refuted"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controller": {"torque": "torque"}}, "controller: it depends on an input"),
        ({"controller": {"torqe": "0"}}, "this is no input. Did you mean 'torque'"),
        ({"policy": {"observation": ["theta"]}}, "p.onnx: .* it takes 2 numbers, but is given 1"),
        ({"policy": {"action": {"torque": "output[1]"}}}, "policy.action.torque: the index 1"),
    ],
)
def test_mistakes_in_the_wiring_are_named(changes, message):
    saved(GRAPHS["elu"])
    with pytest.raises(cegis.InputError, match=message):
        cegis.run(pendulum(**changes), controller="p.onnx", **QUICK)


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_the_wrapper_keeps_gymnasiums_pendulum_safe():
    result = cegis.run("gym_pendulum", **QUICK)
    env = SafetyFilter(gymnasium.make("Pendulum-v1"), result.certificate, lambda env, _: env.state)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.action_space.seed(0)
    statuses = set()
    for _ in range(2000):
        *_, truncated, info = env.step(env.action_space.sample())
        assert info["cegis_inside"] and abs(env.unwrapped.state[0]) < 0.6
        statuses.add(info["cegis_status"])
        if truncated:
            env.reset()
    assert {0, 1} <= statuses <= {0, 1, 2}
