import ctypes
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cegis
from tests.runtime.builders import hostile, load, made_up
from tests.runtime.test_filter import filtered_in_float32
from tests.structures import BARRIERS, document, feedback
from tests.support import random_network, shrinking, states_in

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")


def compiled(certificate):
    cegis.export(certificate, "safety.c", prefix="safety")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "safety.c", "-o", "safety.so", "-lm"], check=True)
    library = ctypes.CDLL(str(Path("safety.so").absolute()))
    library.safety_barrier.restype = ctypes.c_double
    return library


def assert_c_agrees(certificate, x, wanted, within=1e-7):
    library, (expected, statuses) = compiled(certificate), certificate.filter_with_status(x, wanted)
    for state, wish, answer, status in zip(x, wanted, expected, statuses, strict=True):
        u = np.zeros_like(wish)
        assert library.safety_barrier(state.ctypes) == pytest.approx(
            certificate.barrier(state), abs=1e-12, nan_ok=True
        )
        assert library.safety_contains(state.ctypes) == certificate.contains(state)
        library.safety_control(state.ctypes, u.ctypes)
        assert u == pytest.approx(certificate.control(state), abs=1e-11, nan_ok=True)
        assert library.safety_filter(state.ctypes, wish.ctypes, u.ctypes) == status
        assert u == pytest.approx(answer, abs=within, nan_ok=True)
    return set(statuses)


@pytest.mark.parametrize("name", ["pendulum", "pendulum_gusts", "shared_supply", "cartpole"])
def test_the_c_file_agrees_with_python(name):
    certificate, rng = load(name), np.random.default_rng(0)
    model = certificate.problem.model
    x = np.vstack(
        [states_in(certificate, 200), model.states.sample(rng, 20), [np.nan] * len(model.states)]
    )
    wanted = hostile(model, rng, len(x))
    wanted[:3, 0] = np.nan, np.inf, 1e300
    assert assert_c_agrees(certificate, x, wanted) >= {0, 1, 3}
    assert "alloc" not in Path("safety.c").read_text()


@pytest.mark.parametrize("activation", ["relu", "sigmoid", "softplus"])
def test_every_function_and_awkward_names_reach_c_intact(activation):
    rng = np.random.default_rng(0)
    wild = "sin(w)*cos(3*w) + tan(w) + tanh(w)*atan(w) + exp(w)/log(3 + w)"
    wild += " + sqrt(2 + w) + abs(w)**1.5 + max(w, int)**3"
    document = load("pendulum").to_dict() | {
        "problem": {
            "name": "*/ #error ??/\n P_x",
            "states": {"int": [-9, 9], "θ": [-9, 9]},
            "inputs": {"u": [-1, 1]},
            "disturbances": {"w": [-0.5, 0.5]},
            "dynamics": {"next": {"int": "0.5*int + u", "θ": f"0.5*θ + 0.002*({wild})"}},
            "safe": "abs(int) < 0.1",
            "unsafe": "int > 8",
        },
        "barrier": random_network(rng, [2, 4, 3, 1], activation),
    }
    x = rng.uniform(-2, 2, (200, 2))
    Path("odd.json").write_text(json.dumps(document))
    document["barrier"]["layers"][-1]["bias"][0] -= np.quantile(
        cegis.Certificate.load("odd.json").barrier(x), 0.8
    )
    Path("odd.json").write_text(json.dumps(document))
    assert (
        len(assert_c_agrees(cegis.Certificate.load("odd.json"), x, rng.uniform(-1, 1, (200, 1))))
        > 2
    )


def test_c_refuses_an_input_at_which_the_dynamics_are_undefined():
    certificate = made_up("0.5*x + 0.1*atan(1/u)", {"u": [-1, 1]}, middle=0.5)
    statuses = assert_c_agrees(certificate, np.zeros((1, 1)), np.zeros((1, 1)))
    assert statuses == {cegis.FilterStatus.ADJUSTED}


def test_a_full_cost_matrix_on_a_box_of_inputs():
    inputs = {"a": [-1, 1], "b": [-2, 3]}
    certificate = made_up("0.5*x + a + 0.1*b", inputs, cost=[[2, 1], [1, 2]], middle=0.1)
    rng = np.random.default_rng(0)
    x, wanted = rng.uniform(-0.9, 0.9, (50, 1)), rng.uniform(-2, 2, (50, 2))
    assert assert_c_agrees(certificate, x, wanted) == {0, 1}


def test_a_system_without_inputs_gets_the_barrier_alone():
    library = compiled(made_up("0.5*x", {}))
    assert library.safety_barrier(np.array([0.25]).ctypes) == -0.75
    assert not hasattr(library, "safety_filter")


@pytest.mark.parametrize("kind", BARRIERS)
def test_every_kind_of_barrier_is_filtered_exported_and_drawn(kind):
    problem = shrinking("1.2*x + u + w", inputs={"u": [-1, 1]}, disturbances={"w": [-0.02, 0.02]})
    added = {"network": random_network(np.random.default_rng(3), [2, 1])} if kind == "sum" else {}
    gain = np.array([[-0.7, 0.0]]) - (added["network"]["layers"][0]["weight"] if added else 0)
    controller = feedback(gain.tolist(), **added)
    controller["offset"] = [-added["network"]["layers"][0]["bias"][0]] if added else [0.0]
    Path("c.json").write_text(json.dumps(document(problem, BARRIERS[kind], controller)))
    certificate, rng = cegis.Certificate.load("c.json"), np.random.default_rng(0)
    x = states_in(certificate, 200)
    wanted = hostile(problem.model, rng, len(x))
    assert assert_c_agrees(certificate, x, wanted) == {0, 1}
    assert certificate.control(x)[:, 0] == pytest.approx(-0.7 * x[:, 0])
    for u in (certificate.filter(x, wanted), filtered_in_float32(certificate, x, wanted)[0]):
        for w in (-0.02, 0.02):
            image = problem.model.next_states(x, u, np.full((len(x), 1), w))
            assert (certificate.barrier(image) <= 0.2 * certificate.barrier(x)).all()
    assert cegis.plot(certificate, "c.png").stat().st_size > 10_000
