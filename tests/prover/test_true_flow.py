"""`integrator: exact` and `measurement_error`: enclosures against true solutions, and both
provers on each side of thresholds that are known in closed form."""

import json
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from flint import arb, fmpq

import cegis
from cegis import checker
from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.intervals import DOUBLE, Intervals
from cegis.checker.expressions import Parser
from cegis.checker.flow import Flow
from cegis.checker.graph import Graph
from cegis.checker.intervals import Interval
from cegis.system.between import enclosed_harm, simulated_harm
from cegis.system.flow import Flow as FirstFlow
from tests.checker.builders import line, network, plane
from tests.prover.test_edges import verdicts
from tests.runtime.test_export import assert_c_agrees
from tests.support import QUICK, ROOT

# The derivative of x in [-2, 2] with w in [-1, 1], and dt.
FLOWS = {
    "-3 * x": (lambda x, w: -3 * x, 0.25),
    "x * x / 4": (lambda x, w: x * x / 4, 0.25),
    "sin(3 * x)": (lambda x, w: np.sin(3 * x), 0.25),
    "-abs(x) + 1": (lambda x, w: -abs(x) + 1, 0.125),
    "-tanh(20 * x) / 4": (lambda x, w: -np.tanh(20 * x) / 4, 0.0625),
    "-softplus(4 * x)": (lambda x, w: -np.logaddexp(0, 4 * x), 0.0625),
    "-x + w": (lambda x, w: -x + w, 0.125),
    "cos(x) * w - w * w": (lambda x, w: np.cos(x) * w - w * w, 0.0625),
}
FINE = 512


def runge_kutta(rate, x, w, dt):
    a = rate(x, w)
    b = rate(x + dt / 2 * a, w)
    c = rate(x + dt / 2 * b, w)
    return x + dt / 6 * (a + 2 * b + 2 * c + rate(x + dt * c, w))


def solutions(rate, x, gusts, dt):
    path = [x]
    for w in gusts:
        path.append(runge_kutta(rate, path[-1], w, dt / len(gusts)))
    return np.array(path)


def switching(count):
    """Held, or from one end to the other at some moment."""
    rng = np.random.default_rng(0)
    moments = np.where(rng.random(count) < 0.2, 0, rng.integers(FINE, size=count))
    return np.where(np.arange(FINE)[:, None] < moments, 1.0, -1.0) * rng.choice([-1, 1], count)


def flowing(derivative, dt=1, **changes):
    dynamics = {"dt": dt, "derivative": {"x": derivative}, "integrator": "exact"}
    return line(dynamics=dynamics, **changes)


def first_bounds(text, dt):
    problem = flowing(text, dt, disturbances={"w": [-1, 1]})["problem"]
    count, local, drift, sag, _ = cegis.Problem.from_dict(problem).model.dynamics.enclosure
    return count, local[0], drift[0], sag[0]


def second_bounds(text, dt):
    graph = Graph(2)
    flow = Flow(graph, {0: Parser(graph, {"x": 0, "w": 1}, text).expression()}, [1])
    count, errors = flow.everywhere([Interval(fmpq(-end), fmpq(end)) for end in (2, 1)], arb(dt))
    local, drift, bend, wander = (float(row[0].upper()) for row in errors)
    return count, local, drift, bend / count**2 + wander


@pytest.mark.parametrize("bounds", [first_bounds, second_bounds], ids=["first", "second"])
@pytest.mark.parametrize("text", FLOWS)
def test_each_bound_holds_for_true_solutions(text, bounds):
    (rate, dt), x, gusts = FLOWS[text], np.linspace(-2, 2, 801), switching(801)
    count, local, drift, sag = bounds(text, dt)
    mean = np.broadcast_to(gusts.mean(0), gusts.shape)
    true, held = solutions(rate, x, gusts, dt), solutions(rate, x, mean, dt)
    assert np.abs(true[-1] - held[-1]).max() <= drift + 1e-12
    span = FINE // count
    for start in range(0, FINE, span):
        a, b = held[start], held[start + span]
        assert np.abs(runge_kutta(rate, a, mean[0], dt / count) - b).max() <= local + 1e-12
        chord = np.linspace(a, b, span + 1)
        assert np.abs(true[start : start + span + 1] - chord).max() <= sag + 1e-12


