"""Filters in a world that changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from cegis.runtime.filter import Filter, Guard
from tests.rooms.builders import fence, robot
from tests.tubes.builders import stored


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("rooms"))
        return stored(robot()), stored(fence())


def moved(x, u):
    return x + 0.1 * np.column_stack(
        [x[:, 3] * np.cos(x[:, 2]), x[:, 3] * np.sin(x[:, 2]), u[:, ::-1]]
    )


def test_a_robot_slides_past_a_pillar_and_stops_at_one_that_is_dead_ahead(certificates):
    """The last flies along the seam of its heading."""
    guard, pillar = certificates[0].guard(), np.array([[0.0, 0, 1, 0]])
    x = np.array([[-5, 0.6, 0, 1], [-5, 0, 0, 1], [5, 0, np.pi, 1]])
    for _ in range(120):
        wanted = np.column_stack([1.5 - x[:, 3], [-x[0, 2], 0, 0]]).clip(-1, 1)
        x = moved(x, guard.filter(x, wanted, obstacles=pillar))
        assert (np.hypot(x[:, 0], x[:, 1]) > 1.25).all() and (x[:, 0] < 8).all()
    assert x[0, 0] > 3 and np.abs(x[1:, 0]) == pytest.approx(1.25, abs=0.08)


def test_a_person_meets_the_robot_only_at_rest(certificates):
    guard, x, person, met = certificates[0].guard(), np.array([[-5, 0, 0, 1.5]]), 3.0, 0
    for _ in range(60):
        x = moved(x, guard.filter(x, [1.0, 0], obstacles=[[person, 0, 0.25, 1]]))
        person = max(person - 0.1, x[0, 0])
        met += (is_touching := person - x[0, 0] <= 0.5)
        assert not is_touching or abs(x[0, 3]) <= 0.02
    assert met and x[0, 0] > -3


def test_an_obstacle_that_appears_too_close_is_outside_and_gets_the_brake(certificates):
    certificate, x = certificates[0], np.array([[0, 0, 0, 1.5]])
    guard, wanted = certificate.guard(), np.zeros(2)
    assert guard.filter_with_status(x, wanted, obstacles=[])[1] == FilterStatus.UNCHANGED
    u, status = guard.filter_with_status(
        x := moved(x, wanted[None]), wanted, obstacles=[[1, 0, 0.2, 0]]
    )
    assert status == FilterStatus.OUTSIDE and u.tolist() == certificate.control(x).tolist() == [
        [-1, 0]
    ]
    each = [[[1, 0, 0.2, 0]], [[2, 0, 0.2, 0]]]
    assert certificate.contains(x, obstacles=each).tolist() == [False, True]


@pytest.mark.parametrize("output", [None, np.dtype("float32")])
def test_a_steady_wind_never_pushes_the_cart_through_its_wall_nor_pins_it_there(
    certificates, output
):
    guard = Guard(
        certificates[1]._filter if output is None else Filter(certificates[1]._set, output)
    )
    x, walls, wanted = np.zeros((2, 1)), np.array([1.0, 2.0]), np.array([[1], [np.nan]])
    for _ in range(200):
        x = x + 0.1 * (guard.filter(x, wanted, live={"wall": walls}) + 0.2)
        assert (x[:, 0] < walls).all()
    assert x[0] > 0.8 and abs(x[1]) < 0.1  # with no wish, it keeps its anchor
    for _ in range(5):
        u, status = guard.filter_with_status(x, [-1.0], live={"wall": walls})
        x = x + 0.1 * (u + 0.2)
    assert (status == FilterStatus.UNCHANGED).all()


def test_no_memory_outlives_its_live_values(certificates):
    guard, x = certificates[1].guard(), np.array([[2.0]])
    x = x + 0.1 * guard.filter(x, [np.nan], live={"wall": 3})
    assert guard.filter_with_status(x, [0.0], live={"wall": 2.01})[1] == FilterStatus.OUTSIDE


def test_without_a_memory_an_anchor_is_found_near_the_wall(certificates):
    x, live = np.array([[2.96], [2.995]]), {"wall": 3}
    assert certificates[1].contains(x, live=live).tolist() == [True, False]
    u, status = certificates[1].filter_with_status(x, [np.nan], live=live)
    assert status.tolist() == [FilterStatus.FALLBACK, FilterStatus.OUTSIDE] and u[0] < -0.2


@pytest.mark.parametrize(
    ("which", "keywords", "message"),
    [
        (1, {}, "'wall' has no value"),
        (1, {"live": {"wall": 4.1}}, "only from 1 to 4"),
        (1, {"live": {"wall": np.nan}}, "is nan"),
        (1, {"live": {"wall": 2, "wal": 2}}, "no live parameter"),
        (1, {"live": {"wall": "far"}}, "not an array of numbers"),
        (1, {"live": {"wall": 2}, "obstacles": [[0, 0, 1, 0]]}, "would not be avoided"),
        (0, {}, "they are missing"),
        (0, {"obstacles": [[9, 9, 1, 0]] * 13}, "there are 13, but the problem allows 12"),
        (0, {"obstacles": [[9, 9, 1]]}, r"shape is \(1, 3\)"),
        (0, {"obstacles": [[9, 9, 1, 0], [np.nan, 9, 1, 0]]}, "row 1"),
        (0, {"obstacles": [[9, 9, -1, 0]]}, "not negative"),
    ],
)
def test_a_bad_world_is_named(certificates, which, keywords, message):
    certificate = certificates[which]
    x, u = (
        np.zeros(len(box))
        for box in (certificate.problem.model.states, certificate.problem.model.inputs)
    )
    for call in (
        lambda: certificate.contains(x, **keywords),
        lambda: certificate.filter(x, u, **keywords),
    ):
        with pytest.raises(cegis.InputError, match=message):
            call()


def test_without_harmless_what_moves_is_refused():
    certificate = stored(robot(obstacles={"position": ["x", "y"], "most": 1}))
    with pytest.raises(cegis.InputError, match="add `harmless`"):
        certificate.contains(np.zeros(4), obstacles=[[5, 5, 1, 0.1]])


def test_within_a_trace_a_bad_world_is_a_status(certificates):
    def call(wall):
        live = {"live": {"wall": wall}}
        status = certificates[1].filter_with_status(jnp.zeros(1), jnp.ones(1), **live)[1]
        return status, certificates[1].contains(jnp.zeros(1), **live)

    status, inside = jax.jit(jax.vmap(call))(jnp.array([2, 4.5, np.nan]))
    assert status.tolist() == [0, 5, 5] and inside.tolist() == [True, False, False]
