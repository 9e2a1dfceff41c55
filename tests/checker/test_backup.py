"""Certificates with a backup: true ones are certified, and planted faults never are."""

import json
from pathlib import Path

import pytest

import cegis
from cegis.checker import describe, homing, prove
from cegis.checker.__main__ import main
from cegis.errors import InputError
from tests.support import command
from workers.processes import ProcessPool

from .builders import line, network, plane
from .test_saved_work import Store

DISC = {"kind": "quadratic", "centre": [0.0], "matrix": [[8.0]]}
PLANES = {"kind": "planes", "normals": [[8.0], [-8.0]], "offsets": [1.0, 1.0]}
NET = network("relu", ([[8.0], [-8.0]], [0.0, 0.0]), ([[1.0, 1.0]], [-1.0]))
GAIN = {"kind": "linear", "gain": [[-0.5]], "offset": [0.0], "Q": [[1.0]]}
WIND = {"disturbances": {"w": [-1, 1]}}
BOTH = pytest.mark.parametrize("arb_only", [True, False], ids=["arb", "batches"])
HOMES = pytest.mark.parametrize("home", [DISC, PLANES, NET], ids=["disc", "planes", "net"])


def backed(step="x / 2", horizon=3, home=DISC, backup=None, **problem):
    """Home is [-1/8, 1/8], which halving reaches from the safe [0.8, 0.9] in three steps."""
    document = line(step, **{"safe": "0.8 <= x <= 0.9"} | problem)
    rounding = [0.0] * len(problem.get("inputs", ()))
    backup = {"horizon": horizon, "rounding": rounding} | (backup or {})
    return document | {"format": 4, "barrier": home, "backup": backup}


def steered(limit=1, horizon=3, **changes):
    return backed("x + u", horizon, inputs={"u": [-limit, limit]}, controller=GAIN, **changes)


def gated(start, push=0.0, **changes):
    gate = {"start": start, "slope": 100.0} | changes.pop("gate", {})
    return steered(backup={"gate": gate, "network": network("tanh", ([[0.0]], [push]))}, **changes)


def flowing(unsafe):
    """From x = 1 the state falls past 0.6 within a step, and y is then still above 0.5."""
    rates = {"dt": 0.7, "derivative": {"x": "-x", "y": "-y"}, "integrator": "exact"}
    safe = "abs(x - 1) <= 0.01 and abs(y - 1) <= 0.01"
    document = plane(dynamics=rates, safe=safe, unsafe=unsafe)
    home = {"kind": "quadratic", "centre": [0.0, 0.0], "matrix": [[4.0, 0.0], [0.0, 4.0]]}
    return document | {"barrier": home, "backup": {"horizon": 4, "rounding": []}}


def turning(unsafe):
    """The angle passes the seam while y halves. Home is |y| <= 1/8."""
    document = plane(
        "x + 0.3 + 0.01 * sin(x)",
        states={"x": ["-pi", "pi"], "y": [-2, 2]},
        periodic=["x"],
        safe="2.7 <= x <= 3 and 0.8 <= y <= 0.9",
        unsafe=unsafe,
    )
    home = network("relu", ([[0.0, 8.0], [0.0, -8.0]], [0.0, 0.0]), ([[1.0, 1.0]], [-1.0]))
    return document | {"barrier": home, "backup": {"horizon": 3, "rounding": []}}


def gust(size):
    return backed("x / 2 + w", disturbances={"w": [-size, size]})


def hop(to, **problem):
    return backed(f"{to} if 0.79 < x < 0.9001 else x / 2", 9, unsafe=None, **problem)


