"""Files written in format 1 must open, whole, in every later release. Never regenerate them."""

import json
import shutil

import pytest

import cegis
from tests.support import DATA


@pytest.mark.parametrize(
    "path", sorted((DATA / "certificates").glob("*.json")), ids=lambda path: path.stem
)
def test_a_certificate_opens_whole(path):
    assert cegis.Certificate.load(path).to_dict() == json.loads(path.read_text())


def test_a_run_that_stopped_within_a_proof_resumes():
    shutil.copytree(DATA / "stopped_run", "run")
    result = cegis.resume("run", quiet=True)
    assert result.verdict == "certified" and result.iterations == 1
