"""The commands of docker-compose.yml and the RayJob's entry point, against real servers."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import urllib.error
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import pytest
from mlflow import MlflowClient
from sqlalchemy.exc import OperationalError

from cegis.report.copier import Copier
from cegis.report.store_errors import advice, is_permanent
from tests.clusters import free_port, wait_for
from tests.deploy import files
from tests.deploy.machine import Machine
from tests.report.folders import recorded_folder

POSTGRES = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
SECRETS = {"RAY_AUTH_TOKEN": "a-token-for-this-test", "POSTGRES_PASSWORD": "a/p@ssword"}

pytestmark = pytest.mark.skipif(
    not (POSTGRES and shutil.which("wget")), reason="needs PostgreSQL's server and wget"
)


class Stack:
    """Stands in for the engine: host names become loopback, ports free ones, volumes folders."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.services = files.compose_services(**SECRETS, PROBLEM=str(files.EASY_PROBLEM))
        self.ports = {port: free_port() for port in ("5000", "5432", "6379", "8265")}
        self._agent_ports = {name: free_port() for name in self.services}
        self._processes: dict[str, subprocess.Popen] = {}

    def translate(self, name: str, command: str | list[str]) -> list[str]:
        ports = {**self.ports, "52365": self._agent_ports[name]}

        def local(word: str) -> str:
            word = re.sub(r"(ray-head|(?<=//)mlflow|postgres)(?=:\d)|0\.0\.0\.0", "127.0.0.1", word)
            word = re.sub(r"(?<![\w/])/(?=runs|artifacts)", f"{self.machine.folder}/", word)
            return re.sub(r"\b\d+\b", lambda number: str(ports.get(number[0], number[0])), word)

        return list(map(local, shlex.split(command) if isinstance(command, str) else command))

    def start(self, name: str, command: str | None = None) -> subprocess.Popen:
        service = self.services[name]
        self._processes[name] = self.machine.start(
            self.translate(name, command or service["command"]),
            files.image_environment() | service["environment"],
        )
        return self._processes[name]

    def start_postgres(self, cleanup: ExitStack) -> None:
        """What the official image does with its variables."""
        variables = self.services["postgres"]["environment"]
        user = "nobody" if os.geteuid() == 0 else None
        home = self.machine.folder / "postgres"
        home.mkdir()
        (home / "password").write_text(variables["POSTGRES_PASSWORD"])
        if user:
            self.machine.folder.chmod(0o711)
            for path in (home, home / "password"):
                shutil.chown(path, user)
        data, owner, port = home / "data", variables["POSTGRES_USER"], self.ports["5432"]
        initdb = [POSTGRES / "initdb", data, "-U", owner, "-A", "scram-sha-256", "--no-sync"]
        initdb += ["--pwfile", home / "password"]
        self.machine.finish(self.machine.start(initdb, {}, user=user))
        where = ["-h", "127.0.0.1", "-p", str(port)]
        server = [POSTGRES / "postgres", "-D", data, *where, "-k", home, "-F"]
        self._processes["postgres"] = process = self.machine.start(server, {}, user=user)
        # Killed outright, it would leave its shared memory behind.
        cleanup.callback(process.wait, 30)
        cleanup.callback(process.send_signal, signal.SIGQUIT)
        self.wait_until_healthy("postgres")
        createdb = [POSTGRES / "createdb", *where, "-U", owner, variables["POSTGRES_DB"]]
        password = {"PGPASSWORD": variables["POSTGRES_PASSWORD"]}
        self.machine.finish(self.machine.start(createdb, password))

    def wait_until_healthy(self, name: str) -> None:
        check = self.translate(name, self.services[name]["healthcheck"]["test"][1:])
        process = self._processes[name]

        def healthy() -> bool:
            assert process.poll() is None, self.machine.output(process)
            return subprocess.run(check, capture_output=True).returncode == 0

        wait_for(healthy, f"{name} to be healthy", seconds=180)

    def ask_mlflow(self, path: str, host: str = "mlflow:5000", **body) -> dict:
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.ports['5000']}/api/2.0/mlflow/{path}",
            json.dumps(body).encode(),
            {"Host": host.replace("5000", str(self.ports["5000"]))}
            | {"Content-Type": "application/json"},
        )
        with urllib.request.urlopen(request, timeout=30) as response:
            return json.load(response)

    def verdict(self, run: str) -> str:
        certificate = self.machine.folder / "runs" / run / "certificate.json"
        return json.loads(certificate.read_text())["verdict"]


