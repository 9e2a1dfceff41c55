import ctypes
import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from cegis.runtime.tuning import input_faces
from tests.support import DATA, random_network, states_in

NAMES = sorted(path.stem for path in (DATA / "certificates").glob("*.json"))
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")


def load(name):
    return cegis.Certificate.load(DATA / f"certificates/{name}.json")


def hostile(model, rng, count):
    """Full throttle one way, some of it beyond the limits."""
    box = model.inputs
    return box.middle + box.half * rng.choice([-1, 1, -3, 3, 0.4], (count, len(box)))


def test_every_example_with_up_to_four_states_is_here():
    assert set(NAMES) == set(cegis.example_files()) - {"quadrotor_planar"}


@pytest.mark.parametrize("name", NAMES)
def test_no_hostile_input_leads_out_of_the_set(name):
    """A short form of benchmarks/filter.py."""
    certificate, rng = load(name), np.random.default_rng(0)
    model, x = certificate.problem.model, states_in(certificate, 64)
    corners, (rows, limits), seen = model.disturbances.corners(), input_faces(model), set()
    for turn in range(150):
        wanted = hostile(model, rng, len(x)) if turn % 50 == 0 else wanted  # noqa: F821
        u, status = certificate.filter_with_status(x, wanted)
        seen |= set(status)
        assert (u == model.inputs.clip(u)).all() and (u @ rows.T <= limits + 1e-12).all()
        assert (u == wanted)[status == FilterStatus.UNCHANGED].all()
        images = np.stack([model.next_states(x, u, np.tile(w, (len(x), 1))) for w in corners])
        assert certificate.contains(images).all()
        assert (certificate.barrier(images) <= 0.2 * certificate.barrier(x) + 1e-12).all()
        x = images[certificate.barrier(images).argmax(0), np.arange(len(x))]
    assert FilterStatus.ADJUSTED in seen and max(seen) < FilterStatus.OUTSIDE


@pytest.mark.parametrize("name", ["pendulum", "pendulum_gusts", "shared_supply"])
def test_a_safe_input_comes_back_unchanged_and_another_comes_back_close(name):
    certificate, rng = load(name), np.random.default_rng(1)
    model, x = certificate.problem.model, states_in(certificate, 500)
    wanted = model.inputs.sample(rng, 500) / (2 if name == "shared_supply" else 1)

    def slack(u):
        images = np.stack(
            [model.next_states(x, u, np.tile(w, (500, 1))) for w in model.disturbances.corners()]
        )
        in_box = (np.abs(images - model.states.middle) < 0.999 * model.states.half).all((0, 2))
        return np.where(
            in_box, 0.2 * certificate.barrier(x) - certificate.barrier(images).max(0), 0
        )

    u, safe = certificate.filter(x, wanted), slack(wanted) > 1e-3
    assert 100 < safe.sum() < 500 and (u == wanted)[safe].all()
    assert slack(u)[~safe].max() < 0.01


def test_a_state_outside_the_set_is_reported():
    certificate = load("pendulum")
    for x in ([0.7, 3.9], [np.nan, 0], [[0, 0], [50, 0]]):
        assert not np.all(certificate.contains(x))
        with pytest.raises(cegis.FilterError, match="outside the certified set"):
            certificate.filter(x, [0.0])
    assert np.isnan(jax.jit(certificate.filter)(jnp.array([0.7, 3.9]), jnp.zeros(1))).all()
    assert np.abs(certificate.filter([0, 0], np.nan)) <= 1
    with pytest.raises(cegis.InputError, match=r"state \(theta, omega\)"):
        certificate.barrier([1, 2, 3])
    with pytest.raises(cegis.InputError, match="one input for each state"):
        certificate.filter(np.zeros((3, 2)), np.zeros((2, 1)))


def test_the_fallback_of_a_false_certificate_is_not_returned():
    document = load("pendulum").to_dict()
    document["problem"]["parameters"]["step"] = "3"
    Path("false.json").write_text(json.dumps(document))
    with pytest.raises(cegis.FilterError, match="certificate is false"):
        cegis.Certificate.load("false.json").filter([0.2, 0.5], [1.0])


@pytest.mark.parametrize("name", ["pendulum_gusts", "shared_supply"])
def test_under_jit_and_vmap_in_float32(name):
    certificate = load(name)
    x = states_in(certificate, 200).astype(np.float32)
    wanted = hostile(certificate.problem.model, np.random.default_rng(0), 200)
    u = jax.jit(jax.vmap(certificate.filter))(jnp.asarray(x), jnp.asarray(wanted))
    assert u.dtype == jnp.float32 and np.median(np.abs(u - certificate.filter(x, wanted))) < 1e-3
    model = certificate.problem.model
    assert certificate.contains(
        model.next_states(
            x, np.asarray(u, float), model.disturbances.sample(np.random.default_rng(0), 200)
        )
    ).all()
    for method in (certificate.barrier, certificate.control, certificate.contains):
        assert np.allclose(jax.jit(method)(jnp.asarray(x)), method(x), atol=1e-4)


def test_a_disturbance_without_a_slope_bound_leaves_the_fallback():
    document = load("pendulum_gusts").to_dict()
    document["problem"]["dynamics"]["derivative"]["omega"] += " + 1e-9*sqrt(gust**2)"
    Path("kinked.json").write_text(json.dumps(document))
    certificate = cegis.Certificate.load("kinked.json")
    u, status = certificate.filter_with_status([0.1, 0.1], [1.0])
    assert status == FilterStatus.FALLBACK and u == pytest.approx(certificate.control([0.1, 0.1]))


def test_use_in_float32_does_not_lower_the_precision_of_later_use():
    certificate, x = load("shared_supply"), np.array([[0.3, 0.1]])
    kept = [
        jax.make_jaxpr(method)(jnp.asarray(x))
        for method in (certificate.barrier, certificate.control)
    ]
    with jax.enable_x64(True):
        for method in (certificate.barrier, certificate.control):
            assert np.asarray(jax.jit(method)(x)) == pytest.approx(method(x), abs=1e-13)
    assert all(traced.out_avals[0].dtype == jnp.float32 for traced in kept)


def test_it_loads_neither_ray_nor_mlflow_and_changes_no_setting():
    script = f"""if True:
        import sys, cegis
        certificate = cegis.Certificate.load({str(DATA / "certificates/pendulum.json")!r})
        assert certificate.contains([0, 0]) and "jax" not in sys.modules
        certificate.filter([0, 0], [0])
        assert not sys.modules["jax"].config.jax_enable_x64
        print([name for name in ("ray", "mlflow", "matplotlib") if name in sys.modules])"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def compiled(certificate):
    cegis.export(certificate, "safety.c", prefix="safety")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "safety.c", "-o", "safety.so", "-lm"], check=True)
    library = ctypes.CDLL(str(Path("safety.so").absolute()))
    library.safety_barrier.restype = ctypes.c_double
    return library


def assert_c_agrees(certificate, x, wanted):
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
        assert u == pytest.approx(answer, abs=1e-7, nan_ok=True)
    return set(statuses)


@needs_compiler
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


@needs_compiler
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
