"""Attempts, experiments and signals, against a real SQLite store."""

import html
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from mlflow import MlflowClient

import cegis
from cegis.errors import InputError
from cegis.report.copier import Copier
from cegis.report.experiments import choose_experiment, our_page
from cegis.report.overview import LIMIT, Overview, Standing
from cegis.report.tracking import one_copier
from cegis.settings import Settings
from cegis.support import terminal
from cegis.support.files import write_json
from tests.clusters import alive, wait_for
from tests.report.folders import follow, recorded_folder, write_attempts
from tests.support import diamond, shrinking


@pytest.fixture(scope="module")
def empty_store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    MlflowClient(f"sqlite:///{path}")
    return path


@pytest.fixture
def uri(empty_store, monkeypatch):
    for name in ("MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"):
        monkeypatch.delenv(name, raising=False)
    return f"sqlite:///{Path(shutil.copy(empty_store, '.')).absolute()}"


def children(client, run_id):
    experiment = client.get_run(run_id).info.experiment_id
    runs = client.search_runs([experiment], f"tags.`mlflow.parentRunId` = '{run_id}'")
    return sorted(runs, key=lambda run: run.data.tags["cegis.attempt"])


def test_each_attempt_is_there_once_after_a_lost_answer_and_a_crash(uri, monkeypatch):
    folder = recorded_folder(races=[1, 2])
    write_attempts(folder, "running", "running")
    first = Copier(folder, uri)
    create = first.client.create_run

    def unanswered(*arguments):
        create(*arguments)
        raise ConnectionError

    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(first.client, "create_run", unanswered)
        first.copy_attempts()
    while first.copy_next():
        pass
    (folder.path / "mlflow.json").unlink()
    write_attempts(folder, "lost", "won", "cancelled", reason="|x| <b>")
    second = Copier(folder, uri)
    while second.copy_next():
        pass
    second.finish("FINISHED")

    client, run_id = second.client, first.run_id
    attempts = children(client, run_id)
    assert [run.info.status for run in attempts] == ["FAILED", "FINISHED", "KILLED"]
    assert attempts[1].info.run_name == "won: attempt 2, network (wide)"
    steps = [[m.step for m in client.get_metric_history(r.info.run_id, "volume")] for r in attempts]
    assert steps == [[1], [2], []]
    tags = client.get_run(run_id).data.tags
    assert tags["winner"] == "attempt 2, network (wide)"
    text = tags["mlflow.note.content"]
    assert text.startswith("**Certified.**") and "Attempt 2 won" in text and "<b>" not in text
    assert [text.count(f"![iteration {step}]") for step in (1, 2)] == [1, 1]


def test_a_long_run_fits_the_description_with_its_winner_and_last_set():
    attempts = write_attempts(recorded_folder(), *["lost"] * 199, "won", reason="é|" * 500)
    records = [{"iteration": k, "race": k, "metrics": {}} for k in range(1, 201)]
    ids = dict.fromkeys(range(1, 201), "f" * 32)
    standing = Standing("certified", "摆" * 900, "é|" * 250, ["摆|" * 900] * 6, 1.0, True, True)
    text = Overview("1", "f" * 32, standing, attempts, ids, records).text()
    assert len(text.encode()) <= LIMIT and "**won**" in text and "0200.png)" in text
    assert text.endswith("final.png)")


def test_a_signal_to_the_copier_itself_ends_the_run_and_its_attempts(uri):
    folder = recorded_folder(races=[1] * 50)
    write_attempts(folder, "running")
    command = [sys.executable, "-m", "cegis.report.copier", folder.path]
    environment = os.environ | {"MLFLOW_TRACKING_URI": uri}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, **pipes) as copier:
        client, run_id = MlflowClient(uri), json.loads(copier.stdout.readline())["run_id"]
        wait_for(lambda: children(client, run_id), "the attempt")
        copier.send_signal(signal.SIGTERM)
        copier.wait(30)
    runs = [client.get_run(run_id), *children(client, run_id)]
    assert [run.info.status for run in runs] == ["KILLED", "KILLED"]
    assert runs[0].data.tags["mlflow.note.content"].startswith("**Interrupted.**")
    names = [run.info.run_name for run in runs]
    assert names == ["interrupted: run", "stopped: attempt 1, network (wide)"]


