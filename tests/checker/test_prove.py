import pickle
import time
from concurrent.futures import Future

import pytest

from cegis.checker import broken_claims, prove, search

from .builders import line, network, plane, vanderpol


def steered(step, limit, q=1.0):
    controller = network("tanh", ([[1.0]], [0.0])) | {"Q": [[q]]}
    return line(step, inputs={"u": [f"-{limit}", limit]}, controller=controller)


def supplied(*constraints, q=((1.0, 0.25), (0.0, 1.0))):
    return plane(
        "1.3 * x + a",
        "1.3 * y + b",
        inputs={"a": [-1, 1], "b": [-1, 1]},
        input_constraints=constraints,
        controller=network("relu", ([[1.0, 0.0], [0.0, 1.0]], [0.0, 0.0])) | {"Q": q},
    )


def renamed(name):
    states, dynamics = {name: ["-pi", "pi"]}, {"next": {name: f"{name} * on"}}
    sets = {"safe": f"abs({name}) < 0.5", "unsafe": f"{name} > 2"}
    return line(states=states, dynamics=dynamics, parameters={"n": 2, "on": "1 / n"}, **sets)


TRUE = {
    "plain": line(),
    "negative level": line(level=-0.25, alpha_bar=0.5),
    "keyword": renamed("lambda"),
    "greek": renamed("θ"),
    "single layer": line("x / 2 - 0.5") | {"barrier": network("tanh", ([[1.0]], [-1.0]))},
    "saturated input": steered("1.2 * x + u", "pi / 10"),
    "polytope": supplied("-0.6 <= a + b <= 0.6", "-0.6 <= a - b <= 0.6"),
    "negated constraints": supplied("not (a + b > 0.6 or a + b < -0.6)", "a - b <= 0.6 * a**0"),
    "disturbance": line("x / 2 + w * v", disturbances={"w": [-0.49, 0.49], "v": [1, 1]}),
    "norm": plane(x="sqrt(x**2 + y**2) / 4", safe="sqrt(x**2 + y**2) <= 0.7"),
    "undefined outside S": line("sqrt(1.1 - x**2) / 2"),
    "clipped to the box": line("clip(2 * x, -0.7, 0.7)", states={"x": [-0.7, 0.7]}),
    "harmless spike": line("x / 2 + 0.1 * exp(-((x - 0.3) / 1e-9)**2)"),
    "thin margin": plane(unsafe="x + y >= 1 + 1e-7"),
}
TRUE["single layer"]["problem"]["unsafe"] = "x >= 1.5"

FALSE = {
    "spike": (line("x / 2 + exp(-((x - 0.3) / 1e-9)**2)"), "decay"),
    "spike in the plane": (plane("x / 2 + exp(-((x - 0.3)**2 + (y - 0.1)**2) / 1e-18)"), "decay"),
    "tent": (line("x / 2 + max(0, 1 - 1e9 * abs(x - 0.3))"), "decay"),
    "tiny obstacle": (plane(unsafe="(x - 0.3)**2 + (y + 0.2)**2 <= 1e-18"), "unsafe"),
    "tiny far safe piece": (line(safe="abs(x) <= 0.5 or abs(x - 1.3) < 1e-9"), "safe"),
    "obstacle touches S": (line(unsafe="x >= 1"), "unsafe"),
    "leaves the top": (line("x / 2 + 0.351", states={"x": [-0.7, 0.7]}), "box"),
    "leaves the bottom": (line("x / 2 - 0.351", states={"x": [-0.7, 0.7]}), "box"),
    "undefined": (line("x / 2 + 0 * sqrt(abs(x - 0.3) - 1e-9)"), "box"),
    "removable pole": (line("x / 2 + 0 / (x - 0.25)"), "box"),
    "too fast": (line("x / 4 + 0.6", alpha_bar=0.5), "decay"),
    "leaves a negative level": (line("0.8", level=-0.25), "decay"),
    "level too low": (line(level=-0.51), "safe"),
    "weak input": (steered("1.2 * x + u", "0.19"), "decay"),
    "heavy Q": (steered("1.2 * x + u", "1", q=6.0), "decay"),
    "small polytope": (supplied("-0.29 <= a + b <= 0.29"), "decay"),
    "negated constraint": (supplied("not a + b < -0.29"), "decay"),
    "disturbance": (line("x / 2 + w", disturbances={"w": [-0.1, 0.501]}), "decay"),
    "spike in the disturbance": (
        line("x / 2 + exp(-((w - 0.3) / 1e-9)**2)", disturbances={"w": [-1, 1]}),
        "decay",
    ),
}


@pytest.mark.parametrize("name", TRUE)
def test_true_claims_are_certified(name):
    assert prove(TRUE[name]).verdict == "certified"


@pytest.mark.parametrize("name", FALSE)
def test_false_claims_are_refuted(name):
    document, claim = FALSE[name]
    finding = prove(document)
    assert finding.verdict == "refuted"
    (point,) = [point for point in finding.counterexamples if point["claim"] == claim]
    assert claim in broken_claims(document, point["state"], point.get("disturbance", ()))