# What holds, what just fails, and whether a trajectory with exact inputs shows that.
PAIRS = {
    "horizon": (backed(), backed(horizon=2), True),
    "obstacle": (
        backed(unsafe="abs(x - 0.46) <= 1e-9"),
        backed(unsafe="abs(x - 0.43) <= 1e-9"),
        False,
    ),
    "unsafe start": (backed(unsafe="x > 0.91"), backed(unsafe="x > 0.85"), True),
    "upper face": (hop(1.99), hop(2.01), True),
    "lower face": (hop(-1.99), hop(-2.01), True),
    "face in a gust": (hop("1.95 + 0.04 * w", **WIND), hop("1.95 + 0.06 * w", **WIND), True),
    "other face in a gust": (hop("0.04 * w - 1.95", **WIND), hop("0.06 * w - 1.95", **WIND), True),
    "undefined": (hop("sqrt(x - 0.79)"), hop("sqrt(x - 0.85)"), True),
    "disturbance": (gust(0.007), gust(0.0073), True),
    "saturation": (steered(0.41), steered(0.39), True),
    "error": (
        steered(measurement_error={"x": 0.014}),
        steered(measurement_error={"x": 0.0146}),
        True,
    ),
    "rounding": (
        steered(backup={"rounding": [0.007]}),
        steered(backup={"rounding": [0.0073]}),
        False,
    ),
    "network": (gated(0.0, 0.05, horizon=2, safe="0.7 <= x <= 0.79"), gated(0.0, -0.05), True),
    "between": (
        flowing("abs(x - 0.7) <= 0.01 and y <= 0.5"),
        flowing("abs(x - 0.7) <= 0.01 and y >= 0.5"),
        True,
    ),
    "seam": (turning("abs(x) < 1 and y > 0.2"), turning("x < -2.9 and y > 0.3"), True),
    "before the seam": (turning("x > 3.1 and y > 0.95"), turning("x > 3.1 and y > 0.3"), False),
    "assume": (
        backed(
            "x / 2 - 0.01", assume="x > -1 and abs(x - 0.4) > 0.05", unsafe="abs(x - 0.4) < 0.01"
        ),
        backed("x / 2 - 0.01", assume="x > -1", unsafe="abs(x - 0.4) < 0.05"),
        True,
    ),
    "unassumed start": (backed(assume="x < 0.95"), backed(assume="x < 0.85"), True),
}


@BOTH
@pytest.mark.parametrize("name", PAIRS)
def test_each_side_of_a_threshold(name, arb_only):
    true, false, is_shown = PAIRS[name]
    finding = prove(true, arb_only=arb_only)
    assert finding.verdict == "certified" and "Tubes" in finding.reason, finding.reason
    finding = prove(false, arb_only=arb_only)
    assert finding.verdict in (["refuted"] if is_shown else ["refuted", "inconclusive"])
    assert name != "rounding" or not finding.counterexamples


@BOTH
@HOMES
def test_every_kind_of_home_is_reached_and_must_meet_the_goal(home, arb_only):
    assert prove(backed(home=home, goal="x < 0.13"), arb_only=arb_only).verdict == "certified"
    for safe in ("0.8 <= x <= 0.9", "abs(x) <= 0.1", None):
        assert (
            prove(backed(home=home, goal="x < 0.12", safe=safe), arb_only=arb_only).verdict
            != "certified"
        )
    assert prove(backed(home=home, horizon=2), arb_only=arb_only).verdict == "refuted"


@HOMES
def test_a_home_that_is_left_is_refuted(home):
    assert prove(backed("x / 2 if x > 0.2 else 1.1 * x", home=home)).verdict == "refuted"


@pytest.mark.parametrize(
    ("home", "error", "least"),
    [(DISC, 0, 0.0), (DISC, 0.01, 0.1664), (PLANES, 0.01, 0.08), (NET, 0.01, 0.08)],
)
def test_a_gate_that_opens_in_home_is_refuted(home, error, least):
    changes = {"home": home, "measurement_error": {"x": error}, "safe": None}
    assert prove(gated(least + 1e-4, **changes)).verdict == "certified"
    (example,) = prove(gated(least - 1e-4, **changes)).counterexamples
    assert example["claim"] == "gate"


def test_a_gate_reads_only_its_listed_planes():
    for planes, verdict in (([0], "certified"), ([1], "refuted")):
        document = gated(
            0.0, 0.05, horizon=2, safe="0.7 <= x <= 0.79", home=PLANES, gate={"planes": planes}
        )
        assert prove(document).verdict == verdict


def test_a_safe_set_in_home_needs_no_tube(monkeypatch):
    monkeypatch.setattr(homing, "regions", None)
    assert prove(backed(safe="abs(x) <= 0.1", horizon=0)).reason.startswith("All four claims")
    assert prove(backed(safe=None)).reason.startswith("All three claims")


