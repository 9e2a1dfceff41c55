"""A status is a promise: the edges at which a state comes in or an input goes out."""

import json
from pathlib import Path

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from cegis.gym import SafetyFilter
from tests.runtime.builders import made_up
from tests.runtime.test_export import assert_c_agrees, compiled
from tests.runtime.test_filter import filtered_in_float32
from tests.structures import feedback

FAR = 5_000_000.0


def stored(problem, barrier, controller):
    claim = {"level": 0.0, "alpha_bar": 1.0}
    parts = {"problem": problem, "barrier": barrier, "controller": controller, "claim": claim}
    Path("c.json").write_text(json.dumps(parts | {"format": 3, "verdict": "certified"}))
    return cegis.Certificate.load("c.json")


def far_from_the_origin():
    problem = {"states": {"x": [FAR - 2, FAR + 2]}, "inputs": {"u": [-1, 1]}}
    problem |= {"dynamics": {"next": {"x": f"x + 0.25 * (x - {FAR}) + u"}}}
    problem |= {"safe": f"abs(x - {FAR}) <= 0.1", "unsafe": f"abs(x - {FAR}) >= 0.22"}
    planes = {"kind": "planes", "normals": [[1.0], [-1.0]], "offsets": [FAR + 0.2, 0.2 - FAR]}
    return stored(problem, planes, feedback([[-1.0]]) | {"offset": [FAR]})


def test_a_jax_input_does_not_cut_the_state_to_float32():
    certificate, x = far_from_the_origin(), np.array([FAR + 0.19])
    u, status = certificate.filter_with_status(x, jnp.zeros(1))
    assert status == FilterStatus.ADJUSTED and u.dtype == np.float64
    assert u == pytest.approx(0.2 - 1.25 * 0.19, abs=1e-3)


def test_where_float32_cannot_tell_nothing_is_promised():
    certificate, x = far_from_the_origin(), np.array([FAR + 0.19])
    status = jax.jit(lambda u: certificate.filter_with_status(x, u)[1])(jnp.zeros(1))
    assert status == FilterStatus.OUTSIDE


def test_no_input_reaches_the_unsafe_set_by_breaking_the_assumption():
    certificate = made_up("x + u", {"u": [-3, 3]}, assume="x <= 1.25", unsafe="abs(x) >= 1.5")
    x, wanted = np.zeros((5, 1)), np.array([[0.5], [1.4], [1.5], [1.9], [9.0]])
    u, status = certificate.filter_with_status(x, wanted)
    assert list(status) == [0, 0, 1, 1, 1] and (u < 1.5).all()
    assert_c_agrees(certificate, x, wanted)


def test_nor_does_the_controller_get_a_promise_for_it():
    certificate = made_up("x + u", {"u": [-3, 3]}, middle=1.75, assume="x <= 1.25")
    assert certificate.filter_with_status([0.0], [np.nan])[1] == FilterStatus.OUTSIDE


def test_the_check_and_not_the_search_keeps_a_thin_unsafe_band():
    certificate = made_up(
        "x + u + w",
        {"u": [-3, 3]},
        disturbances={"w": [-0.1, 0.1]},
        assume="x <= 1.25",
        unsafe="1.5 <= x <= 1.51",
    )
    u, status = certificate.filter_with_status([0.0], [1.5])
    assert status == FilterStatus.ADJUSTED and u < 1.4


@pytest.mark.parametrize("sign", ["<", "<="])
def test_c_and_python_agree_on_every_boundary(sign):
    changes = {"assume": f"-0.75 {sign} x {sign} 0.75"}
    certificate = made_up(f"(0.5 if x {sign} 0.25 else 0.25) * x + u", {"u": [-1, 1]}, **changes)
    edges = np.array([-1, -0.75, 0.25, 0.75, 1])
    x = np.concatenate([edges, np.nextafter(edges, 9), np.nextafter(edges, -9)])[:, None]
    assert_c_agrees(certificate, x, np.full_like(x, 0.9))
    assert certificate.contains([0.75]) == (sign == "<=")


def test_a_state_that_is_no_number_gets_a_finite_input_within_the_limits():
    certificate = made_up("0.5*x + 0.1*u", {"u": [0.1, 0.7]}, middle=0.4)
    x, wanted = np.array([[np.nan], [np.inf]]), np.full((2, 1), np.nan)
    for u, status in (
        certificate.filter_with_status(x, wanted),
        filtered_in_float32(certificate, x, wanted),
    ):
        assert (status == FilterStatus.OUTSIDE).all() and (u >= 0.1).all() and (u <= 0.7).all()
    library, u = compiled(certificate), np.zeros(1)
    assert library.safety_filter(x[0].ctypes, wanted[0].ctypes, u.ctypes) == 3 and u == 0.1


def test_the_controller_keeps_its_limits_in_float32():
    u = made_up("0.5*x + 0.1*u", {"u": [-0.1, 0.1]}, middle=5.0).control(jnp.zeros(1))
    assert 0.0999999 < float(u[0]) <= 0.1


def test_batches_of_any_length_are_compiled_a_few_times():
    certificate = made_up("0.5*x + u", {"u": [-1, 1]})
    for count in (0, 2, 3, 5, 8, 9, 33, 64):
        x = np.linspace(-0.9, 0.9, count)[:, None]
        assert certificate.filter(x, 0.1 * x).tolist() == (0.1 * x).tolist()
    assert certificate._filter._compiled._cache_size() == 2


class Slider(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-9, 9, (1,), np.float64)

    def __init__(self, limit, dtype):
        self.action_space = gymnasium.spaces.Box(-limit, limit, (1,), dtype)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action) and action.dtype == self.action_space.dtype
        self.x = self.x + action.astype(float)
        return self.x, 0.0, False, False, {}


def test_an_environment_with_other_limits_is_refused():
    with pytest.raises(cegis.InputError, match=r"ranges over \[-1, 1\], but the input 'u'"):
        SafetyFilter(Slider(1.0, np.float64), made_up("x + u", {"u": [-0.3, 0.3]}))


def test_actions_are_safe_as_the_environment_gets_them():
    env = SafetyFilter(Slider(0.3, np.float32), made_up("x + u", {"u": [-0.3, 0.3]}))
    env.reset()
    steps = [env.step(env.action_space.high) for _ in range(30)]
    assert 0.99 < max(step[0][0] for step in steps) <= 1
    assert all(step[-1]["cegis_status"] < FilterStatus.OUTSIDE for step in steps[:5])


def test_the_rounding_of_an_action_is_checked():
    """In float32 the inputs are 0.5 apart, and the safe ones lie between two of them."""
    certificate = made_up("x + 20 * (u - 5000000.2)", {"u": [FAR - 2, FAR + 2]}, middle=FAR + 0.2)
    inner = Slider(1.0, np.float32)
    inner.action_space = gymnasium.spaces.Box(FAR - 2, FAR + 2, (1,), np.float32)
    env = SafetyFilter(inner, certificate)
    env.reset()
    assert env.step(np.array([FAR + 0.2]))[-1]["cegis_status"] == FilterStatus.OUTSIDE
