import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from tests.checker.builders import network, plane
from tests.runtime.builders import hostile, load, made_up
from tests.support import DATA, states_in

NAMES = sorted(path.stem for path in (DATA / "certificates").glob("*.json"))


@pytest.mark.parametrize("name", NAMES)
def test_no_hostile_input_leads_out_of_the_set(name):
    """A short form of benchmarks/filter.py."""
    certificate, rng = load(name), np.random.default_rng(0)
    model, x = certificate.problem.model, states_in(certificate, 64)
    corners, (rows, limits), seen = (
        model.disturbances.corners(),
        model.input_set.faces(model.inputs),
        set(),
    )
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


def test_a_disturbance_without_a_slope_bound_is_taken_as_a_plain_interval():
    document = load("pendulum_gusts").to_dict()
    document["problem"]["dynamics"]["derivative"]["omega"] += " + 1e-9*sqrt(gust**2)"
    Path("kinked.json").write_text(json.dumps(document))
    certificate = cegis.Certificate.load("kinked.json")
    x = states_in(certificate, 200)
    u, status = certificate.filter_with_status(x, np.ones((200, 1)))
    assert {0, 1} <= set(status) <= {0, 1, 2}
    for gust in certificate.problem.model.disturbances.corners():
        assert certificate.contains(
            certificate.problem.model.next_states(x, u, np.tile(gust, (200, 1)))
        ).all()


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


def filtered_in_float32(certificate, x, wanted):
    u, status = jax.jit(certificate.filter_with_status)(jnp.asarray(x), jnp.asarray(wanted))
    assert u.dtype == jnp.float32
    return np.asarray(u, float), np.asarray(status)


def test_an_ill_conditioned_cost_leads_to_no_input_beyond_the_constraints():
    certificate = made_up(
        "0.5*x + 0.1*a + 0.1*b",
        {"a": [-1, 1], "b": [-1, 1]},
        cost=[[1, 0.999999], [0.999999, 1]],
        input_constraints=["a + b <= 1", "a - b <= 1"],
    )
    rng = np.random.default_rng(0)
    x, wanted = rng.uniform(-0.9, 0.9, (300, 1)), rng.uniform(-3, 3, (300, 2))
    u, status = filtered_in_float32(certificate, x, wanted)
    assert (u[:, 0] + np.abs(u[:, 1])).max() == pytest.approx(1, abs=1e-5)
    assert set(status) == {FilterStatus.UNCHANGED, FilterStatus.ADJUSTED}


def test_a_limit_that_float32_rounds_outward_is_kept():
    certificate = made_up("0.5*x + u", {"u": [-0.1, 0.1]})
    u, _ = filtered_in_float32(certificate, [[0.0]] * 3, [[5.0], [-5.0], [0.1]])
    assert (np.abs(u) <= 0.1).all() and (np.abs(u) > 0.0999999).all()


def test_large_terms_that_cancel_do_not_tip_the_check():
    certificate = made_up("0.5*x + (u - 9810.3)", {"u": [9809, 9812]}, middle=9810.3)
    x = np.random.default_rng(0).uniform(-0.9, 0.9, (4000, 1)).astype(np.float32)
    u, status = filtered_in_float32(certificate, x, np.where(x > 0, 9812.0, 9809.0))
    slack = -np.abs(0.5 * x + (u - 9810.3)) + 1
    assert (status == FilterStatus.ADJUSTED).all() and 0 <= slack.min() < 0.05


def test_an_input_at_which_the_dynamics_are_undefined_is_changed():
    certificate = made_up("0.5*x + 0.1*atan(1/u)", {"u": [-1, 1]}, middle=0.5)
    u, status = certificate.filter_with_status([0.0], [0.0])
    assert status == FilterStatus.ADJUSTED and 0 < u < 0.01


def test_a_steep_term_does_not_tip_the_check_in_float32():
    certificate = made_up("0.5*x + 0.7*u + 0.2*tanh(1e5*(u - 0.7))", {"u": [-1, 1]}, alpha_bar=0.8)
    x = np.linspace(0.5, 0.999, 20_001)[:, None].astype(np.float32).astype(float)
    # Inputs on the steep flank, whose next state is within rounding of what `decay` allows.
    limit, low, high = 0.8 + 0.2 * x, np.full_like(x, 0.69), np.full_like(x, 0.71)
    step = lambda u: certificate.problem.model.next_states(x, u, x[:, :0])  # noqa: E731
    for _ in range(40):
        middle = (low + high) / 2
        low, high = np.where(step(middle) < limit, [middle, high], [low, middle])
    u, status = filtered_in_float32(certificate, x, high)
    assert (status == FilterStatus.ADJUSTED).all() and (u > 0.69).all()
    assert (certificate.barrier(step(u)) <= 0.2 * certificate.barrier(x) + 1e-15).all()


def test_an_unknown_wish_gets_the_controller():
    certificate = load("shared_supply")
    u, status = certificate.filter_with_status([0.1, 0.1], [np.nan, 0.0])
    assert status == FilterStatus.FALLBACK and u == pytest.approx(certificate.control([0.1, 0.1]))


def test_a_certificate_pickles_and_copies_after_use():
    certificate = load("pendulum")
    u = certificate.filter([0.2, 0.5], [1.0])
    for twin in (pickle.loads(pickle.dumps(certificate)), copy.deepcopy(certificate)):
        assert twin.filter([0.2, 0.5], [1.0]) == u and twin.to_dict() == certificate.to_dict()


def test_a_large_batch_keeps_what_is_unknown():
    """From 4,096 elements on, XLA's reductions drop NaN."""
    document = plane("0.5*x + 0.001/(u + 0.9 + w)", inputs={"u": [-1, 1]})
    document["problem"]["disturbances"] = {"w": [-0.01, 0.01]}
    document["controller"] = network("tanh", ([[0.0, 0.0]], [0.0])) | {"Q": [[1.0]]}
    Path("pole.json").write_text(json.dumps(document | {"format": 1, "verdict": "certified"}))
    certificate = cegis.Certificate.load("pole.json")
    x, wanted = np.full((5000, 2), 0.3), np.full((5000, 1), -0.9)
    for u, status in (
        certificate.filter_with_status(x, wanted),
        filtered_in_float32(certificate, x, wanted),
    ):
        assert (status == FilterStatus.ADJUSTED).all() and (u > -0.89).all()
