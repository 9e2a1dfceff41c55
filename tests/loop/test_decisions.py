"""The loop's decisions, with families whose rounds follow a script."""

import time
from dataclasses import dataclass

import numpy as np
import pytest

import cegis
from cegis.learn.families import Family
from cegis.learn.portfolio import Portfolio
from cegis.learn.progress import Findings, Trained, Unsuited
from tests.loop.test_coordinator import records
from tests.structures import DIAMOND
from tests.support import QUICK, candidate_for, shrinking

PROBLEM = shrinking()
FAILS, UNSUITED, HANGS = "fails", "unsuited", "hangs"


@dataclass(frozen=True, eq=False)
class Scripted(Family):
    """A number is the radius of a diamond, which can be proven from 0.71 up to 1.5."""

    script: list
    starts: int = 1

    is_convex = True

    def round(self, knowledge, stage, iteration):
        if (entry := self.script.pop(0)) == UNSUITED:
            raise Unsuited("it has nothing to offer")
        time.sleep(1.5 * (entry == HANGS))
        failing = {"decay": np.array([[1.0, 0.5, 0.5]])} if isinstance(entry, str) else {}
        barrier = DIAMOND | {"offsets": [1.0 if failing else entry] * 4}
        candidate = candidate_for(PROBLEM, {"barrier": barrier})
        return Trained(knowledge, candidate, {}, Findings(failing, float(bool(failing)), 0.0))

    def stalled(self, stage):
        return stage.round >= 2

    def attempts(self):
        return self.starts

    def cell_budget(self, stage, has_fixed_controller):
        return 1000

    def growth_patience(self, has_gained):
        return 2


@pytest.fixture
def scripted(monkeypatch):
    def run(scripts, starts=1, **options):
        def family(self, name):
            return Scripted(name, self.model, self.settings, scripts[name], starts)

        monkeypatch.setattr(Portfolio, "_names", lambda _: list(scripts))
        monkeypatch.setattr(Portfolio, "family", family)
        return cegis.run(PROBLEM, backup=False, **QUICK | options)

    return run


def story(result):
    return [(r["family"], r["metrics"]["attempt"], r["outcome"]) for r in records(result)]


def test_a_family_that_is_unsuited_or_stalls_gives_way_to_the_next(scripted):
    result = scripted({"a": [UNSUITED], "b": [FAILS, 0.5], "c": [1.0]})
    assert story(result) == [("b", 1, "falsified"), ("b", 1, "refuted"), ("c", 1, "certified")]
    assert [cause[:2] for cause in records(result)[-1]["left"]] == ["a:", "b:"]


def test_fresh_attempts_come_before_giving_up(scripted):
    result = scripted({"a": [FAILS] * 4}, starts=2)
    assert [attempt for _, attempt, _ in story(result)] == [1, 1, 2, 2]
    assert result.verdict == "inconclusive" and "keep failing" in result.reason


def test_growth_proves_only_larger_sets_and_keeps_the_largest(scripted):
    result = scripted({"a": [1.0, 1.25, 1.1, 1.75]}, grow=True)
    assert [o for *_, o in story(result)] == ["certified", "certified", "no larger", "refuted"]
    assert (
        result.volume == pytest.approx(2 * 1.25**2, rel=0.02) and "no longer grew" in result.reason
    )


def test_a_run_that_stalls_ends_by_itself_and_resumes(scripted):
    stalled = scripted({"a": [HANGS, 1.0, 1.0]}, patience=1.0)
    assert stalled.verdict == "inconclusive" and "no progress for 1 s" in stalled.reason
    assert cegis.resume(stalled.folder, patience=60, quiet=True).verdict == "certified"
    again = scripted({"a": [HANGS, HANGS]}, patience=1.0)
    assert cegis.resume(again.folder, quiet=True).seconds > again.seconds + 0.9
