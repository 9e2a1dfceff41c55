"""Real processes that are killed, interrupted or starved."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import cegis
from tests.clusters import two_nodes, wait_for
from tests.support import COMMAND, DATA, EASY, ROOT, command

SETTINGS = ["steps=500", "max_iterations=3", "report=false", "width=8"]
JOB = [
    "run",
    EASY,
    "--grow",
    "--method",
    "grid",
    "--delta",
    "1e-4",
    "--alpha",
    "0.8",
    "--tracking",
    "off",
]
JOB += [part for setting in SETTINGS for part in ("--set", setting)]
LONG_PROOF = ["certify", "vanderpol", DATA / "vanderpol.json", "--method", "grid", "--levels", "1"]
LONG_PROOF += ["--lipschitz", "sampled", "--delta", "0.007", "--set", "report=false", "--json"]


def dying(moment, out):
    arguments = [
        sys.executable,
        ROOT / "tests/loop/dying.py",
        moment,
        *JOB,
        "--workers",
        1,
        "--out",
        out,
    ]
    return subprocess.run(list(map(str, arguments)), capture_output=True, text=True)


def outcome(folder):
    result = json.loads((Path(folder) / "result.json").read_text())
    weights = [
        json.loads(path.read_text())["barrier"]
        for path in sorted(Path(folder).glob("iterations/*.json"))
    ]
    return (
        (Path(folder) / "certificate.json").read_text(),
        weights,
        result["verdict"],
        result["samples"],
    )


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    finished = dying(0, folder)
    assert finished.returncode == 0, finished.stderr
    return outcome(folder), finished.stdout.split()


@pytest.mark.parametrize("turn", range(10))
def test_after_sigkill_the_resumed_run_is_the_uninterrupted_one(reference, turn):
    expected, steps = reference
    kind = ["writing-checkpoint", "wrote-checkpoint", "training", "task", "wrote-file"][turn % 5]
    moments = [index + 1 for index, step in enumerate(steps) if step == kind]
    moment = random.Random(turn).choice(
        moments[turn // 5 * len(moments) // 2 :][: -(-len(moments) // 2)]
    )
    assert dying(moment, "run").returncode == -signal.SIGKILL
    cegis.resume("run", workers=1 + turn % 3, quiet=True)
    assert outcome("run") == expected


@pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_ray_workers_give_the_same_weights(reference, workers):
    finished = command(*JOB, "--ray", "local", "--workers", workers, "--out", "run")
    assert finished.returncode == 0, finished.stderr
    assert outcome("run") == reference[0]


def test_a_truncated_checkpoint_costs_only_time(reference):
    moment = len(reference[1]) - reference[1][::-1].index("wrote-checkpoint") - 4
    dying(moment, "run")
    os.truncate(max(Path("run/checkpoints").glob("*.npz")), 1000)
    resumed = command("resume", "run")
    assert "damaged" in resumed.stderr and outcome("run") == reference[0]


def test_a_disk_that_takes_no_more_gives_a_clear_error_and_a_resumable_folder(reference):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    failed = command(*JOB, "--out", "run", preexec_fn=limit_files)
    assert failed.returncode == 4 and "Traceback" not in failed.stderr
    assert "cannot be written" in failed.stderr and "cegis resume run" in failed.stderr
    cegis.resume("run", quiet=True)
    assert outcome("run") == reference[0]


def started(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes, **options)


@pytest.mark.slow
def test_a_worker_and_then_a_node_die_during_a_proof():
    expected = json.loads(command(*LONG_PROOF).stdout)
    with two_nodes() as cluster:
        process = started(*LONG_PROOF, "--ray", cluster.address, env=cluster.environment)
        wait_for(
            lambda: (
                len(cluster.workers()) == 2 and list(Path("runs").glob("*-2/checkpoints/*.npz"))
            ),
            "the proof",
        )
        cluster.kill_worker()
        cluster.kill_node()
        assert process.poll() is None
        output, errors = process.communicate(timeout=200)
    result = json.loads(output)
    assert (result["verdict"], result["samples"]) == ("conditional", expected["samples"]), errors


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_run_marks_it_and_says_how_to_resume(number):
    from mlflow import MlflowClient

    process = started(
        "run", EASY, "--grow", "--method", "adaptive", "--out", "my run", "--set", "steps=20000"
    )
    wait_for(Path("my run/mlflow.json").exists, "MLflow")
    with pytest.raises(cegis.InputError, match="another process is working"):
        cegis.resume("my run")
    process.send_signal(number)
    _, errors = process.communicate(timeout=30)
    assert (
        process.returncode == 130
        and "cegis resume 'my run'" in errors
        and "Traceback" not in errors
    )
    place = json.loads(Path("my run/mlflow.json").read_text())
    assert MlflowClient(place["tracking_uri"]).get_run(place["run_id"]).info.status == "KILLED"
