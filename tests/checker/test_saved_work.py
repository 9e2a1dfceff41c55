"""Checks that stop and go on, on every kind of pool, and as the last step of a run."""

import json
from pathlib import Path

import pytest

import cegis
from cegis import checker
from cegis.checker import search
from tests.support import DATA, EASY, QUICK, command
from workers.processes import ProcessPool

from .builders import line, vanderpol


class Store:
    def __init__(self, data=None):
        self.data = data

    def load(self):
        return self.data

    def save(self, data):
        self.data = json.loads(json.dumps(data))


def interrupted(document):
    def stop(share, cells):
        if 0 < share < 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        checker.prove(document, progress=stop, arb_only=True, store=(store := Store()))
    return store.data


@pytest.fixture(scope="module")
def saved():
    return interrupted(vanderpol())


def first_count(document, data):
    counts = []
    finding = checker.prove(
        document, progress=lambda _, cells: counts.append(cells), arb_only=True, store=Store(data)
    )
    return finding.verdict, counts[0]


def test_an_interrupted_check_goes_on_where_it_was(saved):
    verdict, cells = first_count(vanderpol(), saved)
    assert verdict == "certified" and cells > saved["cells"] >= search.CELLS_PER_TASK


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data | {"open": data["open"][1:]},
        lambda data: data | {"open": [[p, [], r] for p, _, r in data["open"]]},
        lambda data: data | {"proven": ["0x1", "0x0"]},
        lambda data: data | {"format": 99},
        lambda data: [],
    ],
)
def test_damaged_work_is_dropped(saved, damage):
    assert first_count(vanderpol(), damage(saved)) == ("certified", search.CELLS_PER_TASK)


def test_work_on_another_certificate_counts_for_nothing(saved):
    false = vanderpol()
    false["problem"]["unsafe"] = "x1 >= 2.01"
    finished = saved | {"open": [], "proven": ["0x1", "0x1"]}
    assert checker.prove(false, arb_only=True, store=Store(finished)).verdict == "refuted"


def test_child_processes_count_the_same_cells():
    for given in (vanderpol(), line("1.75 if 0.3137 < x < 0.3138 else x / 2")):
        with ProcessPool(2, patience=0) as pool:
            assert checker.prove(given, pool) == checker.prove(given)


def test_arb_alone_is_a_flag():
    done = command("check", DATA / "certificates/pendulum.json", "--arb", "--json")
    assert done.returncode == 0 and "proven in Arb" in json.loads(done.stdout)["reason"]


def test_a_run_says_that_both_provers_agree():
    result = cegis.run(EASY, check=True, **QUICK | {"report": True})
    assert result.verdict == "certified" and result.second_prover["agreed"]
    assert "second prover" in Path(result.folder, "report.html").read_text()


@pytest.mark.parametrize("verdict", ["refuted", "inconclusive"])
def test_a_disagreement_leaves_nothing_that_says_certified(monkeypatch, verdict):
    monkeypatch.setattr(checker, "prove", lambda *_, **__: search.Finding(verdict, "No."))
    result = cegis.run(EASY, check=True, out="r", **QUICK)
    assert (result.verdict, result.certificate) == ("inconclusive", None)
    assert cegis.resume("r", quiet=True).verdict == "inconclusive"
    assert not Path("r/certificate.json").exists() and Path("r/disputed-candidate.json").exists()
