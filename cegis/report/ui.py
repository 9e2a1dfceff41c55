"""Opens MLflow's UI on a run's page, starting a server on loopback if the store is a database."""

import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cegis.errors import InputError, ResourceError
from cegis.loop.folder import RUNS, RunFolder
from cegis.report.stores import for_mlflow, resolve_uri, sqlite_file, without_credentials
from cegis.report.tracking import MLFLOW_ENVIRONMENT, SUMMARY, run_link
from cegis.support.files import read_json


def serve(
    folder: Path | None,
    tracking: str | None,
    port: int | None,
    browser: bool,
    say: Callable[[str], None],
) -> None:
    """Without a folder, it shows the list of runs. It serves until it is interrupted."""
    bookmarks = (
        [folder / "mlflow.json"]
        if folder
        else sorted(RUNS.glob("*/mlflow.json"), key=os.path.getmtime)
    )
    if folder and not bookmarks[0].is_file():
        raise InputError(f"{folder}: holds no run that was logged to MLflow. Check the path.")
    places = [read_json(path) for path in bookmarks]
    uri = resolve_uri(tracking, places[0]["tracking_uri"] if folder else None)
    public = without_credentials(uri)
    if uri == "off" or ((database := sqlite_file(uri)) and not os.path.isfile(database)):
        raise InputError(
            f"There is no MLflow store at {public}. Start `cegis run` first, or give --tracking."
        )
    place: dict[str, str] = next(
        (place for place in reversed(places) if place["tracking_uri"] == public), {}
    )

    identity = RunFolder(folder).read_request().id.encode().hex() if folder else None

    tab = f"artifacts/{SUMMARY}" * bool(place.get("summary"))

    def show(server: str) -> None:
        experiment, run = place.get("experiment_id"), place.get("run_id") if folder else None
        with suppress(Exception):  # the folders' own notes must do for a store that does not answer
            experiment, run = _asked(uri, identity)
        link = (
            run_link(server, experiment, run, tab if run else "")
            if experiment
            else f"{server.rstrip('/')}/#/experiments"
        )
        say(link)
        if browser:
            webbrowser.open(link)

    if uri.startswith("http"):
        return show(public)
    port = _free_port(port)
    command = [
        sys.executable,
        "-P",
        "-m",
        "mlflow",
        "server",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
    ]
    settings = {
        "MLFLOW_BACKEND_STORE_URI": for_mlflow(uri),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with tempfile.TemporaryDirectory() as scratch:
        server = subprocess.Popen(
            [*command, "--workers", "1"],
            env=os.environ | MLFLOW_ENVIRONMENT | settings,
            cwd=scratch,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.2)
            if server.poll() is None:
                show(f"http://127.0.0.1:{port}")
                server.wait()
            again = shlex.join(["mlflow", "server", "--backend-store-uri", for_mlflow(public)])
            raise ResourceError(f"The MLflow server ended. `{again}` shows why.")
        finally:
            _stop(server)


def _asked(uri: str, identity: str | None) -> tuple[str | None, str | None]:
    os.environ.update(MLFLOW_ENVIRONMENT)  # before the import
    from cegis.report.experiments import our_page

    return our_page(uri, identity)


def _stop(server: subprocess.Popen[bytes]) -> None:
    """With its children, one of which holds the port."""
    if hasattr(os, "killpg"):
        # macOS denies permission if only zombies are left.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(server.pid, signal.SIGTERM)
    elif server.poll() is None:  # Windows
        with suppress(OSError):
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(server.pid)], capture_output=True)
        server.kill()
    server.wait()


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _free_port(wanted: int | None) -> int:
    usual = 5001 if sys.platform == "darwin" else 5000  # macOS keeps 5000 for AirPlay
    for port in [usual, 0] if wanted is None else [wanted]:
        with suppress(OSError, OverflowError):
            # On macOS, binding succeeds even while another program listens on all addresses.
            if port and _answers(port):
                continue
            with socket.create_server(("127.0.0.1", port)) as listener:
                return int(listener.getsockname()[1])
    raise InputError(f"--port: {wanted} is in use or not allowed. Choose another.")
