"""The loop's side of MLflow. A process of its own copies the run's folder to the store, so a
slow or dead server never holds up the loop."""

import json
import os
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Self, cast

from cegis.loop.folder import RunFolder
from cegis.report.progress import Progress
from cegis.report.stores import without_credentials
from cegis.support.environment import for_our_child
from cegis.support.files import legible

# Keeps MLflow from calling the outside, from retrying for minutes, and from queueing what it
# would lose when the copier ends.
MLFLOW_ENVIRONMENT = {
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
SUMMARY = "summary.md"  # the artifact that a run's link opens on
_SILENCE = 30.0  # seconds without news from the copier before the loop ends without it

Process = subprocess.Popen[str]
_idle: ContextVar[dict[str, Process] | None] = ContextVar("copiers", default=None)  # by URI


@contextmanager
def one_copier() -> Iterator[None]:
    """Within this block, a copier that has finished stays for the next run: it starts slowly."""
    idle: dict[str, Process] = {}
    token = _idle.set(idle)
    try:
        yield
    finally:
        _idle.reset(token)
        for process in idle.values():
            _end(process)


@contextmanager
def early_copier(uri: str) -> Iterator[None]:
    """For a run that is about to begin: the copier loads MLflow while this process loads JAX."""
    with one_copier() if _idle.get() is None else nullcontext():
        if uri != "off" and uri not in (idle := cast(dict[str, Process], _idle.get())):
            idle[uri] = _started("", uri)
        yield


def _copier(folder: Path, uri: str) -> Process:
    if process := (_idle.get() or {}).pop(uri, None):
        if _told(process, json.dumps(str(folder))):
            return process
        _end(process)
    return _started(str(folder), uri)


def _started(folder: str, uri: str) -> Process:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "cegis.report.copier", folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # MLflow's own messages may hold the URI
        env=for_our_child() | MLFLOW_ENVIRONMENT | {"MLFLOW_TRACKING_URI": uri},
        text=True,
        # A new store records the working folder, and takes only UTF-8.
        cwd=None if legible(here := os.getcwd()) == here else os.sep,
        start_new_session=True,  # Ctrl-C is for the loop, which then tells the copier
    )


def _told(process: Process, line: str) -> bool:
    with suppress(OSError):
        print(line, file=process.stdin, flush=True)
        return True
    return False


def _end(process: Process, listener: threading.Thread | None = None) -> None:
    process.kill()
    process.wait()
    if listener:
        listener.join(1.0)
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            cast(IO[str], pipe).close()


def run_link(server: str, experiment_id: str, run_id: str | None = None, tab: str = "") -> str:
    page = "/".join(filter(None, ["runs", run_id, tab]))
    return (
        f"{server.rstrip('/')}/#/experiments/{experiment_id}/{page}?workflowType=machine_learning"
    )


def page_link(experiment_id: str, run_id: str, tab: str = "") -> str:
    """Within MLflow. It is relative, so that it holds behind any host name or path prefix.

    MLflow reads an artifact's name only when the page loads, which a query before the # forces.
    """
    query = f"?{Path(tab).stem}" * tab.startswith("artifacts/")
    return query + run_link("", experiment_id, run_id, tab).removeprefix("/")


class Tracking:
    """Leaving the `with` block gives the MLflow run its status."""

    def __init__(self, folder: RunFolder, uri: str, progress: Progress) -> None:
        self._folder, self._uri, self._progress = folder, uri, progress
        self._process: Process | None = None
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
            self._process = _copier(self._folder.path.absolute(), self._uri)
            self._listener.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._process is None:
            return
        status = "FINISHED" if kind is None else "KILLED" if kind is KeyboardInterrupt else "FAILED"
        _told(self._process, status)
        self._heard, patience = time.monotonic(), _SILENCE if kind is None else 6.0
        try:
            while self._listener.is_alive() and time.monotonic() - self._heard < patience:
                self._listener.join(0.1)
        finally:
            if self._delivered and (idle := _idle.get()) is not None:
                idle[self._uri] = self._process
            else:
                _end(self._process, self._listener)
        if kind is None and not self._delivered:
            when = "Once its error is mended, " if self._refused else ""
            self._progress.warn(
                f"MLflow is not up to date. {when}`cegis resume {self._path}` sends the rest."
            )

    def _listen(self) -> None:
        assert self._process is not None and self._process.stdout is not None
        uri = without_credentials(self._uri)
        for line in self._process.stdout:
            if not line.startswith('{"'):
                continue
            news, self._heard = json.loads(line), time.monotonic()
            if "done" in news:
                self._delivered = True
                return
            if "run_id" in news and self._run_id is None:
                self._run_id = news["run_id"]
                link = run_link(uri, news["experiment_id"], self._run_id, f"artifacts/{SUMMARY}")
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
