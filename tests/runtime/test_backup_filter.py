"""The filter and the guard on a backup's whole set, in Python and in C."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from tests.runtime.test_export import assert_c_agrees, compiled
from tests.runtime.test_filter import filtered_in_float32
from tests.tubes.builders import on_a_line, on_a_plane

X = np.array([0, 0.4, 2, 3.9, 3.99, 4.01, 7.5, 9, np.nan])[:, None]
INSIDE = [True] * 5 + [False] * 4


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("line"))
        return on_a_line()


def test_the_barrier_marks_the_whole_set_in_numpy_and_under_jit(line):
    for convert, wrap in ((np.asarray, lambda f: f), (jnp.asarray, lambda f: jax.jit(jax.vmap(f)))):
        assert wrap(line.contains)(convert(X)).tolist() == INSIDE
        assert (wrap(line.barrier)(convert(X)) <= line.claim.level).tolist() == INSIDE
    assert line.barrier([0.25]) == -0.75 and pickle.loads(pickle.dumps(line)).contains([0.1])


def test_an_input_passes_exactly_if_its_successor_comes_home(line):
    x, wanted = np.array([[0], [2], [2.3], [3], [3.9], [4.01], [np.nan]]), np.ones((7, 1))
    for u, status in (line.filter_with_status(x, wanted), filtered_in_float32(line, x, wanted)):
        assert status.tolist() == [0, 0, 0, 1, 1, 3, 3] and (np.abs(u) <= 1).all()
        after = (1.25 * x + u)[3:5]
        assert (after > 3.9).all() and (after < 4).all()
    assert assert_c_agrees(line, x, wanted) == {0, 1, 3}


def test_a_hostile_pilot_never_gets_out_and_never_hears_outside():
    certificate, rng = (
        on_a_line("1.25 * x + u + w", disturbances={"w": [-0.1, 0.1]}),
        np.random.default_rng(0),
    )
    x, seen = rng.uniform(-3, 3, (8, 1)), set()
    for _ in range(100):
        u, status = certificate.filter_with_status(x, np.sign(x))
        x, seen = 1.25 * x + u + 0.1 * np.sign(x), seen | set(status)
    assert max(seen) < FilterStatus.OUTSIDE and 3.3 < np.abs(x).min() <= np.abs(x).max() < 3.6


def test_a_guard_needs_no_new_tube_until_the_plant_leaves_the_model():
    """After a reading that is 0.3 too low, one that is 0.3 too high has no tube of its own."""
    certificate = on_a_line("1.05 * x + 0.3 * u", horizon=200, measurement_error={"x": 0.3})
    guard, library, memory = certificate.guard(), compiled(certificate), np.zeros(3)
    x, wanted, statuses, forgetful = np.array([4.0]), np.ones(1), [], []
    for step in range(40):
        seen, in_c = x + (0.3 if step % 8 == 7 else -0.3), np.zeros(1)
        u, status = guard.filter_with_status(seen, wanted)
        assert (
            library.safety_guard(seen.ctypes, wanted.ctypes, in_c.ctypes, memory.ctypes) == status
        )
        statuses.append(status)
        forgetful.append(certificate.filter_with_status(seen, wanted)[1])
        x = 1.05 * x + 0.3 * u
    assert max(statuses) == FilterStatus.FALLBACK and max(forgetful) == FilterStatus.OUTSIDE
    assert 4.5 < x < 6
    assert guard.filter_with_status([6.9], wanted)[1] == FilterStatus.OUTSIDE
    assert guard.filter_with_status([6.93], wanted)[1] == FilterStatus.OUTSIDE


def test_each_row_has_a_memory_and_a_trace_has_none(line):
    guard = line.guard()
    guard.filter_with_status(X[[2, 5]], np.zeros((2, 1)))
    assert guard._memory[:, 0].tolist() == [1, 0]
    with pytest.raises(cegis.FilterError):
        guard.filter(X[[2, 5]], np.zeros((2, 1)))
    with pytest.raises(cegis.InputError, match="cannot run under jit"):
        jax.jit(guard.filter)(jnp.zeros(1), jnp.zeros(1))


def test_a_false_home_is_reported():
    assert on_a_line("9 * x + u").filter_with_status([0.4], [0.0])[1] == FilterStatus.BROKEN


@pytest.mark.parametrize(
    ("backup", "place"),
    [
        ({"horizon": -4, "rounding": [0]}, "backup.horizon"),
        ({"horizon": 4, "rounding": []}, "backup.rounding"),
        ({"horizon": 4, "rounding": [0], "gate": {"start": 0, "slope": 1}}, "needs a network"),
    ],
)
def test_a_damaged_backup_is_named(line, backup, place):
    Path("c.json").write_text(json.dumps(line.to_dict() | {"backup": backup}))
    with pytest.raises(cegis.InputError, match=place):
        cegis.Certificate.load("c.json")


def test_a_misread_angle_may_be_across_the_seam():
    """At x = -0.98, which may be read as 0.99, an input of 0.6 leads to y = 1.09."""
    step = {"x": "0.5*x", "y": "0.2*y + u - 0.5*x"}
    seam = {"periodic": ["x"], "measurement_error": {"x": 0.05}, "unsafe": "y >= 0.9"}
    certificate = on_a_plane(step, (0.2, 0.3), **seam)
    status = certificate.filter_with_status([[0.9, 0.0], [0.99, 0.0]], [0.6])[1]
    assert (status == FilterStatus.UNCHANGED).tolist() == [True, False]


def test_a_tube_is_not_home_where_the_input_broke_assume():
    """From y = 0.93 the plant runs away, while x passes through home's range."""
    step = {"x": "0.5*x + 0.02*y^8", "y": "0.5*y + 0.6*y^3 + u"}
    certificate = on_a_plane(step, (0.2, 9.0), assume="abs(y) <= 0.5", unsafe="x >= 0.9")
    status = certificate.filter_with_status([0.7, 0.0], [[0.3], [0.93]])[1]
    assert (status == FilterStatus.UNCHANGED).tolist() == [True, False]


def test_the_controller_gets_no_promise_for_an_escape_from_home():
    """Its input is -0.4 at x = 0.4, which a gust takes to 0.7."""
    gusts = {"disturbances": {"w": [-0.1, 0.5]}, "assume": "x <= 0.5", "unsafe": "x >= 0.6"}
    status = on_a_line("1.5*x + u + w", **gusts).filter_with_status([[0.1], [0.4]], [np.nan])[1]
    assert status.tolist() == [FilterStatus.FALLBACK, FilterStatus.OUTSIDE]


def test_a_guard_does_not_remember_a_state_that_only_may_be_home():
    """Beyond 0.5, no input brings the plant back."""
    certificate = on_a_line("1.5*x + 0.25*u", measurement_error={"x": 0.05})
    guard, x, statuses = certificate.guard(), 0.52, []
    for _ in range(4):
        u, status = guard.filter_with_status([x], [0.0])
        x, statuses = 1.5 * x + 0.25 * u[0], [*statuses, status]
    assert statuses == [FilterStatus.FALLBACK] + [FilterStatus.OUTSIDE] * 3
