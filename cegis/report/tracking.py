"""The loop's side of MLflow. A process of its own copies the run's folder to the store, so a
slow or dead server never holds up the loop."""

import json
import os
import shlex
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Self

from cegis.loop.folder import RunFolder
from cegis.report.progress import Progress
from cegis.report.stores import resolve_uri, sqlite_file, without_credentials

__all__ = [
    "MLFLOW_ENVIRONMENT",
    "Tracking",
    "resolve_uri",
    "run_link",
    "sqlite_file",
    "without_credentials",
]

# Keeps MLflow from calling the outside, and from retrying for minutes.
MLFLOW_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_SILENCE = 30.0  # seconds without news from the copier before the loop ends without it


def run_link(server: str, experiment_id: str, run_id: str | None = None, tab: str = "") -> str:
    """A run opens on its overview, whose description shows its progress."""
    page = "/".join(filter(None, ["runs", run_id, tab]))
    return (
        f"{server.rstrip('/')}/#/experiments/{experiment_id}/{page}?workflowType=machine_learning"
    )


class Tracking:
    """Leaving the `with` block gives the MLflow run its status."""

    def __init__(self, folder: RunFolder, uri: str, progress: Progress) -> None:
        self._folder, self._uri, self._progress = folder, uri, progress
        self._process: subprocess.Popen[str] | None = None
        self._run_id: str | None = None
        self._warned = self._refused = self._delivered = False
        self._path = shlex.quote(str(folder.path))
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
            when = "Once its error is mended, " if self._refused else ""
            self._progress.warn(
                f"MLflow is not up to date. {when}`cegis resume {self._path}` sends the rest."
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
                    where = link if uri.startswith("http") else f"cegis ui {self._path}"
                    self._progress.note(f"MLflow: {where}")
                if "refusal" in news and not self._refused:
                    self._refused = True
                    self._progress.warn(
                        f"Warning: MLflow at {uri} cannot be used, and waiting will not help: "
                        f"{news['refusal']} The run goes on, and its folder keeps everything."
                    )
                if "error" in news and not (self._warned or self._refused):
                    self._warned = True
                    self._progress.warn(
                        f"Warning: MLflow at {uri} cannot be used ({news['error']}). "
                        "The run goes on, and MLflow will catch up."
                    )
