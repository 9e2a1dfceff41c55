"""`integrator: exact` with assumptions, seams and time limits."""

import math
import random
import threading
import time

import pytest
from flint import arb, ctx, fmpq

from cegis.checker import broken_claims, escape, prove, search
from cegis.checker.budget import precision
from cegis.checker.certificate import Certificate
from cegis.checker.intervals import Interval, exactly
from cegis.checker.periods import repeats
from cegis.checker.system import System

from .builders import line, network, plane

BARRIERS = {
    "network": line()["barrier"],
    "quadratic": {"kind": "quadratic", "centre": [0.0], "matrix": [[1.0]]},
    "planes": {"kind": "planes", "normals": [[1.0], [-1.0]], "offsets": [1.0, 1.0]},
}


@pytest.fixture(autouse=True)
def _give_up_soon(monkeypatch):
    monkeypatch.setattr(search, "CELLS_AFTER_GIVING_UP", 5)


def exact(dt, **rates):
    return {"dt": dt, "derivative": rates, "integrator": "exact"}


def through_a_gap(assume="x <= 0.92 or x >= 0.98"):
    """From 1 the solution passes 0.95, where `assume` is false, and ends at 0.905."""
    sets = {"safe": "0.985 <= x <= 0.995", "unsafe": "0.945 <= x <= 0.955", "assume": assume}
    return line(dynamics=exact(0.1, x="-x"), **sets)


def without_counterexamples(monkeypatch):
    """So that a point which is tried early cannot hide a false bound."""
    monkeypatch.setattr("cegis.checker.steering.broken_at", lambda *_: [])
    monkeypatch.setattr(search, "MOST_CELLS", 100)


@pytest.mark.parametrize("kind", BARRIERS)
def test_an_assumption_that_fails_only_between_samples_excuses_nothing(kind, monkeypatch):
    document = through_a_gap() | {"barrier": BARRIERS[kind]}
    finding = prove(document)
    assert (finding.verdict, finding.counterexamples[0]["claim"]) == ("refuted", "between")
    without_counterexamples(monkeypatch)
    assert prove(document, arb_only=True).verdict == "inconclusive"


def test_such_a_counterexample_is_confirmed_unless_the_step_ends_unassumed():
    assert broken_claims(through_a_gap(), [1.0]) == ["between"]
    assert Certificate(through_a_gap()).system.is_in("between", [exactly(1.0)]) is not False
    example = escape(through_a_gap(), [0.99], [[]])
    assert example["claim"] == "between" and 0.945 <= 0.99 * math.exp(-example["time"]) <= 0.955
    assert broken_claims(through_a_gap("x >= 0.98"), [1.0]) == []


@pytest.mark.parametrize("kind", BARRIERS)
def test_a_step_that_ends_unassumed_is_excused(kind):
    document = through_a_gap("x >= 0.98") | {"barrier": BARRIERS[kind]}
    assert prove(document).verdict == "certified"


def road(rate, **changes):
    """S reaches both ends of y, beyond which `assume` is false."""
    sets = {"safe": "abs(x) <= 0.5", "unsafe": "abs(x) >= 1.5", "assume": "0 <= y <= 1"}
    states, dynamics = {"x": [-2, 2], "y": [0, 1]}, exact(0.25, x="-x", y=rate)
    folds = ([[1.0, 0.0], [-1.0, 0.0]], [0.0, 0.0]), ([[1.0, 1.0]], [-1.0])
    document = plane(states=states, dynamics=dynamics, **sets, **changes)
    return document | {"barrier": network("relu", *folds)}


def test_a_solution_may_leave_by_an_assumed_face_only_if_it_cannot_return():
    assert prove(road("1 + w", disturbances={"w": [-0.5, 0.5]})).verdict == "certified"
    # With a mean of 1 it ends beyond the face. With a mean of 0.1 it may leave and return.
    system = Certificate(road("w", disturbances={"w": [-1, 1]})).system
    assert system.is_in("between", list(map(exactly, (0.0, 0.99, 1.0)))) is False
    assert system.is_in("between", list(map(exactly, (0.0, 0.97, 0.1)))) is not False


def test_a_solution_that_leaves_the_box_and_returns_breaks_between():
    document = road("x")
    document["problem"]["dynamics"] = exact(0.25, x="-4", y="x")
    assert "between" in broken_claims(document, [0.375, 0.9921875])  # y peaks at 1.0098


def circle(rate, ends=("-pi", "pi"), sign=1.0, unsafe="cos(x) >= 0", **changes):
    """S is where sign * cos(x - the middle of the range) <= -0.5."""
    sets = {"states": {"x": list(ends)}, "periodic": ["x"], "safe": "1 < 0", "unsafe": unsafe}
    document = line(dynamics=exact(0.1, x=rate), **sets | changes)
    return document | {"barrier": network("tanh", ([[sign, 0.0]], [0.5]))}


