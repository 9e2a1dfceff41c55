"""Runs that end with a backup, through both provers."""

import json
from pathlib import Path

import numpy as np
import pytest

import cegis
from cegis.learn import backup as training
from cegis.loop import backups
from cegis.prover.recovery import SafeComesHome
from tests.loop.test_coordinator import records
from tests.runtime.test_export import assert_c_agrees
from tests.structures import feedback
from tests.support import QUICK

# The largest set that any input keeps is |x| < 4, and the gain saturates from a quarter of that.
LINE = {"states": {"x": [-8, 8]}, "inputs": {"u": [-1, 1]}, "unsafe": "abs(x) >= 7"}
LINE["dynamics"] = {"next": {"x": "1.25 * x + u"}}
GIVEN = {"controller": {"u": "-x"}}
HOME = {"barrier": {"kind": "quadratic", "centre": [0.0], "matrix": [[2.0]]}}


def line(**changes):
    return cegis.Problem.from_dict(LINE | changes)


def confirmed(result):
    assert (
        result.verdict
        == cegis.check(result.certificate, quiet=True, workers=1).verdict
        == "certified"
    )
    return cegis.Certificate.load(result.certificate)


def test_without_a_safe_set_all_that_can_be_kept_is():
    result = cegis.run(line(), **QUICK | {"report": True})
    assert confirmed(result).contains([[3.9], [4.01]]).tolist() == [True, False]
    assert result.share == pytest.approx(8 / 14, abs=0.03) and result.home_share < result.share
    assert "of the allowed states; home" in Path(result.folder, "report.html").read_text()
    assert cegis.resume(result.folder, quiet=True) == result


def test_a_goal_gives_the_region_of_attraction_of_a_given_controller():
    result = cegis.run(
        line(goal="abs(x) <= 0.01", safe="abs(x) <= 3.5", **GIVEN), grow=True, **QUICK
    )
    certificate, x = confirmed(result), np.array([[3.9], [-3.5]])
    assert certificate.contains(x).all() and certificate.backup.learned is None
    for _ in range(result.horizon):
        x = 1.25 * x + np.clip(-x, -1, 1)
    assert (np.abs(x) <= 0.01).all() and records(result)[-1]["metrics"]["cells/tubes"] >= 1


@pytest.mark.parametrize("settings", [{"backup": False}, {"alpha_bar": 0.8}, {"delta": 0.01}])
def test_whoever_asks_for_decay_gets_home_alone(settings):
    result = cegis.run(line(safe="abs(x) <= 0.2", **GIVEN), start_from=HOME, **QUICK | settings)
    stored = json.loads(result.certificate.read_text())
    assert "backup" not in stored and stored["format"] < 4 and result.horizon is None
    with pytest.raises(cegis.InputError, match="needs a backup"):
        cegis.run(line(), **QUICK | settings)


@pytest.mark.parametrize(("radius", "verdict"), [(3.5, "certified"), (4.5, "inconclusive")])
def test_a_given_barrier_is_home_and_no_certificate_is_left_unless_safe_gets_there(radius, verdict):
    candidate = HOME | {"controller": {"kind": "policy", "action": {"u": "-x"}}}
    result = cegis.certify(line(safe=f"abs(x) <= {radius}"), candidate, backup=True, **QUICK)
    assert result.verdict == verdict
    assert Path(result.folder, "certificate.json").exists() == (verdict == "certified")


def test_a_home_that_misses_the_goal_is_not_certified():
    assert cegis.certify(line(goal="abs(x) <= 0.4", **GIVEN), HOME, **QUICK).verdict != "certified"


def test_a_small_home_alone_is_no_result_and_its_tubes_resume(monkeypatch):
    def time_is_up(*_):
        raise cegis.support.deadline.TimeUp

    problem = line(goal="abs(x) <= 0.1", safe="abs(x) <= 3.5", **GIVEN)
    with monkeypatch.context() as patch:
        patch.setattr(SafeComesHome, "examine", time_is_up)
        stopped = cegis.run(problem, **QUICK)
    assert stopped.verdict == "inconclusive" and not list(Path(stopped.folder).glob("cert*"))
    assert cegis.resume(stopped.folder, quiet=True).verdict == "certified"


def test_growth_trains_the_backup_and_the_filter_follows(monkeypatch):
    """This gain is too timid to bring |x| > 1 home, though the input could."""
    monkeypatch.setattr(backups, "ROUNDS", 2)
    monkeypatch.setattr(training, "ROUNDS", 2)
    timid = HOME | {"controller": {"kind": "policy", "action": {"u": "clip(-x, -0.25, 0.25)"}}}
    result = cegis.run(line(), start_from=timid, grow=True, **QUICK)
    volumes = [r["metrics"]["volume"] for r in records(result) if r["family"] == "backup"]
    assert volumes[0] < 2.2 and result.volume == max(volumes) > 7
    certificate, x = confirmed(result), np.array([[0.3], [2.0], [3.3], [4.1]])
    assert certificate.control(x[0]) == -0.25 and certificate.control(x[2]) < -0.83
    assert assert_c_agrees(certificate, x, np.ones_like(x)) == {0, 1, 3}


def test_a_home_that_misses_the_goal_is_not_called_unsafe_without_a_word():
    result = cegis.certify(
        line(goal="abs(x) <= 0.2"), HOME | {"controller": feedback([[-1.0]])}, **QUICK
    )
    assert result.verdict == "refuted" and result.reason.startswith("Home must meet `goal`")
