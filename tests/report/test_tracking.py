"""Against a real `mlflow server`, and its pages in a real browser."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from mlflow import MlflowClient

import cegis
from cegis.report.stores import without_credentials
from cegis.report.tracking import MLFLOW_ENVIRONMENT
from tests.clusters import free_port, wait_for
from tests.report.browsers import BROWSER
from tests.support import COMMAND, EASY, command


@contextmanager
def server(port):
    arguments = ["server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    arguments += [
        "--backend-store-uri",
        "sqlite:///server.db",
        "--artifacts-destination",
        "artifacts",
    ]
    environment = os.environ | MLFLOW_ENVIRONMENT | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [sys.executable, "-m", "mlflow", *arguments],
        env=environment,
        start_new_session=True,
        **quiet,
    )

    def healthy():
        with suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{port}/health"):
            return True

    try:
        wait_for(healthy, "the MLflow server")
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def copied():
    path = Path("run/mlflow.json")
    return json.loads(path.read_text())["iterations"] if path.exists() else 0


def recorded():
    return len(list(Path("run/iterations").glob("*.json")))


def assert_each_iteration_once(uri, run_id, count):
    client = MlflowClient(uri)
    run = client.get_run(run_id)
    runs = client.search_runs([run.info.experiment_id])
    attempts = [other.data.tags.get("cegis.attempt") for other in runs]
    assert attempts.count(None) == 1 and len(set(attempts)) == len(attempts)
    assert (run.info.status, run.data.tags["verdict"], run.data.params["seed"]) == (
        "FINISHED",
        "certified",
        "0",
    )
    steps = list(range(1, count + 1))
    assert sorted(metric.step for metric in client.get_metric_history(run_id, "volume")) == steps
    pictures = [
        file.path for file in client.list_artifacts(run_id, "images") if file.path.endswith(".webp")
    ]
    assert sorted(int(re.search(r"step\+(\d+)", name)[1]) for name in pictures) == [
        0,
        *steps,
        count + 1,
    ]
    assert len(client.list_artifacts(run_id, "candidates")) == count
    assert len(client.list_artifacts(run_id, "sets")) == count + 1


def assert_charts_and_pictures(link):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page(
            viewport={"width": 1500, "height": 6000}
        )
        page.route(
            "**/*",
            lambda r: r.continue_() if r.request.url.startswith("http://127.0.0.1:") else r.abort(),
        )
        page.goto(link.replace("/artifacts/summary.md", ""))
        page.get_by_text("of the allowed states").wait_for(timeout=60_000)
        first = page.locator("img[src$='sets/0001.png']")
        page.wait_for_function("image => image.naturalWidth > 0", arg=first.element_handle())
        charts = page.get_by_role("link", name="Charts", exact=True).get_attribute("href")
        page.goto(link.partition("#")[0] + charts)
        page.locator("h4[title$='certified_volume']").first.wait_for(timeout=60_000)
        sections = page.locator("body").inner_text()
        assert sections.index("at a glance") < sections.index("cells")
        page.locator(".js-plotly-plot").first.wait_for(timeout=60_000)
        page.get_by_placeholder("Search metric charts").fill("set")
        picture = page.locator("img[src*='step'], img[src^='blob:']").first
        picture.wait_for(timeout=20_000)
        page.wait_for_function("image => image.naturalWidth > 0", arg=picture.element_handle())


@pytest.mark.slow
def test_an_outage_and_a_crash_leave_every_iteration_there_once():
    port = free_port()
    uri = f"http://ada:hunter2@127.0.0.1:{port}"
    job = [
        "run",
        EASY,
        "--grow",
        "--method",
        "adaptive",
        "--out",
        "run",
        "--tracking",
        uri,
        "--json",
    ]
    with open("log", "w") as log:
        with server(port):
            process = subprocess.Popen([*COMMAND, *map(str, job)], stdout=log, stderr=log)
            wait_for(copied, "the first iteration in MLflow")
        before = recorded()
        wait_for(
            lambda: recorded() > before + 1 and "Warning" in Path("log").read_text(),
            "the loop to go on",
        )
        process.send_signal(signal.SIGSTOP)
    with server(port):
        wait_for(lambda: copied() == recorded(), "MLflow to catch up")
        process.kill()
        process.wait()
        Path("run/mlflow.json").unlink()  # as if the crash had come just before it was written
        finished = command(*job, "--set", f"max_iterations={recorded() + 1}")
        result = json.loads(finished.stdout)
        assert_each_iteration_once(
            result["mlflow"]["tracking_uri"], result["mlflow"]["run_id"], result["iterations"]
        )
        assert Path("log").read_text().count("Warning") == 1
        written = b"".join(path.read_bytes() for path in Path("run").rglob("*") if path.is_file())
        assert (
            b"hunter2"
            not in written + (finished.stdout + finished.stderr + Path("log").read_text()).encode()
        )
        if not BROWSER:
            pytest.skip("The store is whole, but there is no Chromium to look at its pages.")
        assert_charts_and_pictures(re.search(r"MLflow: (\S+)", finished.stderr)[1])


def test_the_default_store_and_the_ui(monkeypatch):
    (home := Path("My%20Work #1?&é").absolute()).mkdir()
    monkeypatch.chdir(home)
    result = cegis.run(EASY, method="adaptive", quiet=True)
    escaped = f"{home.parent}/My%2520Work #1%3F&é"
    assert result.mlflow["tracking_uri"] == f"sqlite:///{escaped}/runs/mlflow.db"
    assert [path for path in home.parent.iterdir() if path.name.startswith("My")] == [home]
    assert_each_iteration_once(*result.mlflow.values(), result.iterations)
    assert [path.name for path in Path.cwd().iterdir()] == ["runs"]
    run = MlflowClient(result.mlflow["tracking_uri"]).get_run(result.mlflow["run_id"])
    assert run.data.tags["family"] == result.barrier
    with subprocess.Popen(
        [*COMMAND, "ui", result.folder, "--no-browser", "--port", str(free_port())],
        stdout=subprocess.PIPE,
        text=True,
    ) as ui:
        try:
            address, page = ui.stdout.readline().strip().split("/#")
            assert result.mlflow["run_id"] in page and page.endswith(
                "workflowType=machine_learning"
            )
            query = (
                f"{address}/get-artifact?run_uuid={result.mlflow['run_id']}&path=certificate.json"
            )
            with urllib.request.urlopen(query) as answer:
                assert answer.read() == Path(result.certificate).read_bytes()
        finally:
            ui.terminate()
    assert ui.returncode == 130


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://me:p@ss/word@db:5432/x",
        "postgresql://db:5432/x?password=secret",
        "postgresql://token@db:5432/x",
    ],
)
def test_credentials_are_removed(uri):
    assert without_credentials(uri) == "postgresql://db:5432/x"


@pytest.mark.parametrize(
    "uri",
    ["mysql://db/m?user=me@x&password=SECRET", "mysql://me:SEC?RET@db", "me:SECRET@host:5000"],
)
def test_credentials_in_odd_places_are_removed_too(uri):
    assert "SEC" not in without_credentials(uri) and "RET" not in without_credentials(uri)