def copied(folder, uri):
    copier = Copier(folder, uri)
    while copier.copy_next():
        pass
    copier.finish("FINISHED")
    return copier.client.get_run(copier.run_id)


def artifacts(run):
    place = Path(run.info.artifact_uri.removeprefix("file://"))
    return {str(path.relative_to(place)): path for path in place.rglob("*") if path.is_file()}


def test_a_resumed_run_drops_its_old_ending_and_a_finished_one_stays(uri):
    folder, client = recorded_folder(), MlflowClient(uri)
    certified, reason = folder.read_result(), "__a__ " * 3000 + "The end."
    write_json(folder.result, certified | {"verdict": "inconclusive", "reason": reason})
    folder.report.write_text("old")
    first = copied(folder, uri)
    assert (first.info.status, first.info.run_name) == ("FAILED", "inconclusive: run")
    assert "Read all of it" in first.data.tags["mlflow.note.content"]
    assert html.unescape(artifacts(first)["summary.md"].read_text()).count(reason) == 1

    client.update_run(first.info.run_id, name="inconclusive: my own name")
    folder.result.unlink(), folder.report.unlink()
    request = folder.read_request()
    folder.write_request(request.model_copy(update={"settings": Settings(max_iterations=7)}))
    Copier(folder, uri).copy_next()
    going = client.get_run(first.info.run_id)
    assert (going.info.status, going.info.run_name) == ("RUNNING", "running: my own name")
    assert "verdict" not in going.data.tags and list(artifacts(going)) == ["summary.md"]
    assert (
        going.data.tags["limit/max_iterations"] == "7" and "max_iterations" not in going.data.params
    )

    write_json(folder.result, certified | {"share": 0.25})
    ended = copied(folder, uri)
    assert (ended.info.status, ended.info.run_name) == ("FINISHED", "certified 25%: my own name")
    Copier(folder, uri).halt("KILLED")
    assert copied(folder, uri).to_dictionary() == ended.to_dictionary()


def test_an_attempt_has_one_number_its_whole_reason_and_every_exponent(uri):
    folder = recorded_folder()
    metrics = {"volume": 1.23456789012345e-21, "attempt": 1}
    record = {"iteration": 1, "race": 2, "level": 0.0, "outcome": "falsified", "failing": {}}
    folder.write_record(record | {"metrics": metrics} | diamond())
    attempts = write_attempts(folder, "lost", "lost", reason="near __theta__ = 1")
    attempts[1] |= {"recipe": "start 1, wide", "reason": "long " * 2000}
    write_json(folder.path / "attempts.json", {"attempts": attempts})
    short, long = children(MlflowClient(uri), copied(folder, uri).info.run_id)
    assert short.data.tags["mlflow.note.content"] == "near &#95;&#95;theta&#95;&#95; = 1"
    assert artifacts(long)["reason.txt"].read_text() == attempts[1]["reason"]
    assert long.info.run_name == "lost: attempt 2, network (wide)"
    assert (long.data.metrics["attempt"], long.data.metrics["volume"]) == (2, 1.2346e-21)


def test_the_ui_finds_our_experiment_among_others(uri):
    client = MlflowClient(uri)
    client.create_experiment("theirs")
    assert our_page(uri, None) == (None, None)
    ours = Copier(folder := recorded_folder(), uri)
    client.create_run(client.create_experiment("later"))
    assert our_page(uri, None) == ("2", None) == our_page(uri, "00")
    assert our_page(uri, folder.read_request().id.encode().hex()) == ("2", ours.run_id)


