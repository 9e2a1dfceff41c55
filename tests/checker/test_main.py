import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cegis
from cegis.checker.__main__ import main

from .builders import ROOT, line, plane

STORED = {"format": 1, "verdict": "certified"}


def saved(document, old="", new=""):
    Path("c.json").write_text(json.dumps(STORED | document).replace(old, new))
    return "c.json"


def test_a_copy_of_the_folder_checks_a_certificate_with_flint_alone():
    shutil.copytree(ROOT / "cegis/checker", "checker")
    certificate = ROOT / "tests/data/certificates/shared_supply.json"
    command = [sys.executable, "-X", "importtime", "-m", "checker", certificate]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "ua + ub <= 1" in run.stdout and "\ncertified: " in run.stdout
    packages = {row.split("|")[-1].strip().split(".")[0] for row in run.stderr.splitlines()}
    assert "flint" in packages and not packages & {"jax", "numpy", "cegis", "pydantic"}


@pytest.mark.parametrize(
    ("document", "old", "new", "status"),
    [
        (line(), "", "", 0),
        (line("2 * x"), "", "", 1),
        (line(unsafe="sqrt(x) > 5"), "", "", 3),
        (line(), '"safe"', '"unsafe"', 2),
        (line(), '"format": 1', '"format": 5', 2),
        (line(), "[-1.0]}", "[-1.0, 0]}", 2),
        (line(), "{", "", 2),
        (plane() | {"proof": {"order": {"states": ["x", "y"], "inputs": []}}}, "", "", 0),
        (plane() | {"proof": {"order": {"states": ["y", "x"], "inputs": []}}}, "", "", 2),
    ],
)
def test_exit_statuses_are_those_of_the_command(document, old, new, status):
    assert main(saved(document, old, new)) == status


def test_a_number_in_the_problem_keeps_digits_that_a_double_would_lose():
    path = saved(line("k * x", parameters={"k": 1.25}), "1.25", "1.00000000000000001")
    result = cegis.check(path, quiet=True)
    assert "k = 1.00000000000000001" in result.claims
    assert result.verdict == "refuted" and main(path) == 1


def test_the_level_is_printed_as_it_is_read(capsys):
    assert main(saved(line(level="\n-0.0\u06601"))) == 0
    assert "where h <= -0.001:" in capsys.readouterr().out


def test_stored_settings_do_not_steer_a_check():
    path = saved(line(settings={"time_limit": 1e-9, "unheard_of": 1}))
    assert cegis.check(path, quiet=True).verdict == "certified"