@pytest.mark.parametrize("bounds", [first_bounds, second_bounds], ids=["first", "second"])
def test_on_a_gentle_decay_half_of_a_bound_would_not_hold(bounds):
    """In closed form, from x = 2."""
    dt = 1 / 16
    count, local, _, sag = bounds("-x", dt)
    times = np.linspace(0, dt / count, 101)
    path = 2 * np.exp(-times)
    true_local = abs(runge_kutta(lambda x, w: -x, 2.0, 0, times[-1]) - path[-1])
    true_sag = np.abs(path - np.linspace(path[0], path[-1], 101)).max()
    assert true_local <= local < 1.6 * true_local and true_sag <= sag < 1.6 * true_sag


def test_the_second_prover_tries_finer_bounds_before_it_gives_up(monkeypatch):
    """At x = 1 a step has 4e-4 to spare, which is less than the error of one substep."""
    monkeypatch.setattr("cegis.checker.flow.SUBSTEPS", (1,))
    barrier = {"kind": "planes", "normals": [[1.0], [-1.0]], "offsets": [1.0, 1.0]}
    document = flowing("0.999 - x", 0.5) | {"barrier": barrier}
    substeps, everywhere = [], Flow.everywhere

    def counted(*arguments):
        found = everywhere(*arguments)
        substeps.append(found[0])
        return found

    monkeypatch.setattr(Flow, "everywhere", counted)
    assert checker.prove(document).verdict == "certified" and substeps == [1, 2]

    saves, shares = [], []
    store = SimpleNamespace(load=lambda: saves[-1] if saves else None, save=saves.append)

    def interrupt(share, _):
        if share < max(shares, default=0):  # the second try has begun
            raise KeyboardInterrupt
        shares.append(share)

    with pytest.raises(KeyboardInterrupt):
        checker.prove(document, progress=interrupt, store=store)
    resumed = []
    finding = checker.prove(document, progress=lambda share, _: resumed.append(share), store=store)
    assert finding.verdict == "certified" and resumed == sorted(resumed) and resumed[0] > shares[0]


@pytest.mark.parametrize("start, is_too_near", [(1.4999, True), (1.45, False)])
def test_the_falsifier_asks_for_the_room_that_a_proof_needs(start, is_too_near):
    """The solution moves away from the wall at once, but its bound has a sag at the start too."""
    model = cegis.Problem.from_dict(flowing("-x", 0.25)["problem"]).model
    _, path = model.motion(Floats(np), [np.array([start])], [], [])
    assert (
        simulated_harm(np, model, path) < 0 and (enclosed_harm(np, model, path) > 0) == is_too_near
    )


def test_the_step_holds_every_true_solution():
    """In closed form, for a gust that turns from -1 to 1 half-way, and so has a mean of 0."""
    problem = flowing("-x + w", 0.25, disturbances={"w": [-1, 1]})["problem"]
    dynamics, intervals = cegis.Problem.from_dict(problem).model.dynamics, Intervals(np, DOUBLE)
    (after,), _ = dynamics.motion(
        intervals, [iv.Interval(*np.ones((2, 1)))], [iv.Interval(*np.zeros((2, 1)))]
    )
    assert (
        after.low <= math.exp(-0.25) + (1 - math.exp(-0.125)) ** 2 <= after.high < after.low + 0.1
    )


def test_a_solution_that_escapes_in_finite_time_has_no_enclosure():
    document = flowing("x * x", 0.75)
    with pytest.raises(cegis.InputError, match="Shorten dt"):
        cegis.run(cegis.Problem.from_dict(document["problem"]), **QUICK)
    assert "no enclosure" in checker.prove(document).reason


def test_a_box_that_the_solution_leaves_gives_no_bound():
    graph = Graph(1)
    flow = Flow(graph, {0: Parser(graph, {"x": 0}, "x * x").expression()}, [])
    assert not flow.errors([arb(2)], arb(0.75), 1).bend[0].is_finite()
    dynamics = cegis.Problem.from_dict(flowing("x * x", 0.01)["problem"]).model.dynamics
    first = FirstFlow(dynamics.rates, [0], dynamics.dt, np.array([[-2.0], [2.0]]), 0)
    with np.errstate(all="ignore"):
        (around,), _ = first._a_priori(
            [iv.Interval(*np.full((2, 1), 2.0))], iv.Interval(*np.array([[0], [0.75]]))
        )
    assert np.isnan(around.high).all()


