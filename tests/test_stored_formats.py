"""Files that a release wrote must open, whole, in every later release. Never regenerate them."""

import json
import shutil

import pytest

import cegis
from tests.support import DATA, QUICK


@pytest.mark.parametrize(
    "path",
    sorted([*DATA.glob("certificates/*.json"), *DATA.glob("released/*.json")]),
    ids=lambda path: path.stem,
)
def test_a_certificate_opens_whole(path):
    assert cegis.Certificate.load(path).to_dict() == json.loads(path.read_text())


def test_a_run_that_stopped_within_a_proof_resumes():
    shutil.copytree(DATA / "stopped_run", "run")
    result = cegis.resume("run", quiet=True)
    assert result.verdict == "certified" and result.iterations == 1


def test_a_released_run_goes_on_without_a_backup_even_under_the_same_command():
    for name in ("resumed", "repeated"):
        shutil.copytree(DATA / "released/stopped_run_format_2", name)
    stored = json.loads((DATA / "released/stopped_run_format_2/run.json").read_text())
    problem = cegis.Problem.from_dict(stored["problem"] | {"controller": {"u": "-x - 1.5 * v"}})
    for result in (
        cegis.resume("resumed", time_limit=100, quiet=True),
        cegis.run(problem, out="repeated", **QUICK),
    ):
        assert result.verdict == "certified" and result.horizon is None
        assert cegis.Certificate.load(result.certificate).to_dict()["format"] == 3
