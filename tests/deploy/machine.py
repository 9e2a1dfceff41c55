"""Run deployment commands as plain processes of this machine, on loopback."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Self

from tests.clusters import ROOT
from workers.driver_process import scratch_folder
from workers.local_ray import private_environment

# Nodes that share a machine cannot share Ray's default range of worker ports.
RAY = """#!{python}
import sys
from tests.clusters import ray_on_loopback
if sys.argv[1] == "start":
    sys.argv += ["--min-worker-port=0", "--max-worker-port=0"]
ray_on_loopback(light={light})
"""


class Machine:
    def __init__(self, *, light_ray: bool = False) -> None:
        self.folder = scratch_folder()
        self._logs: dict[subprocess.Popen, Path] = {}
        (self.folder / "bin").mkdir()
        self.install("ray", RAY.format(python=sys.executable, light=light_ray))
        path = [self.folder / "bin", Path(sys.executable).parent, os.environ["PATH"]]
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("RAY_")},
            **private_environment(self.folder),
            "PATH": os.pathsep.join(map(str, path)),
            "PYTHONPATH": str(ROOT),
        }
        # The deployment must bring its own.
        del self.environment["RAY_AUTH_TOKEN"], self.environment["RAY_AUTH_MODE"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for process in reversed(self._logs):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def install(self, name: str, script: str) -> None:
        (self.folder / "bin" / name).write_text(script)
        (self.folder / "bin" / name).chmod(0o755)

    def start(self, command: list, variables: dict[str, str], **options) -> subprocess.Popen:
        log = self.folder / f"{len(self._logs)}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                env=self.environment | variables,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                **options,
            )
        self._logs[process] = log
        return process

    def output(self, process: subprocess.Popen) -> str:
        return self._logs[process].read_text()

    def finish(self, process: subprocess.Popen, status: int = 0) -> str:
        with suppress(subprocess.TimeoutExpired):
            process.wait(240)
        assert process.returncode == status, self.output(process)
        return self.output(process)