def test_without_a_backup_a_safe_state_must_be_in_the_set():
    assert prove(backed() | {"backup": None}).verdict == "refuted"


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (backed(horizon=-1), "backup.horizon must be a whole number"),
        (backed(horizon=2.5), "backup.horizon must be a whole number"),
        (steered(backup={"rounding": []}), "one number for each input"),
        (steered(backup={"rounding": [-1.0]}), "must not be negative"),
        (steered(backup={"rounding": [[0.0]]}), "must be a finite number"),
        (steered(backup={"network": NET}), "both a gate and a network"),
        (steered(backup={"anchor": 1}), "certificate.backup has the unknown key 'anchor'"),
        (gated(0.0, gate={"slope": -1.0}), "a slope above 0"),
        (gated(0.0, gate={"planes": [0]}), "a barrier of planes"),
        (gated(0.0, gate={"planes": [2]}, home=PLANES), "from 0 to 1"),
    ],
)
def test_a_backup_that_means_nothing_is_refused(document, words):
    finding = prove(document)
    assert finding.verdict == "inconclusive" and words in finding.reason


def test_the_claims_are_described():
    text = describe(gated(0.5, goal="x < 1"))
    assert "within 3 steps" in text and "g is at most 0.5" in text and "goal: x < 1" in text
    assert "limits is in S" not in text and "safe:   " not in describe(backed(safe=None))


@BOTH
@pytest.mark.parametrize(
    ("document", "state", "verdict", "words"),
    [
        (backed(), [0.1], "certified", "it is in home"),
        (backed(), "x=-0.99", "certified", "in home at step 3"),
        (backed(), "-1.01", "inconclusive", "at step 3 the backup's tube is not shown"),
        (backed(horizon=9), [1.6], "inconclusive", "may be unsafe"),
        (backed(horizon=9, unsafe=None), [2.1], "inconclusive", "not within the limits"),
        (backed(assume="x > -0.5"), [-0.6], "inconclusive", "does not meet the assumption"),
        (backed(horizon=2), [0.1], "refuted", "breaks the claim `safe`"),
        (line(), [0.9], "certified", "is in the set"),
        (line(), [1.1], "inconclusive", "h is above the level"),
    ],
)
def test_one_state(document, state, verdict, words, arb_only):
    finding = prove(document, state=state, arb_only=arb_only)
    assert finding.verdict == verdict and words in finding.reason


def test_a_state_from_each_front_end(capsys):
    Path("c.json").write_text(json.dumps(backed() | {"verdict": "certified"}))
    assert main("c.json", state="-0.5") == 0 and "[-0.5] is in the set" in capsys.readouterr().out
    assert cegis.check("c.json", state=[-1.2], workers=1, quiet=True).verdict == "inconclusive"
    assert "[-0.5] is in the set" in (
        command("check", "c.json", "--state", "-0.5", "--workers", "1").stdout
    )
    for state in ("1,2", "y=1", "x=1,x=1", "nan", "one", "", 1.0):
        with pytest.raises(InputError, match=r"c\.json: the state .* for each of x,"):
            cegis.check("c.json", state=state, quiet=True)
    assert main("c.json", state="1,2") == 2


CURVED = backed("x / 2 + 0.1 * sin(9 * x) * x**2", 5, safe="0.2 <= x <= 1.4")


def test_tubes_go_on_from_saved_work_and_on_workers(monkeypatch):
    monkeypatch.setattr(homing, "ROUNDS", 1)
    whole, store = prove(CURVED, arb_only=True), Store()
    with ProcessPool(2) as pool:
        assert prove(CURVED, pool, arb_only=True).verdict == whole.verdict == "certified"
    explore, calls = homing.explore, []

    def once(*given):
        if calls:
            raise KeyboardInterrupt
        calls.append(explore(*given))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(homing, "explore", once)
        prove(CURVED, arb_only=True, store=store)
    assert store.data["cells"] > 0
    resumed = prove(CURVED, arb_only=True, store=Store(store.data))
    assert resumed.verdict == "certified" and resumed.cells < whole.cells
    # The work is of no use to a certificate whose home misses its goal.
    other = CURVED | {"problem": CURVED["problem"] | {"goal": "x < 0.1"}}
    assert prove(other, arb_only=True, store=Store(store.data)).verdict == "refuted"


def test_a_long_tube_keeps_to_the_time_limit():
    finding = prove(backed("0.9999999 * x", 10**6), time_limit=0.5)
    assert finding.verdict == "inconclusive" and "time ran out" in finding.reason
