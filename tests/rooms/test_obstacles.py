"""The distance to obstacles against Arb, and what a memory may take for the same obstacles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb

import cegis
from cegis.arithmetic.intervals import DOUBLE, SINGLE, Interval, Intervals
from cegis.runtime.obstacles import Clearance, were_allowed_for
from cegis.runtime.world import World, given
from cegis.support.environment import pinned
from tests.rooms.builders import robot

MODEL = cegis.Problem.from_dict(robot()["problem"]).model


def world(rows, dtype=float):
    return World.of(MODEL, jnp.asarray(given(MODEL, None, rows), dtype))


def exact_gap(x, row, steps):
    distance = sum((arb(a) - arb(b)) ** 2 for a, b in zip(x[:2], row[:2], strict=True)).sqrt()
    return distance - arb(row[2]) - arb(0.25) - arb(row[3]) * steps / 10


@pytest.mark.parametrize(("dtype", "precision"), [(np.float64, DOUBLE), (np.float32, SINGLE)])
def test_no_ball_is_missed_however_near_it_grazes(dtype, precision):
    """The one that grazes is nearest to the call's state, or further off than eleven others."""

    @jax.jit
    def excess(start, x, rows, steps):
        clearance = Clearance(MODEL, Intervals(jnp, precision), rows, start)
        return clearance(Interval(x[:, None], x[:, None]), steps)[0]

    rng, passed = np.random.default_rng(0), 0
    with pinned():
        for trial in range(300):
            x = np.array([*rng.uniform(4, 8, 2), 0, 1], dtype).astype(float)
            start, steps = x * [trial % 2, trial % 2, 1, 1], trial % 7
            angle, radius, speed = rng.uniform(0, 7), rng.random(), rng.random() * (trial % 3 == 0)
            gap = rng.choice([-1, 1]) * 10 ** rng.uniform(-17, -1)
            away = (radius + 0.25 + speed * steps / 10 + gap) * np.array(
                [np.cos(angle), np.sin(angle)]
            )
            rows = [[*rng.uniform(-2, -1, 2), 0.1, 0] for _ in range(11)]
            rows.insert(trial % 12, row := [*(x[:2] + away), radius, speed])
            found = excess(start.astype(dtype), x.astype(dtype), world(rows, dtype), steps)
            assert found >= 0 or exact_gap(x, row, steps) > 0
            assert found < 0 or gap < 2e-3
            passed += found < 0
    assert passed > 15


@pytest.mark.parametrize(
    ("speed", "row", "is_clear"),
    [(0.01, [0, 0, 1, 1], True), (0.03, [0, 0, 1, 1], False), (0.01, [0, 0, 1, 0], False)],
)
def test_only_what_moves_is_excused_and_only_where_harmless_holds(speed, row, is_clear):
    with pinned():
        x = jnp.array([0.0, 0, 0, speed])
        clearance = Clearance(MODEL, Intervals(jnp, DOUBLE), world([row]), x)
        assert (clearance(Interval(x[:, None], x[:, None]), 1)[0] < 0) == is_clear


PILLAR, PERSON = [1.0, 1, 0.5, 0], [5.0, 5, 0.3, 1]


@pytest.mark.parametrize(
    ("rows", "is_allowed"),
    [
        ([PERSON, PILLAR], True),
        ([], True),
        ([PILLAR, [5.06, 5.08, 0.3, 1]], True),
        ([PILLAR, [5.06, 5.081, 0.3, 1]], False),
        ([[1, 1, 0.4, 0]], True),
        ([[1, 1.001, 0.5, 0]], False),
        ([[5, 5, 0.3, 1.01]], False),
        ([[5, 5, 0.3, 0]], False),
        ([PILLAR, PERSON, [0, 0, 0, 0]], False),
    ],
)
def test_a_tube_is_remembered_only_for_obstacles_that_it_allowed_for(rows, is_allowed):
    with pinned():
        found = were_allowed_for(MODEL, DOUBLE.unit, world([PILLAR, PERSON]), world(rows))
    assert found == is_allowed