def test_an_old_schema_gives_mlflows_advice(uri, capfd):
    with closing(sqlite3.connect("mlflow.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")
    assert follow(recorded_folder(), uri) is None
    said = capfd.readouterr().err
    assert f"mlflow db upgrade {uri}" in said and "catch up" not in said


def test_the_experiments_id_is_followed_and_a_resumed_run_stays_there(uri, monkeypatch):
    folder = recorded_folder()
    number = MlflowClient(uri).create_experiment("mine", Path("artifacts").absolute().as_uri())
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", number)
    first = Copier(folder, uri)
    monkeypatch.delenv("MLFLOW_EXPERIMENT_ID")
    assert first.experiment == number and Copier(folder, uri).run_id == first.run_id


@pytest.mark.parametrize(
    ("number", "name", "words"),
    [("77", "", "no such experiment"), ("x", "", "no such experiment"), ("0", "b", "Unset one")],
)
def test_a_wrong_experiment_id_is_refused(uri, monkeypatch, number, name, words):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", number)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", name)
    with pytest.raises(InputError, match=words):
        Copier(recorded_folder(), uri)


@pytest.mark.parametrize(
    ("store", "name", "expected"),
    [
        ("databricks", "", "/Shared/cegis"),
        ("databricks://profile", "mine", "/Shared/mine"),
        ("databricks", "/Users/ada/mine", "/Users/ada/mine"),
        ("arn:aws:sagemaker", "", "cegis"),
    ],
)
def test_a_hosted_store_places_its_own_artifacts(uri, monkeypatch, store, name, expected):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", name)
    experiment = choose_experiment(MlflowClient(uri), store, Path("run"))
    assert experiment.name == expected and "mlflow-artifacts" not in experiment.artifact_location


def test_one_copier_serves_runs_in_turn(uri):
    copiers, runs = [], []
    with one_copier():
        for name, races in (("first", [1]), ("second", [1, 1])):
            runs.append(follow(recorded_folder(races, name), uri))
            children = psutil.Process().children()
            copiers += [p for p in alive(children) if "cegis.report.copier" in p.cmdline()]
    assert copiers == copiers[:1] * 2 and not alive(copiers)
    client = MlflowClient(uri)
    assert [client.get_run(run).info.status for run in runs] == ["FINISHED"] * 2
    assert [len(client.get_metric_history(run, "volume")) for run in runs] == [1, 2]


@pytest.mark.parametrize("variable", [None, "MLFLOW_EXPERIMENT_ID"])
def test_a_deleted_experiment_stays_deleted(uri, variable, monkeypatch):
    first = Copier(recorded_folder(name="first"), uri)
    client = first.client
    client.delete_experiment(first.experiment)
    if variable:
        monkeypatch.setenv(variable, first.experiment)
    second, resumed = Copier(recorded_folder(name="second"), uri), Copier(first.folder, uri)
    assert client.get_experiment(first.experiment).lifecycle_stage == "deleted"
    assert client.get_run(first.run_id).info.lifecycle_stage == "deleted"
    assert client.get_experiment(second.experiment).name == "cegis-2"
    found = {run.info.run_id for run in client.search_runs([second.experiment])}
    assert found == {second.run_id, resumed.run_id}


def test_the_last_description_is_kept_with_asynchronous_logging(uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", "true")
    monkeypatch.setenv("MLFLOW_ASYNC_LOGGING_BUFFERING_SECONDS", "60")
    run_id = follow(recorded_folder(), uri)
    tags = MlflowClient(uri).get_run(run_id).data.tags
    assert "All four claims are proven" in tags["mlflow.note.content"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_and_folders_in_latin_1(uri, monkeypatch):
    name = os.fsdecode(b"caf\xe9")
    Path(name).mkdir()
    shutil.move("mlflow.db", name)
    monkeypatch.chdir(name)
    Path(f"{name}.json").write_text(json.dumps(shrinking().document | {"name": None}))
    options = {"out": name, "tracking": "sqlite:///mlflow.db", "method": "adaptive", "quiet": True}
    result = cegis.certify(f"{name}.json", diamond(), **options)
    assert result.verdict == "certified"
    assert r"caf\xe9/certificate.json" in terminal.summary(result)
    assert r"<h1>caf\xe9 " in Path(name, "report.html").read_text()
    assert "for: caf" in cegis.export(name, f"{name}.c").read_text()
    run = result.mlflow["run_id"]
    assert list(Path("mlflow-artifacts", run).glob("*/certificate.json"))
    with closing(sqlite3.connect("mlflow.db")) as store:
        assert store.execute("SELECT name, status FROM runs").fetchall() == [
            (r"certified 28.4%: caf\xe9", "FINISHED")
        ]
