"""The pool's handle on its Ray driver: start it, talk to it, end it with all that it started."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path

from .local_ray import private_environment
from .messages import FAREWELL_SECONDS, Event, Failed, Order, Request

# Ray puts Unix sockets some 70 characters below its folder, and their paths end at 107.
LONGEST_TEMPORARY_FOLDER = 20


def scratch_folder() -> Path:
    parent = tempfile.gettempdir()
    short = len(parent) <= LONGEST_TEMPORARY_FOLDER
    return Path(tempfile.mkdtemp(prefix="ray-", dir=parent if short else "/tmp"))


class DriverProcess:
    def __init__(
        self, address: str, workers: int | None, versions: Mapping[str, str], gpus: bool
    ) -> None:
        self._scratch = scratch_folder()
        environment = dict(os.environ)
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        # Under `uv run`, Ray would upload the current folder and build an environment from it.
        environment["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"
        # A dead head node is noticed after this long, instead of a minute.
        environment.setdefault("RAY_gcs_rpc_server_reconnect_timeout_s", "20")
        worker_environment = {}
        try:
            if address == "local":
                # Inside a Ray job, this would bring in the settings of the job's own cluster.
                environment.pop("RAY_JOB_CONFIG_JSON_ENV_VAR", None)
                environment |= private_environment(self._scratch)
                # Tasks keep their caches under the real home.
                worker_environment["HOME"] = os.path.expanduser("~")
            self._token = environment.get("RAY_AUTH_TOKEN", "").strip()
            self._connection, theirs = Pipe()
            self._request = Request(
                address, workers, dict(versions), str(self._scratch), worker_environment, gpus
            )
            self._connection.send(self._request)
            with theirs, (self._scratch / "driver.log").open("wb") as log:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", f"{__package__}.driver", str(theirs.fileno())],
                    env=environment,
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,  # out of Ctrl-C's reach, and one group to kill
                )
        except BaseException:
            shutil.rmtree(self._scratch, ignore_errors=True)
            raise

    def send(self, task: Order) -> None:
        with suppress(OSError):  # `events` reports that the driver is gone
            self._connection.send(task)

    def events(self) -> Iterator[Event]:
        """What the driver reports. The last event is always a failure."""
        try:
            while not isinstance(event := self._connection.recv(), Failed):
                yield event
            message = event.message
        except (EOFError, OSError):
            message = (
                "The connection to Ray was lost. Check that its head node is running and that "
                f"this machine has free memory, then run again. {self._last_words()}"
            )
        yield Failed(self._without_credentials(message.strip()))

    def stop(self) -> None:
        """Nothing in the driver needs saving, and a cluster ends the actors of a dead driver."""
        if self._request.is_client:
            with suppress(OSError, subprocess.TimeoutExpired):
                self._connection.send(None)
                self._process.wait(FAREWELL_SECONDS)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _last_words(self) -> str:
        with suppress(OSError, IndexError):
            log = (self._scratch / "driver.log").read_text(errors="replace")
            return f"Ray's last message: {log.strip().splitlines()[-1][:400]}"
        return ""

    def _without_credentials(self, message: str) -> str:
        if self._token:
            message = re.sub(rf"(?<!\w){re.escape(self._token)}(?!\w)", "***", message)
        message = re.sub(r"(?<=[\s'])(\w+://)?\S+@", r"\1***@", message)
        return re.sub(r"\?\w+=[^\s']*", "?***", message)