def test_a_derivative_that_jumps_is_refused_by_both():
    document = flowing("-sign(x)", 0.1)
    with pytest.raises(cegis.InputError, match="jump"):
        cegis.Problem.from_dict(document["problem"])
    assert checker.prove(document).verdict == "inconclusive"


def spiral(unsafe):
    """A quarter turn in each step, so the corner (1, 0) passes (0.65, 0.65) between samples."""
    rates = {"x": "-0.1 * x - pi / 2 * y", "y": "pi / 2 * x - 0.1 * y"}
    return plane(dynamics={"dt": 1, "derivative": rates, "integrator": "exact"}, unsafe=unsafe)


def sensed(error):
    """The next state is x / 2 - e / 2, so S is kept while e <= 1."""
    controller = {"kind": "linear", "gain": [[-0.5]], "offset": [0.0], "Q": [[1.0]]}
    return line(
        "x + u", inputs={"u": [-2, 2]}, controller=controller, measurement_error={"x": error}
    )


def one_sided(error, side):
    """The input is 0 until the measurement passes 1.2 on one side."""
    controller = network("relu", ([[side]], [-1.2]), ([[-50.0]], [0.0])) | {"Q": [[1.0]]}
    return sensed(error) | {"controller": controller, "problem": sensed(error)["problem"] | HALVING}


HALVING = {"dynamics": {"next": {"x": "x / 2 + u"}}}
PAIRS = {
    "a gust": [flowing("-x + w", 0.125, disturbances={"w": [-w, w]}) for w in (0.8, 1.01)],
    "a wall between samples": [spiral(f"x + y >= {wall}") for wall in (1.8, 1.3)],
    "a sensor": [sensed(0.98), sensed(1.02)],
    "a sensor that reads high": [one_sided(0.19, 1.0), one_sided(0.3, 1.0)],
    "a sensor that reads low": [one_sided(0.19, -1.0), one_sided(0.3, -1.0)],
}


@pytest.mark.parametrize("name", PAIRS)
def test_each_side_of_a_threshold(name):
    true, false = PAIRS[name]
    assert verdicts(true) == ("certified", "certified")
    assert "certified" not in verdicts(false)


def test_an_error_has_either_sign():
    model = cegis.Problem.from_dict(sensed(0.25)["problem"]).model
    (seen,) = model.blurred(
        Intervals(np, DOUBLE), [iv.Interval(*np.ones((2, 1)))], model.error_sizes
    )
    assert [*seen.low, *seen.high] == pytest.approx([0.75, 1.25])


def test_a_thin_wall_is_jumped_only_by_the_discrete_map():
    result = cegis.run(ROOT / "benchmarks/models/thin_wall.yaml", **QUICK)
    assert result.verdict == "refuted"
    assert 0.3 <= result.counterexamples[0]["trajectory"][-1][0] <= 0.35


def stored(document):
    Path("c.json").write_text(json.dumps(document | {"format": 3, "verdict": "certified"}))
    return cegis.Certificate.load("c.json")


def test_the_filter_is_safe_for_every_state_behind_a_measurement():
    certificate, rng = stored(sensed(0.2)), np.random.default_rng(0)
    x, wanted = rng.uniform(-1, 1, (300, 1)), rng.uniform(-2, 2, (300, 1))
    measured = x + rng.choice([-0.2, 0.2], x.shape)
    assert 0.99 < np.abs(x + certificate.filter(measured, wanted)).max() <= 1
    assert assert_c_agrees(certificate, measured, wanted) >= {0, 1}


def test_a_state_that_may_be_outside_the_box_does_not_break_a_certificate():
    document = plane(
        "x / 2 + u / 10",
        "0.2 + 0.6 * sqrt(y)",
        states={"x": [-2, 2], "y": [0, 1]},
        inputs={"u": [-1, 1]},
        measurement_error={"y": 0.01},
        controller={"kind": "linear", "gain": [[0.0, 0.0]], "offset": [0.0], "Q": [[1.0]]},
    )
    assert stored(document).filter_with_status([0, 0.005], [0])[1] == cegis.FilterStatus.FALLBACK
