"""From a problem with live values, obstacles or a room to a certificate."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis.prover.recovery import SafeComesHome
from tests.loop.test_backups import confirmed
from tests.rooms.builders import cart, fence
from tests.support import QUICK

PLANE = {
    "states": {"x": [-5, 5], "y": [-5, 5]},
    "inputs": {"u": [-1, 1], "v": [-1, 1]},
    "dynamics": {"next": {"x": "x + 0.1*u", "y": "y + 0.1*v"}},
    "unsafe": "hypot(x, y) <= 1",
}


def test_a_safe_set_round_a_pillar_needs_no_setting_and_its_tubes_resume(monkeypatch):
    def time_is_up(*_):
        raise cegis.support.deadline.TimeUp

    problem = cegis.Problem.from_dict(PLANE | {"safe": "2 <= hypot(x, y) <= 4"})
    with monkeypatch.context() as patch:
        patch.setattr(SafeComesHome, "examine", time_is_up)
        stopped = cegis.run(problem, **QUICK)
    assert stopped.verdict == "inconclusive" and not list(Path(stopped.folder).glob("cert*"))
    result = cegis.resume(stopped.folder, quiet=True)
    assert confirmed(result).backup.rest.free == (0, 1) and result.share > 0.97


def test_a_fixed_home_stays_in_the_certificate_as_a_candidate():
    problem = cegis.Problem.from_dict(PLANE | {"safe": "hypot(x - 3, y) <= 0.5"})
    result = cegis.run(problem, **QUICK)
    assert confirmed(result).backup.rest.is_apart and result.share > 0.97
    assert cegis.certify(problem, result.certificate, **QUICK).verdict == "certified"
    document = json.loads(result.certificate.read_text())
    document["controller"]["offset"][0] += 50
    assert cegis.checker.prove(document).verdict != "certified"


def test_a_payload_as_a_jax_function_gets_a_home_for_every_mass():
    problem = cegis.Problem.from_functions(
        states={"z": (0, 10), "v": (-3, 3)},
        inputs={"thrust": (0, 30)},
        live={"mass": (1, 1.4), "ceiling": (5, 9)},
        derivative=lambda x, u, p: jnp.array([x[1], u[0] / p[0] - 9.81]),
        dt=0.05,
        unsafe=lambda x, p: x[0] >= p[1],
    )
    certificate = confirmed(cegis.run(problem, **QUICK))
    # From 2.9 m/s downward it stops in 0.21 m if it is light, and in 0.36 m if it is heavy.
    live = {"mass": [1, 1.4, 1.4], "ceiling": 6}
    x = np.array([[0.33, -2.9], [0.33, -2.9], [0.9, -2.9]])
    heights = x[:, 0] + certificate.backup.rest.reach[0] * np.array([1, 0, 0])
    assert certificate.contains(np.c_[heights, x[:, 1]], live=live).tolist() == [True, False, True]


def test_a_plant_that_cannot_rest_says_so():
    problem = cegis.Problem.from_dict(fence("x + 0.1*(u + 9*wind)")["problem"])
    result = cegis.run(problem, **QUICK)
    assert result.verdict == "inconclusive" and "must be able to rest" in result.reason


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"safe": "x <= wall - 1"}, "safe: it depends on a live parameter"),
        ({"input_constraints": ["u <= wall"]}, "depends on a live parameter"),
        ({"controller": {"u": "wall - x"}}, "depends on a live parameter"),
        ({"live": {"wall": [4, 1]}}, "reversed"),
        ({"live": {"x": [1, 4]}}, "also under `states`"),
        ({"obstacles": {"position": "x", "most": 4}}, "two or three coordinates"),
        ({"obstacles": {"position": ["x", "u"], "most": 4}}, "Use only the states"),
        ({"obstacles": {"position": ["x", "x"], "most": 0}}, "obstacles.most"),
        ({"obstacles": {"position": ["x", "x"], "most": 1, "radius": -1}}, "negative"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(cegis.InputError, match=message):
        cegis.Problem.from_dict(fence()["problem"] | changes)


def test_what_cannot_follow_refuses():
    live, plain = (cegis.Problem.from_dict(d["problem"]) for d in (fence(), cart()))
    with pytest.raises(cegis.InputError, match="live: it needs a backup"):
        cegis.run(live, backup=False, **QUICK)
    with pytest.raises(cegis.InputError, match="takes no given barrier"):
        cegis.certify(live, fence(), **QUICK)
    with pytest.raises(cegis.InputError, match="only together with its backup"):
        cegis.certify(plain, cart(), **QUICK)
