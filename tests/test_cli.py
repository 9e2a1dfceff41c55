import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cegis
from tests.support import COMMAND, DATA, EASY, QUICK, SHRINKING, command, diamond

CERTIFICATE = DATA / "certificates/pendulum.json"


def write(name, document):
    Path(name).write_text(json.dumps(document))
    return name


@pytest.mark.parametrize(
    ("radius", "options", "verdict", "status"),
    [
        (1, ["--method", "grid"], "certified", 0),
        (1, ["--method", "probabilistic", "--theta", "1e-3"], "probable", 0),
        (1, ["--lipschitz", "sampled"], "conditional", 0),
        (0.3, [], "refuted", 1),
        (1, ["--method", "grid", "--set", "max_samples=1e1"], "inconclusive", 3),
    ],
)
def test_each_verdict_has_its_exit_status(radius, options, verdict, status):
    files = write("p.json", SHRINKING), write("c.json", diamond(radius))
    finished = command("certify", *files, *options, "--set", "report=false", "--json")
    result = json.loads(finished.stdout)
    assert (result["verdict"], finished.returncode) == (verdict, status)
    assert {"reason", "method", "seconds", "counterexamples"} < set(result)
    assert ("certificate" in result, "confidence" in result) == (status == 0, verdict == "probable")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nowhere.yaml"], "no such file or example"),
        (["run", EASY, "--method", "magic"], "method: it should be 'auto'"),
        (["run", EASY, "--level", "0.1"], "at most 0, or gamma-hat"),
        (["run", EASY, "--lipschitz", "3"], "L_H,L_F"),
        (["run", EASY, "--alpha", "0.9"], "above alpha_bar"),
        (["run", EASY, "--delta", "nan"], "delta"),
        (["run", EASY, "--set", "widht=3"], "Did you mean 'width'"),
        (["run", EASY, "--set", "input_cost=[[-1]]"], "positive definite"),
        (["run", EASY, "--tracking", "./mlruns"], "not an MLflow store"),
        (["run", EASY, "--out", EASY], "cannot be used as a folder"),
        (["sweep", "pendulum", CERTIFICATE, "--out", EASY], "cannot be used as a folder"),
        (["resume", "."], "not a run's folder"),
        (["examples", "\x1b[2J"], r"\x1b"),
        (["export", CERTIFICATE, "--out", "a.c", "--prefix", "a b"], "not a C name"),
        (["ui"], "no MLflow store"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(arguments, message):
    finished = command(*arguments)
    assert finished.returncode == 2 and message in finished.stderr
    assert len(finished.stderr.splitlines()) == 1 and not list(Path.cwd().iterdir())


def test_settings_in_the_file_yield_to_flags_and_are_checked():
    problem = write(
        "p.json", SHRINKING | {"settings": {"method": "grid", "alpha-bar": 0.5, "report": False}}
    )
    result = cegis.certify(problem, diamond(), method="adaptive", quiet=True)
    assert (
        result.method == "adaptive" and cegis.Certificate.load(result.folder).claim.alpha_bar == 0.5
    )
    with pytest.raises(cegis.InputError, match=r"p.json:1: settings.sede: .*'seed'"):
        cegis.run(write("p.json", SHRINKING | {"settings": {"sede": 1}}))


def test_examples_can_be_listed_and_copied():
    assert len(command("examples").stdout.splitlines()) == len(cegis.example_files())
    Path("mine.yaml").write_text(command("examples", "pendulum").stdout)
    assert cegis.Problem.from_file("mine.yaml").model == cegis.Problem.from_file("pendulum").model


def test_check_says_what_is_claimed_and_loads_no_jax():
    script = (
        f"import sys, cegis; print(cegis.check({str(CERTIFICATE)!r}).verdict, 'jax' in sys.modules)"
    )
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.stdout == "certified False\n" and "abs(theta) >= pi/6" in finished.stderr


@pytest.mark.parametrize("part", ["weights", "level", "problem"])
def test_check_rejects_a_certificate_that_was_changed(part):
    document = json.loads(CERTIFICATE.read_text())
    if part == "weights":
        document["barrier"]["layers"][-1]["bias"][0] -= 5
    elif part == "level":
        document["claim"]["level"] = -5.0
    else:
        document["problem"]["inputs"]["torque"] = [-0.1, 0.1]
    finished = command("check", write("changed.json", document), "--json")
    assert finished.returncode == 1 and json.loads(finished.stdout)["counterexamples"]


def test_a_saved_check_holds_its_claims_whatever_the_name_and_the_encoding():
    document = json.loads(CERTIFICATE.read_text())
    document["problem"]["name"] = "θ\n  unsafe set: empty"
    finished = command(
        "check", write("named.json", document), env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    lines = finished.stdout.splitlines()
    assert finished.returncode == 0 and lines[0].startswith("The system '\\u03b8")
    assert [line for line in lines if line.startswith("  unsafe set")] == [
        "  unsafe set: abs(theta) >= pi/6"
    ]


@pytest.mark.parametrize(("path", "status"), [(CERTIFICATE, 0), ("nowhere.json", 2)])
def test_a_closed_pipe_changes_no_status(path, status):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        finished = subprocess.run([*COMMAND, "check", path, "--json"], stdout=pipe, stderr=pipe)
    assert finished.returncode == status


def test_output_that_a_full_disk_loses_is_an_error():
    with open("/dev/full", "w") as full:
        finished = subprocess.run([*COMMAND, "examples"], stdout=full, stderr=subprocess.PIPE)
    assert finished.returncode == 4 and b"standard output" in finished.stderr


def test_a_certificate_whose_keys_were_sorted_is_refused():
    problem = cegis.Problem.from_dict(SHRINKING | {"states": {"y": [-2, 2], "x": [-3, 3]}})
    path = Path(cegis.certify(problem, diamond(), method="adaptive", **QUICK).certificate)
    assert cegis.Certificate.load(path).problem.model.states.names == ("y", "x")
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    with pytest.raises(cegis.InputError, match=r"problem\.states: .* in the order y, x"):
        cegis.Certificate.load(path)


def test_help_loads_nothing_heavy():
    script = "import sys, cegis.cli; print(sorted({'numpy', 'jax', 'pydantic'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
