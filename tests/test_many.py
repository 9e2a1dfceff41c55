"""Several problems in one command."""

import json
import subprocess
from pathlib import Path

import psutil
import pytest

from cegis.support import pools
from tests.clusters import alive, wait_for
from tests.support import COMMAND, DATA, EASY, command
from workers.threads import ThreadPool

ENDLESS = ["--grow", "--set", "steps=2000000", "--out", "all", "--workers", "2"]


@pytest.mark.parametrize("workers", [1, 2])
def test_each_problem_has_its_folder_and_one_failure_stops_no_other(workers):
    Path("workers.py").write_text("raise SystemExit('the user has a workers.py too')")
    arguments = ["run", EASY, "missing.yaml", DATA / "impossible.yaml", EASY, "--out", "all"]
    arguments += ["--tracking", "off", "--set", "report=false", "--check", "--workers", workers]
    done = command(*arguments)
    verdicts = [row.split()[1] for row in done.stdout.splitlines()]
    assert verdicts == ["verdict", "certified", "error", "refuted", "certified"], done.stderr
    assert done.returncode == 2
    assert {path.name for path in Path("all").iterdir()} == {"easy", "impossible", "easy-2"}
    again = json.loads(command(*arguments, "--json").stdout)["results"]
    assert again[0]["second_prover"]["agreed"] and "no such file" in again[1]["error"]
    assert "impossible: refuted: " in done.stderr


def test_a_problem_may_come_through_a_pipe():
    options = ["--tracking", "off", "--set", "report=false", "--workers", 2, "--json"]
    done = command("run", "/dev/stdin", "missing.yaml", *options, input=EASY.read_text())
    assert json.loads(done.stdout)["results"][0]["verdict"] == "certified"


def started(*arguments):
    arguments = [*COMMAND, "run", EASY, EASY, *ENDLESS, *arguments]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def mlflow_run(folder):
    from mlflow import MlflowClient

    place = json.loads(Path(folder, "mlflow.json").read_text())
    return MlflowClient(place["tracking_uri"]).get_run(place["run_id"]).info


@pytest.mark.slow
def test_an_interrupt_reaches_every_run():
    process, folders = started(), ["all/easy", "all/easy-2"]
    wait_for(lambda: all(Path(name, "mlflow.json").exists() for name in folders), "MLflow")
    family = psutil.Process(process.pid).children(recursive=True)
    process.terminate()
    _, errors = process.communicate(timeout=30)
    assert process.returncode == 130 and "Traceback" not in errors and not alive(family)
    assert all(f"cegis resume {name}\n" in errors for name in folders)
    assert [mlflow_run(name).status for name in folders] == ["KILLED", "KILLED"]


def test_a_dead_process_costs_one_problem_and_none_outlives_the_command():
    process = started(DATA / "impossible.yaml", "--tracking", "off")
    wait_for(lambda: len(list(Path().glob("all/*/run.json"))) == 2, "both runs")
    psutil.Process(process.pid).children()[0].kill()
    wait_for(Path("all/impossible/result.json").exists, "the third problem")
    family = alive(psutil.Process(process.pid).children())
    process.kill()
    process.communicate(timeout=30)
    assert len(family) == 2
    wait_for(lambda: not alive(family), "their end", 10)


def test_one_pool_on_ray_serves_checks_and_runs_and_asks_for_gpus(monkeypatch):
    opened = []

    def open_pool(*_, plain_python, **__):
        opened.append(plain_python)
        return ThreadPool(1)

    monkeypatch.setattr(pools, "open_pool", open_pool)
    with pools.one_pool():
        for plain_python in (True, False):
            with pools.opened_pool("auto", None, print, plain_python):
                pass
    assert opened == [False]
