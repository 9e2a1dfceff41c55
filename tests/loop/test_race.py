"""Attempts that run side by side."""

import json
from pathlib import Path

import pytest

import cegis
from cegis.learn import recipes
from cegis.learn.learner import Learner
from cegis.learn.progress import Findings
from cegis.loop import race
from tests.support import EASY, QUICK

OPTIONS = {"barrier": "network", "method": "adaptive", "steps": 250, "width": 8} | QUICK


@pytest.fixture
def third_attempt_wins(monkeypatch):
    """The first two attempts are told that they fail. Gives the rounds in the order they began."""
    begun, train = [], Learner.round

    def unlucky(self, knowledge, stage, iteration):
        begun.append((stage.attempt, stage.round))
        trained = train(self, knowledge, stage, iteration)
        if stage.attempt >= 2:
            return trained
        failing = {"decay": self.sampler.safe[:1, [0, 0]]}
        return trained._replace(findings=Findings(failing, 1.0, 0.0))

    monkeypatch.setattr(Learner, "round", unlucky)
    monkeypatch.setattr(race, "_HEAD_START", 0)
    monkeypatch.setattr(recipes, "ATTEMPTS", recipes.ATTEMPTS[:5])
    return begun


def test_workers_and_interruptions_change_only_the_order_of_the_work(third_attempt_wins):
    alone = cegis.run(EASY, workers=1, **OPTIONS)
    assert alone.verdict == "certified" and third_attempt_wins == sorted(third_attempt_wins)
    third_attempt_wins.clear()
    raced = cegis.run(EASY, workers=3, **OPTIONS)
    assert third_attempt_wins != sorted(third_attempt_wins)
    assert len(set(third_attempt_wins)) == len(third_attempt_wins)
    stopped = cegis.run(EASY, workers=2, max_iterations=6, **OPTIONS)
    resumed = cegis.resume(stopped.folder, workers=4, max_iterations=50, quiet=True)
    for result in (raced, resumed):
        assert Path(result.certificate).read_text() == Path(alone.certificate).read_text()
        rows = json.loads(Path(result.folder, "attempts.json").read_text())["attempts"]
        statuses = [row["status"] for row in sorted(rows, key=lambda row: row["recipe"])]
        assert statuses[:3] == ["lost", "lost", "won"] and set(statuses[3:]) <= {"cancelled"}
