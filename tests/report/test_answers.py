"""What the pages say, against problems whose truth is known."""

import base64
import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import cegis
from cegis import checker
from cegis.candidate.backup import Backup
from cegis.checker import search
from cegis.report import fonts, page
from cegis.report.failures import failure_of
from cegis.report.pairs import covering
from cegis.report.planes import planes
from cegis.report.reaches import reaches
from cegis.report.region import Region
from tests.report.test_pictures import Page
from tests.support import EASY, QUICK, candidate_for, diamond, shrinking

REPORTED = QUICK | {"report": True, "workers": 1}


def ball(problem, radius, centre=None):
    count = len(problem.model.states)
    barrier = {"kind": "quadratic", "centre": centre or [0.0] * count}
    return {"barrier": barrier | {"matrix": (np.eye(count) / radius).tolist()}}


def unstable(**changes):
    """Under u = -x, which saturates at 1, x comes home from below 4 - 4 * (the disturbance)."""
    document = {"states": {"x": [-8, 8]}, "inputs": {"u": [-1, 1]}, "unsafe": "x >= 7"}
    step = "1.25 * x + u" + " + w" * bool(changes)
    problem = cegis.Problem.from_dict(document | {"dynamics": {"next": {"x": step}}} | changes)
    gain = {"kind": "linear", "gain": [[-1.0]], "offset": [0.0], "Q": [[1.0]]}
    candidate = candidate_for(problem, ball(problem, 0.8) | {"controller": gain})
    return Region(problem.model, candidate, 0.0, Backup.plain(problem.model, 60))


@pytest.mark.parametrize(
    ("changes", "edge"), [({}, 4), ({"disturbances": {"w": [-0.25, 0.25]}}, 3)]
)
def test_a_reach_and_a_picture_end_inside_the_true_set(changes, edge):
    (reach,), (view,) = reaches(region := unstable(**changes)), planes(region)
    assert 0.85 * edge < reach.high == -reach.low < edge
    assert region.contains(reach.high * np.array([[1, 1.02]])).tolist() == [True, False]
    assert (reach.rest, reach.floor, reach.ceiling) == (0, -8, 7)
    assert view.points[0, view.margins <= 0].max() == pytest.approx(reach.high, abs=0.1)


def test_a_tiny_set_far_from_zero_keeps_its_digits():
    problem = shrinking("0.5*x + 0.5", safe="(x - 1)**2 + y**2 <= 1e-16")
    region = Region(problem.model, candidate_for(problem, ball(problem, 3e-7, [1.0, 0.0])), 0.0)
    x, y = reaches(region)
    assert 2.9e-7 < x.high - 1 <= 3.0001e-7 and 2.9e-7 < y.high <= 3e-7
    assert re.search(r"−(2\.99|3)e-07", page._reach(y))


@pytest.mark.parametrize("count", [1, 3, 10])
def test_every_state_is_in_a_picture(count):
    names = [f"x{k}" for k in range(count)]
    steps = {name: f"{name} / 2 + x0 / 4" for name in names}
    states = {"states": {name: [-1, 1] for name in names}, "unsafe": "x0 >= 0.9"}
    problem = cegis.Problem.from_dict(states | {"dynamics": {"next": steps}})
    region = Region(problem.model, candidate_for(problem, ball(problem, 0.5)), 0.0)
    pairs = covering(region, region.rest)
    assert set().union(*pairs) == set(range(count)) and len(pairs) == (count + 1) // 2


@pytest.mark.parametrize(
    ("path", "unsafe", "broken"),
    [
        ([[0, 0], [0.3, -1.7]], "y <= -1.5 or x >= 1", "y = -1.7 is below -1.5, where the unsafe"),
        ([[0, 0], [1.9, -1.6]], "y <= -1.5 or x >= 1", "x = 1.9 is above 1, where the unsafe"),
        ([[0, 0], [0, 1.500001]], "y >= 1.5", "y = 1.500001 is above 1.5, where the unsafe"),
        ([[0, 0], [-2.5, 0]], "y >= 1.5", "x = -2.5 is below -2, the end of its range"),
    ],
)
def test_a_trajectory_names_the_limit_that_it_breaks_first(path, unsafe, broken):
    example = {"claim": "unsafe", "state": path[0], "trajectory": path}
    assert failure_of(shrinking(unsafe=unsafe).model, example, None).broken.startswith(broken)


@pytest.mark.parametrize(
    ("claim", "state", "broken"),
    [
        ("safe", [1.5, 0], "h = 0.5 is above 0"),
        ("unsafe", [0.5, 0], "h = -0.5 is at most 0"),
        ("decay", [0.5, 0], "h goes from -0.5 to 0.5 in one step, which is above 0"),
        ("box", [0.9, 0], "x = 2.7 is above 2, the end"),
    ],
)
def test_a_broken_claim_is_told_in_numbers(claim, state, broken):
    problem = shrinking("3*x", unsafe="y >= 1.9")
    region = Region(problem.model, candidate_for(problem, diamond()), 0.0)
    assert failure_of(problem.model, {"claim": claim, "state": state}, region).broken.startswith(
        broken
    )


def test_a_lost_state_is_shown_under_the_input_that_fights_best():
    failure = failure_of(unstable().model, {"claim": "safe", "state": [5.0]}, None)
    assert "u = -1" in failure.story and (failure.axis, failure.limit) == (0, 7)
    assert failure.path[:, 0] == pytest.approx(4 + 1.25 ** np.arange(6))


def test_a_report_that_the_second_prover_overturns_certifies_nothing(monkeypatch):
    cegis.run(EASY, out="r", **REPORTED)
    assert Path("r/certificate.png").exists()
    monkeypatch.setattr(checker, "prove", lambda *_, **__: search.Finding("inconclusive", "No."))
    result = cegis.resume("r", check=True, quiet=True, workers=1)
    text = re.sub(r'src="[^"]*"', "", Path("r/report.html").read_text().partition("</style>")[2])
    assert "does not confirm" in text and not re.search("certified|allowed states|won", text)
    assert result.share is result.volume is None and not Path("r/certificate.png").exists()


def test_a_large_certificate_is_packed_and_the_explorer_gives_way(monkeypatch):
    monkeypatch.setattr(page, "_PLAIN_CERTIFICATE", 0)
    monkeypatch.setattr(page, "LIMIT", 0)
    cegis.run(EASY, out="r", **REPORTED)
    report = Page("r/report.html")
    (link,) = [given["href"] for tag, given in report.tags if tag == "a"]
    saved = gzip.decompress(base64.b64decode(link.partition(",")[2]))
    assert saved == Path("r/certificate.json").read_bytes()
    assert "script" not in dict(report.tags) and "too large" in report.text


def test_a_fault_in_the_report_does_not_cost_the_verdict(monkeypatch, capfd):
    monkeypatch.setattr(page, "_opening", lambda _: 1 / 0)
    assert cegis.run(EASY, out="r", **REPORTED).verdict == "certified"
    assert Path("r/result.json").exists() and "could not be written" in capfd.readouterr().err


def test_a_letter_that_no_font_has_is_no_box():
    label = (figure := Figure()).text(0, 0, "θ\U0010fffd")
    fonts.fit_fonts(figure)
    assert label.get_text() == r"θ\U0010fffd" and fonts.can_draw("θ_1")
