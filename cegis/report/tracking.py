"""The loop's side of MLflow. A process of its own copies the run's folder to the store, so a
slow or dead server never holds up the loop."""

import json
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from cegis.errors import InputError, quoted
from cegis.loop.folder import RUNS, RunFolder
from cegis.report.progress import Progress
from cegis.support.words import as_listed

# Keeps MLflow from calling the outside, and from retrying for minutes.
MLFLOW_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_SCHEMES = ("http", "https", "sqlite", "postgresql", "mysql", "mssql", "databricks", "arn")
_SILENCE = 30.0  # seconds without news from the copier before the loop ends without it


def without_credentials(uri: str) -> str:
    if uri.startswith("sqlite"):
        return uri
    scheme, separator, rest = uri.partition("://") if "://" in uri else ("", "", uri)
    secret, _, place = rest.rpartition("@")
    # With a ? before the @, the secret may lie on either side of it.
    return scheme + separator + ("..." if "?" in secret else place.partition("?")[0])


def resolve_uri(given: str | None, stored: str | None = None) -> str:
    """`stored` has lost its credentials, which the environment may still hold."""
    environment = os.environ.get("MLFLOW_TRACKING_URI")
    if not given and stored and not (environment and without_credentials(environment) == stored):
        return stored
    uri: str = as_listed(given or environment or f"sqlite:///{RUNS}/mlflow.db", ["off"])
    if uri != "off" and re.split(r"[:+]", uri)[0] not in _SCHEMES:
        raise InputError(
            f"--tracking: {quoted(without_credentials(uri))} is not an MLflow store. "
            "Use off, http://HOST:PORT or sqlite:///FILE."
        )
    database = sqlite_file(uri)
    return f"sqlite:///{os.path.abspath(database)}" if database else uri


def sqlite_file(uri: str) -> Path | None:
    return Path(uri.removeprefix("sqlite:///")) if uri.startswith("sqlite:///") else None


def run_link(server: str, experiment_id: str, run_id: str | None = None) -> str:
    page = f"runs/{run_id}/model-metrics" if run_id else "runs"
    return (
        f"{server.rstrip('/')}/#/experiments/{experiment_id}/{page}?workflowType=machine_learning"
    )


class Tracking:
    """Leaving the `with` block gives the MLflow run its status."""

    def __init__(self, folder: RunFolder, uri: str, progress: Progress) -> None:
        self._folder, self._uri, self._progress = folder, uri, progress
        self._process: subprocess.Popen[str] | None = None
        self._run_id: str | None = None
        self._warned = self._delivered = False
        self._heard = time.monotonic()
        self._listener = threading.Thread(target=self._listen, daemon=True)

    @property
    def summary(self) -> dict[str, str | None] | None:
        if self._uri == "off":
            return None
        return {"tracking_uri": without_credentials(self._uri), "run_id": self._run_id}

    def __enter__(self) -> Self:
        if self._uri != "off":
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "cegis.report.copier",
                    str(self._folder.path.absolute()),
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # MLflow's own messages may hold the URI
                env=os.environ
                | MLFLOW_ENVIRONMENT
                | {
                    "MLFLOW_TRACKING_URI": self._uri,
                    "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
                },
                text=True,
                start_new_session=True,  # Ctrl-C is for the loop, which then tells the copier
            )
            self._listener.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._process is None or self._process.stdin is None:
            return
        status = "FINISHED" if kind is None else "KILLED" if kind is KeyboardInterrupt else "FAILED"
        with suppress(OSError), self._process.stdin as pipe:
            pipe.write(status + "\n")
        self._heard, patience = time.monotonic(), _SILENCE if kind is None else 6.0
        try:
            while self._listener.is_alive() and time.monotonic() - self._heard < patience:
                self._listener.join(0.1)
        finally:
            self._process.kill()
            self._process.wait()
        if kind is None and not self._delivered:
            self._progress.warn(
                f"MLflow is not up to date. `cegis resume {self._folder.path}` sends the rest."
            )

    def _listen(self) -> None:
        assert self._process is not None and self._process.stdout is not None
        uri = without_credentials(self._uri)
        with self._process.stdout as lines:
            for line in lines:
                if not line.startswith('{"'):
                    continue
                news, self._heard = json.loads(line), time.monotonic()
                self._delivered |= "done" in news
                if "run_id" in news and self._run_id is None:
                    self._run_id = news["run_id"]
                    link = run_link(uri, news["experiment_id"], self._run_id)
                    where = link if uri.startswith("http") else f"cegis ui {self._folder.path}"
                    self._progress.note(f"MLflow: {where}")
                if "error" in news and not self._warned:
                    self._warned = True
                    self._progress.warn(
                        f"Warning: MLflow at {uri} cannot be used ({news['error']}). "
                        "The run goes on, and MLflow will catch up."
                    )
