"""The filters return only inputs that the actuator has, and the nearest one that is safe."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cegis
from tests.actuators.kinds import KINDS, of_kind
from tests.runtime.test_export import compiled
from tests.runtime.test_filter import filtered_in_float32
from tests.structures import DISC, document, feedback
from tests.support import QUICK, states_in

SMALL = DISC | {"offset": 0.5}


def certificate_for(name):
    stored = document(of_kind(name), SMALL, feedback([[-1, 0], [0, -1]]), alpha_bar=1.0)
    Path("c.json").write_text(json.dumps(stored | {"format": 4}))
    return cegis.Certificate.load("c.json")


def trials(certificate, count):
    model, rng = certificate.problem.model, np.random.default_rng(0)
    x = states_in(certificate, count)
    x[::2] *= 0.7 / np.linalg.norm(x[::2], axis=1, keepdims=True)
    seen = x + model.error_sizes * rng.choice([-1, 1], x.shape)
    return x, seen, rng.uniform(-3, 3, x.shape)


@pytest.mark.parametrize("name", ["values", "barred", "grip"])
def test_inputs_are_allowed_and_keep_the_set(name):
    certificate, allows = certificate_for(name), KINDS[name][1]
    x, seen, wanted = trials(certificate, 300)
    wanted[:2, 0] = np.nan, np.inf
    u, status = certificate.filter_with_status(seen, wanted)
    assert (status < 3).all()
    assert allows(*x.T, *u.T).all()
    assert (((0.8 * x + 0.1 * u) ** 2).sum(1) <= 0.5).all()
    passed = status < 2
    assert (certificate.filter_with_status(seen, u)[1][passed] == 0).mean() > 0.95


def test_so_are_they_in_single_precision():
    certificate = certificate_for("circle")
    x, _, wanted = trials(certificate, 200)
    u, status = filtered_in_float32(certificate, x, wanted)
    assert (status < 3).all()
    assert KINDS["circle"][1](*x.T, *u.T).all()


def test_the_nearest_safe_choice_is_taken():
    certificate, choices = certificate_for("interlock"), np.array([[0, 0], [0, 1], [1, 0]])
    x, _, wanted = trials(certificate, 300)
    is_safe = ((0.8 * x[:, None] + 0.1 * choices) ** 2).sum(2) <= 0.5
    distances = np.where(is_safe, ((wanted.clip(0, 1)[:, None] - choices) ** 2).sum(2), np.inf)
    u = certificate.filter(x, wanted)
    assert ((wanted.clip(0, 1) - u) ** 2).sum(1) == pytest.approx(distances.min(1))


HEATED = {
    "states": {"T": [15, 27]},
    "inputs": {"heater": {"values": [0, 1]}},
    "disturbances": {"outside": [0, 10]},
    "dynamics": {"next": {"T": "T + 0.01 * (outside - T) + 0.4 * heater"}},
    "safe": "20 <= T <= 22",
    "unsafe": "T <= 18 or T >= 24",
}


@pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")
def test_a_relay_from_its_file_to_the_c_filter():
    certificate = cegis.Certificate.load(
        cegis.run(cegis.Problem.from_dict(HEATED), **QUICK).certificate
    )
    assert certificate.to_dict()["format"] == 4
    assert cegis.check(certificate).verdict == "certified"
    assert certificate.contains(np.linspace(18.01, 23.99, 50)[:, None]).all()
    library, guard = compiled(certificate), certificate.guard()
    x, u, seen = np.array([21.0]), np.zeros(1), []
    for step in range(200):
        wanted = np.array([0.7 if step < 100 else 0.2])
        assert library.safety_filter(x.ctypes, wanted.ctypes, u.ctypes) < 3
        assert u[0] in (0, 1)
        assert guard.filter(x, wanted) == u
        x = x + 0.01 * (10 * (step < 100) - x) + 0.4 * u
        seen.append(x[0])
    assert 18 < min(seen) < 18.3
    assert 23.7 < max(seen) < 24
