"""Tubes hold every trajectory, and prove no state that can be lost."""

from dataclasses import replace

import numpy as np
import pytest

import cegis
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.arithmetic.network import Network
from cegis.candidate.backup import Backup, Gate
from cegis.candidate.claims import Claim
from cegis.prover.recovery import SafeComesHome, gate_is_shut
from cegis.prover.search import Searches
from cegis.system.hulls import safe_hull
from cegis.tubes.batches import NEVER, arrivals
from cegis.tubes.tube import Recovery, Tubes
from tests.support import DATA
from tests.tubes.builders import on_a_line
from workers.threads import ThreadPool

GUST = {"step": "1.25 * x + u + w", "disturbances": {"w": [0.2, 0.25]}}
FLOW = {"dynamics": {"dt": 0.5, "integrator": "exact", "derivative": {"x": "u"}}}
# The changes, a state that comes home, and one beside it that may not.
EDGES = {
    "the input's limit": ({}, 3.99, 4.0),
    "a disturbance": (GUST, 2.9, 3.0),
    "the input's rounding": ({"rounding": 0.25}, 2.0, 3.0),
    "a sensor": (
        {
            "step": "x + u",
            "measurement_error": {"x": 0.4},
            "horizon": 4,
            "unsafe": "abs(x - 0.39) <= 1e-3",
        },
        4.45,
        4.2,
    ),
    "the horizon": ({"step": "x + u", "horizon": 4}, 4.49, 4.51),
    "a thin obstacle": ({"step": "x + u", "unsafe": "abs(x - 2) <= 1e-9"}, 3.01, 3.0),
    "an unsafe start": ({"step": "x + u", "unsafe": "abs(x - 2) <= 1e-9"}, 2.01, 2.0),
    "the box": (
        {"step": "u if x > 7 else 3 * x if x > 2 else x + u", "unsafe": "x <= -7"},
        2.6,
        2.7,
    ),
    "a wall between samples": (FLOW | {"unsafe": "abs(x - 2.2) <= 0.01"}, 2.1, 2.9),
    "a broken assumption": (
        {"step": "x + u", "assume": "abs(x - 2) >= 0.2", "unsafe": "abs(x - 2) <= 0.1"},
        3.5,
        3.0,
    ),
    "a pole": ({"step": "x + u + 1e-9 / (x - 2)"}, 3.5, 3.0),
    "a wrap": (
        {
            "step": "x + 1 if abs(x) > 1 else x + u",
            "periodic": ["x"],
            "unsafe": "abs(x + 6) <= 0.1",
        },
        7.5,
        7.0,
    ),
}


def recovery_of(certificate, backup=None):
    return Recovery(
        certificate.problem.model, certificate.candidate, 0.0, backup or certificate.backup
    )


@pytest.mark.parametrize("name", EDGES)
def test_each_side_of_an_edge(name):
    changes, *states = EDGES[name]
    x = np.array([states])
    assert (arrivals(recovery_of(on_a_line(**changes)), x, x) != NEVER).tolist() == [True, False]


@pytest.mark.parametrize(
    "name", ["certificates/pendulum_gusts", "certificates/shared_supply", "released/exact_format_3"]
)
def test_a_tube_holds_hostile_trajectories(name):
    """Along each of many directions, no trajectory reaches further than the zonotope does."""
    certificate, rng = cegis.Certificate.load(DATA / f"{name}.json"), np.random.default_rng(0)
    model, centre = (
        certificate.problem.model,
        certificate.problem.model.states.middle[:, None] + 0.1,
    )
    tubes = Tubes(recovery_of(certificate, Backup.plain(model, 0)), Intervals(np, DOUBLE), True)
    z, x = (
        tubes.start(Interval(centre - 0.02, centre + 0.02)),
        centre + rng.choice([-0.02, 0.02], (2, 2000)),
    )
    directions, reached = rng.normal(size=(50, 2)) / model.states.half, []
    for _ in range(30):
        noise = np.where(
            rng.random((len(model.noise), 2000)) < np.linspace(0, 1, 2000),
            *model.noise.inner[..., None],
        )
        z, x = (
            tubes.advance(z)[0],
            certificate.candidate.successor(np, model, np.vstack([x, noise])),
        )
        support = np.abs(directions @ z.generators[..., 0]).sum(1)
        reached.append((directions @ (x - z.centre)).max(1) / support)
    assert 0.8 < np.max(reached) <= 1


def test_boxed_generators_are_not_lost():
    """Each of 60 steps adds a disturbance of its own, which is more than a zonotope keeps apart."""
    certificate = on_a_line("x + 0 * u + w", disturbances={"w": [-0.1, 0.1]})
    tubes = Tubes(recovery_of(certificate), Intervals(np, DOUBLE))
    z = tubes.start(Interval(np.zeros((1, 1)), np.zeros((1, 1))))
    for _ in range(60):
        z = tubes.advance(z)[0]
    assert 6 <= tubes.hull(z).high[0, 0] < 6.001


@pytest.mark.parametrize(
    ("changes", "holds"),
    [
        ({"safe": "abs(x) <= 3.5"}, True),
        ({"safe": "abs(x) <= 4.01"}, False),
        ({"safe": "abs(x) <= 3 or abs(x - 5) <= 1e-3"}, False),
        ({"safe": "abs(x) <= 3", "assume": "abs(x - 2.3137) >= 1e-9"}, False),
    ],
)
def test_the_safe_set_by_tubes_on_any_number_of_workers(changes, holds):
    certificate, found = on_a_line(**changes), []
    model = certificate.problem.model
    test = SafeComesHome(
        model, certificate.candidate, Claim(0.0, 1.0), safe_hull(model), certificate.backup
    )
    for workers in (1, 3):
        with ThreadPool(workers) as pool:
            frontier = Searches(pool).run("tubes", test, 600)
        found.append((frontier.proven, frontier.tally["examined"]))
    assert found[0] == found[1] and found[0][0] == holds


@pytest.mark.parametrize(("start", "is_shut"), [(0.441, True), (0.439, False)])
def test_the_gate_is_shut_wherever_home_may_be_seen(start, is_shut):
    """A state of 0.5 may be read as 0.6, where h is 0.44."""
    certificate = on_a_line(measurement_error={"x": 0.1})
    model, home = certificate.problem.model, certificate.candidate
    backup = certificate.backup.with_network(
        model, home, Gate(start, 1.0), Network.affine(np.ones((1, 1)), np.ones(1))
    )
    assert gate_is_shut(model, home, 0.0, backup) == is_shut
    gated = replace(certificate, backup=backup)
    assert (gated.control([0.6]) == certificate.control([0.6])) == is_shut