@pytest.fixture(scope="module")
def stack():
    with Machine() as machine, ExitStack() as cleanup:
        stack = Stack(machine)
        stack.start("ray-head")
        stack.start_postgres(cleanup)
        stack.start("mlflow")
        stack.wait_until_healthy("ray-head")
        stack.start("ray-worker")
        stack.wait_until_healthy("ray-worker")
        stack.wait_until_healthy("mlflow")
        yield stack


def test_mlflow_answers_to_its_service_name_and_to_no_other(stack):
    assert stack.ask_mlflow("experiments/search", max_results=10)["experiments"]
    with pytest.raises(urllib.error.HTTPError, match="403"):
        stack.ask_mlflow("experiments/search", host="other:5000", max_results=10)


def test_the_ray_dashboard_wants_the_token(stack):
    with pytest.raises(urllib.error.HTTPError, match="401"):
        urllib.request.urlopen(f"http://127.0.0.1:{stack.ports['8265']}/api/jobs/", timeout=30)


def test_the_job_certifies_and_reports_to_mlflow(stack):
    stack.machine.finish(stack.start("job"))
    assert stack.verdict("first") == "certified"
    experiments = stack.ask_mlflow("experiments/search", max_results=10)["experiments"]
    ids = [experiment["experiment_id"] for experiment in experiments]
    runs = stack.ask_mlflow("runs/search", experiment_ids=ids)["runs"]
    (run,) = [run for run in runs if run["info"]["run_name"].endswith(": first")]
    assert run["info"]["status"] == "FINISHED"
    assert list((stack.machine.folder / "artifacts").rglob("certificate.json"))


@pytest.mark.slow
def test_the_rayjobs_entry_point_runs_under_ray_job_submit(stack):
    entrypoint = files.rayjob()["entrypoint"].replace("vanderpol", str(files.EASY_PROBLEM), 1)
    submit = f"ray job submit --address http://ray-head:8265 -- {entrypoint}"
    stack.machine.finish(stack.start("job", submit))
    assert stack.verdict("vanderpol") == "certified"


def test_stopping_a_ray_job_marks_its_mlflow_run(stack):
    def jobs(path, body=None):  # what `ray job` sends, without its seconds of imports
        request = urllib.request.Request(
            f"http://127.0.0.1:{stack.ports['8265']}/api/jobs/{path}",
            None if body is None else json.dumps(body).encode(),
            {"Authorization": f"Bearer {SECRETS['RAY_AUTH_TOKEN']}"},
        )
        with urllib.request.urlopen(request, timeout=60) as response:
            return json.load(response)

    run = f"cegis run {files.EASY_PROBLEM} --grow --out /runs/stopped --tracking http://mlflow:5000"
    jobs("", {"entrypoint": shlex.join(stack.translate("job", run)), "submission_id": "stopped"})
    bookmark = stack.machine.folder / "runs/stopped/mlflow.json"
    wait_for(bookmark.exists, "the MLflow run")
    jobs("stopped/stop", {})
    wait_for(lambda: jobs("stopped")["status"] == "STOPPED", "the job to stop")
    client = MlflowClient(f"http://127.0.0.1:{stack.ports['5000']}")
    assert client.get_run(json.loads(bookmark.read_text())["run_id"]).info.status == "KILLED"


def postgres_uri(stack, scheme="postgresql", password="a%2Fp%40ssword"):
    return f"{scheme}://mlflow:{password}@127.0.0.1:{stack.ports['5432']}/mlflow"


def test_postgres_is_a_store_with_or_without_the_drivers_name(stack, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "direct")
    folder = recorded_folder()
    (plain := Copier(folder, postgres_uri(stack))).finish("FINISHED")
    assert plain.client.get_run(plain.run_id).info.status == "FINISHED"
    assert Copier(folder, postgres_uri(stack, "postgresql+psycopg2")).run_id == plain.run_id


def test_a_wrong_password_is_reported_and_not_shown(stack):
    uri = postgres_uri(stack, password="hunter2")
    with pytest.raises(OperationalError) as caught:
        Copier(recorded_folder(), uri)
    said = advice(caught.value, uri)
    assert is_permanent(caught.value)
    assert "password authentication failed" in said and "hunter2" not in said