@pytest.mark.parametrize("arb_only", [False, True])
@pytest.mark.parametrize(
    "document",
    [
        circle("sin(x)"),
        circle("sin(x)", ("0", "2 * pi"), -1.0),
        circle("sin(x) + 0.3", unsafe="abs(x) <= 1"),
        circle("0.3 - sin(x)", ("0", "2 * pi"), unsafe="2 <= x <= 4"),
        circle("50 * sin(x * pi / 180)", (-180, 180), unsafe="abs(x) <= 45"),
        circle("-x", sign=-1.0, unsafe="abs(x) >= 2"),  # It does not repeat, far from the set.
    ],
)
def test_sets_on_a_circle_are_proven(document, arb_only):
    assert prove(document, arb_only=arb_only).verdict == "certified"


@pytest.mark.parametrize(
    ("rate", "start", "unsafe"),
    [
        ("1", 3.1, "-3.12 <= x <= -3.11"),
        ("-1", -3.1, "3.11 <= x <= 3.12"),
        ("1", 3.0, "3.05 <= x <= 3.06"),
        ("200", 3.1, "-0.01 <= x <= 0.01"),
    ],
)
def test_an_unsafe_set_is_met_on_either_side_of_the_seam(rate, start, unsafe):
    system = System(circle(rate, unsafe=unsafe)["problem"])
    assert system.is_in("between", [exactly(start)]) is not False


def test_an_unsafe_set_is_met_after_several_turns():
    """The pieces of the last half of the step are all more than a turn beyond the seam."""
    system = System(circle("200", unsafe="-3 <= x <= 3")["problem"])
    system.exact.tube = system.exact.tube[-1:]
    condition = system.exact.violation(system.sets["unsafe"], system.sets["assume"])
    system.sets["last"] = condition
    system.set_nodes["last"] = system.graph.needed_by(condition.nodes())
    assert system.is_in("last", [exactly(0.0)]) is not False


def test_a_derivative_that_does_not_repeat_is_not_followed_across_the_seam():
    """Within the box it differs from a periodic one by less than 1e-7."""
    finding = prove(circle("sin(x) + 0.3 + exp(20 * (x - 4))"), arb_only=True)
    assert finding.verdict == "inconclusive" and "not shown to repeat with x" in finding.reason


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y * sin(2 * x - y) + exp(cos(x))", True),
        ("tan(x / 2) + (x + y) - x", True),
        ("y", True),
        ("x", False),
        ("sin(x / 2)", False),
        ("tan(x / 4)", False),
        ("sin(x * y)", False),
        ("sin(x * x)", False),
        ("sin(x) + 1e-30 * x", False),
        ("sin(1.00000000000000000001 * x)", False),
        ("sin(pi * x)", False),
        ("abs(x)", False),
    ],
)
def test_repetition_is_shown_only_where_arb_finds_no_difference(text, expected):
    system = System(plane(text)["problem"])
    graph, node, rng = system.graph, system.next_state[0], random.Random(0)
    assert repeats(graph, [node], 0, graph.pi(2)) is expected
    with ctx.workprec(256):
        turn, agree = (2 * arb.pi()).mid().fmpq(), []
        for _ in range(10):
            x, y = (fmpq(rng.randint(-999, 999), 500) for _ in range(2))
            a, b = (system.step([Interval(t, t), Interval(y, y)])[0].ball() for t in (x, x + turn))
            agree.append(abs(a - b) < 1e-60)
    assert all(agree) is expected


def test_the_bounds_on_a_flow_obey_the_time_limit():
    names = [f"x{i}" for i in range(12)]
    rates = {a: " + ".join(f"sin({i + 2} * {a} * {b})" for i, b in enumerate(names)) for a in names}
    sets = {"safe": "x0 > 9", "unsafe": "x0 > 9"}
    document = line(states=dict.fromkeys(names, [-2, 2]), dynamics=exact(0.05, **rates), **sets)  # noqa: RUF024
    document["barrier"] = network("tanh", ([[1.0] * 12], [0.0]))
    start = time.monotonic()
    assert "time ran out" in prove(document, time_limit=0.2).reason
    assert time.monotonic() - start < 3


def test_threads_leave_the_precision_as_it_was():
    """Without turns, the second would enter within the first, leave last, and restore 100."""
    before, entered, left = ctx.prec, threading.Event(), threading.Event()

    def second():
        with precision(200):
            entered.set()
            left.wait(5)

    with precision(100):
        (thread := threading.Thread(target=second)).start()
        entered.wait(0.1)
    left.set()
    thread.join()
    assert ctx.prec == before