@pytest.mark.parametrize(
    "document",
    [
        line("x / 2 + 0 / (x - 0.3)"),  # The pole is not a double.
        line(unsafe="0.3 <= x <= 0.3"),
        line(unsafe="sqrt(x) > 5"),
        line(safe="abs(x) < 0.5 or log(x) > 5"),
        line("tanh(exp(exp(100 + x))) + 1e-9"),
        plane("y * (sin(x)**2 + cos(x)**2)", "x"),  # True, but with no margin.
    ],
)
def test_undecidable_claims_end_by_themselves(document, monkeypatch):
    monkeypatch.setattr(search, "CELLS_AFTER_GIVING_UP", 200)
    finding = prove(document)
    assert finding.verdict == "inconclusive" and "neither proven nor refuted" in finding.reason


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (line(level=0.1), "level"),
        (line(alpha_bar=1.1), "alpha_bar"),
        (line(alpha_bar=-0.1), "alpha_bar"),
        (line(states={"x": [2, -2]}), "lower limit"),
        (line(disturbances={"w": ["exp(-3000)", "exp(-4000)"]}), "lower limit"),
        (line(level=float("-inf")), "finite"),
        (line(disturbance={"w": [0, 9]}), "unknown key"),
        (line(dynamics={"next": {"x": "x / 2", "x ": "9 * x"}}), "one equation"),
        (line(dynamics={"dt": 1, "derivative": {"x": "-x", "y": "x"}}), "one equation"),
        (line(input_constraints=["1 <= 0"]), "no inputs"),
        (line(parameters={"x": 0}), "two meanings"),
        (line(unsafe="w > 2", disturbances={"w": [0, 1]}), "states only"),
        (steered("x / 2", "1", q=0.0), "positive definite"),
        (supplied(q=[[1.0, 4.0], [0.0, 1.0]]), "positive definite"),
        (supplied("a + b >= 3"), "no input"),
        (supplied("a * b <= 1"), "not linear"),
        (supplied("exp(a) <= x"), "not linear"),
        (supplied("pi * a <= 1"), "rational"),
        (supplied("a < 1"), "strict"),
        (supplied("not a <= 1"), "strict"),
        (supplied("not -1 < a < 0"), "inequality"),
        (line(parameters={"2": 0}), "not a name"),
        (line() | {"barrier": network("tanh", ([[1.0]], [float("-inf")]))}, "finite"),
        (supplied("a <= 0 or b <= 0"), "inequality"),
    ],
)
def test_invalid_claims_are_refused(document, cause):
    finding = prove(document)
    assert finding.verdict == "inconclusive" and cause in finding.reason


class CopyingPool:
    """Passes everything through pickle, as another process would."""

    def __init__(self, alter=lambda report: report):
        self.alter = alter

    def capacity(self):
        return 3

    def submit(self, *task):
        function, shared, payload = pickle.loads(pickle.dumps(task))
        future = Future()
        future.set_result(self.alter(pickle.loads(pickle.dumps(function(shared, payload)))))
        return future


@pytest.fixture
def _short_tasks(monkeypatch):
    monkeypatch.setattr("cegis.checker.batch.search.BATCHES_PER_TASK", 4)


@pytest.mark.usefixtures("_short_tasks")
def test_learnt_certificate_is_certified_alike_with_and_without_a_pool():
    shares = []
    finding = prove(vanderpol(), progress=lambda share, cells: shares.append(share))
    assert finding.verdict == "certified" and finding.cells < 1500
    assert shares == sorted(shares) and shares[0] < shares[-1] == 1
    assert prove(vanderpol(), CopyingPool()) == finding


@pytest.mark.usefixtures("_short_tasks")
def test_lost_cells_prevent_a_proof():
    def lose_one(report):
        del report.unfinished[:1]
        return report

    assert prove(vanderpol(), CopyingPool(lose_one)).verdict == "inconclusive"


def test_tampering_is_refuted():
    weights, control, level, problem = (vanderpol() for _ in range(4))
    weights["barrier"]["layers"][-1]["bias"][0] += 0.5
    control["controller"]["layers"][-1]["bias"][0] += 50
    level["claim"]["level"] = -0.5
    problem["problem"]["dynamics"]["dt"] = 0.5
    for document in (weights, control, level, problem, vanderpol("tests/data/needle.yaml")):
        assert prove(document | {"verdict": "certified"}).verdict == "refuted"


@pytest.mark.usefixtures("_short_tasks")
def test_limits_stop_the_search(monkeypatch):
    class SilentPool(CopyingPool):
        def submit(self, *task):
            self.future = Future()
            return self.future

    start, silent = time.monotonic(), SilentPool()
    for pool in (None, silent):
        finding = prove(vanderpol(), pool, time_limit=0.01)
        assert finding.verdict == "inconclusive" and "time ran out" in finding.reason
    assert time.monotonic() - start < 5 and silent.future.cancelled()
    monkeypatch.setattr(search, "MOST_CELLS_IN_BATCHES", 100)
    assert "stopped after" in prove(vanderpol()).reason
