"""Copies a run's folder to MLflow, until standard input gives the run's status or closes.

Every step can be repeated, so after any crash or outage each iteration is there exactly once.
"""

import io
import json
import math
import os
import queue
import sys
import threading
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException
from PIL import Image

from cegis.loop.folder import RunFolder
from cegis.report.figures import record_figure, rendered
from cegis.report.tracking import sqlite_file, without_credentials
from cegis.support.files import read_json, write_json
from cegis.support.types import Document

_EXPERIMENT = "cegis"
_TAG = "cegis.run"


def _tell(**news: Any) -> None:
    try:
        os.write(1, (json.dumps(news) + "\n").encode())
    except BrokenPipeError:  # the loop is dead, but its MLflow run can still be marked
        return


class Copier:
    def __init__(self, folder: RunFolder, uri: str) -> None:
        self.folder, self.request = folder, folder.read_request()
        self._bookmark = folder.path / "mlflow.json"
        if database := sqlite_file(uri):
            database.parent.mkdir(parents=True, exist_ok=True)
        # Two runs must not both create the store's tables.
        with FileLock(f"{database}.lock") if database else nullcontext():
            self.client = MlflowClient(uri)
            self.experiment = self._experiment(
                database.parent
                if database
                else None
                if uri.startswith("http")
                else folder.path.parent
            )
        self.run_id = self._run()
        self.place = {"format": 1, "tracking_uri": without_credentials(uri)}
        self.place |= {"experiment_id": self.experiment, "run_id": self.run_id}
        stored = read_json(self._bookmark) if self._bookmark.exists() else {}
        self.copied: int = stored["iterations"] if stored.get("run_id") == self.run_id else 0
        self._charted = self.copied
        self._mark()

    def _experiment(self, home: Path | None) -> str:
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME", _EXPERIMENT)
        if experiment := self.client.get_experiment_by_name(name):
            if experiment.lifecycle_stage == "deleted":
                self.client.restore_experiment(experiment.experiment_id)
            return str(experiment.experiment_id)
        location = (home / "mlflow-artifacts").as_uri() if home else None
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return self.client.create_experiment(name, location, tags)

    def _run(self) -> str:
        request, identity = self.request, self.request.id.encode().hex()
        if found := self.client.search_runs([self.experiment], f"tags.`{_TAG}` = '{identity}'"):
            run = found[0]
            self.client.update_run(run.info.run_id, "RUNNING")
        else:
            started, name = int(1000 * request.started), self.folder.path.name[:200]
            run = self.client.create_run(self.experiment, started, {_TAG: identity}, name)
        values = request.settings.model_dump() | {"problem": self.folder.problem.name}
        missing = [Param(k, str(v)[:500]) for k, v in values.items() if k not in run.data.params]
        self.client.log_batch(run.info.run_id, params=missing)
        return str(run.info.run_id)

    def _mark(self) -> None:
        write_json(self._bookmark, self.place | {"iterations": self.copied})
        _tell(experiment_id=self.experiment, run_id=self.run_id)

    def _copy_metrics(self) -> None:
        """All that there are, so that they arrive even if the artifact store fails."""
        for record in self.folder.records(self._charted + 1):
            step, stamp = record["iteration"], record["timestamp"]
            # MLflow drops a metric that it already has with the same step and timestamp.
            metrics = [Metric(key, value, stamp, step) for key, value in record["metrics"].items()]
            left = (entry.split(": ", 1) for entry in record.get("left", ()))
            tags = [RunTag(f"left/{name.replace('+', ' and ')}", why[:1000]) for name, why in left]
            tags.append(RunTag("family", record.get("family", "network")))
            self.client.log_batch(self.run_id, metrics, tags=tags)
            self._charted = step

    def _copy_picture(self, record: Document) -> None:
        step, stamp = record["iteration"], record["timestamp"]
        # A picture gets a new name each time, so look first. The preview is the last file written.
        names = [file.path for file in self.client.list_artifacts(self.run_id, "images")]
        if not any(f"+step+{step}+" in name and name.endswith(".webp") for name in names):
            figure = record_figure(self.folder.problem, self.folder.candidate(record), record)
            image = Image.open(io.BytesIO(rendered(figure, "png")))
            self.client.log_image(
                self.run_id, image, key="set", step=step, timestamp=stamp, synchronous=True
            )

    def copy_next(self) -> bool:
        record = next(self.folder.records(self.copied + 1), None)
        if record is None:
            return False
        step = record["iteration"]
        self._copy_metrics()
        networks = {key: record[key] for key in ("barrier", "controller") if key in record}
        self.client.log_text(self.run_id, json.dumps(networks), f"candidates/{step:04d}.json")
        if step == 1:  # MLflow's slider opens at step 0, which shows the problem's own sets
            blank = {"iteration": 0, "outcome": "the problem", "level": -math.inf, "failing": {}}
            self._copy_picture(record | blank)
        self._copy_picture(record)
        self.copied = step
        self._mark()
        return True

    def finish(self, status: str) -> None:
        if status == "FINISHED":
            for path in (
                self.folder.certificate,
                self.folder.offer,
                self.folder.result,
                self.folder.report,
                self.folder.picture,
                self.folder.trajectory_picture,
            ):
                if path.exists():
                    self.client.log_artifact(self.run_id, str(path))
            self.client.set_tag(self.run_id, "verdict", self.folder.read_result()["verdict"])
        self.client.set_terminated(self.run_id, status)


def _cause(error: Exception) -> str:
    """Never the error's own text, which may quote the URI."""
    if isinstance(error, MlflowException) and "Connection" in str(error):
        return "no connection"
    return str(getattr(error, "error_code", type(error).__name__))


def main(folder: RunFolder) -> None:
    orders: queue.Queue[str] = queue.Queue()
    # A closed pipe means that the loop was killed.
    threading.Thread(
        target=lambda: orders.put(os.read(0, 64).decode().strip() or "KILLED"), daemon=True
    ).start()
    copier, status = None, None
    with FileLock(folder.path / ".mlflow.lock"):
        while True:
            status = status or (None if orders.empty() else orders.get())
            try:
                copier = copier or Copier(folder, os.environ["MLFLOW_TRACKING_URI"])
                # An interrupted loop must end within seconds; resuming copies what is left.
                if status in (None, "FINISHED") and copier.copy_next():
                    continue
                if status:
                    copier.finish(status)
                    return _tell(done=True)
                time.sleep(0.1)
            except Exception as error:
                _tell(error=_cause(error))
                if status:
                    if copier:
                        with suppress(Exception):  # only the artifact store may have failed
                            copier.client.set_terminated(copier.run_id, status)
                    return
                time.sleep(1.0)


if __name__ == "__main__":
    main(RunFolder(Path(sys.argv[1])))
