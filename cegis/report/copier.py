"""Copies a run's folder to MLflow, until standard input gives the run's status or closes.

After a run that finished, the next line may name another folder.
Every step can be repeated, so after any crash or outage each item is there exactly once.
"""

import io
import json
import math
import os
import queue
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from filelock import FileLock
from mlflow.entities import Param, RunTag
from PIL import Image

from cegis.loop.folder import RunFolder
from cegis.report import store_errors
from cegis.report.attempts import ChildRuns, learner_of, read_attempts
from cegis.report.experiments import open_store
from cegis.report.figures import record_figure, rendered
from cegis.report.metrics import metrics_of
from cegis.report.overview import PICTURE_SIZE, Overview, picture_path
from cegis.report.stores import without_credentials
from cegis.support.files import legible, read_json, write_json
from cegis.support.types import Document

_TAG = "cegis.run"
_SUMMARY = ("iteration", "timestamp", "metrics", "outcome", "family", "left", "race")
_STATES = {"KILLED": "interrupted", "FAILED": "stopped by an error"}
_ATTEMPTS_EVERY = 1.0  # seconds; the file changes with every round of every learner


def _tell(**news: object) -> None:
    try:
        os.write(1, (json.dumps(news) + "\n").encode())
    except BrokenPipeError:  # the loop is dead, but its MLflow run can still be marked
        return


class Copier:
    def __init__(self, folder: RunFolder, uri: str) -> None:
        self.folder, self.request = folder, folder.read_request()
        self._bookmark = folder.path / "mlflow.json"
        stored = read_json(self._bookmark) if self._bookmark.exists() else {}
        self.client, self.experiment = open_store(uri, folder.path, stored.get("run_id"))
        self.run_id = self._run()
        self.place = {"format": 1, "tracking_uri": without_credentials(uri)}
        self.place |= {"experiment_id": self.experiment, "run_id": self.run_id}
        stored = stored if stored.get("run_id") == self.run_id else {}
        # An earlier release copied no pictures for the description, so its run is gone over again.
        self.copied: int = stored["iterations"] if stored.get("sets") else 0
        self._charted = self.copied
        self._children = ChildRuns(self.client, self.experiment, self.run_id)
        self._records: list[Document] = []  # without their weights and points
        self._attempts: list[Document] = []
        self._description, self._next_look = "", 0.0
        self._writing = threading.Lock()  # held for what `halt` should not cut in two
        self._halted = False
        self._read()
        self._mark()

    def _run(self) -> str:
        request, identity = self.request, self.request.id.encode().hex()
        if found := self.client.search_runs([self.experiment], f"tags.`{_TAG}` = '{identity}'"):
            run = found[0]
            self.client.update_run(run.info.run_id, "RUNNING")
        else:
            started, name = int(1000 * request.started), legible(self.folder.path.name)[:200]
            run = self.client.create_run(self.experiment, started, {_TAG: identity}, name)
        values = request.settings.model_dump() | {"problem": self.folder.problem.name}
        missing = [
            Param(k, legible(str(v))[:500]) for k, v in values.items() if k not in run.data.params
        ]
        self.client.log_batch(run.info.run_id, params=missing)
        return str(run.info.run_id)

    def _mark(self) -> None:
        write_json(self._bookmark, self.place | {"iterations": self.copied, "sets": True})
        _tell(experiment_id=self.experiment, run_id=self.run_id)

    def _copy_metrics(self) -> None:
        """All that there are, so that they arrive even if the artifact store fails."""
        for record in self.folder.records(self._charted + 1):
            left = (entry.split(": ", 1) for entry in record.get("left", ()))
            tags = [
                RunTag(f"left/{name.replace('+', ' and ')}", legible(why)[:1000])
                for name, why in left
            ]
            tags.append(RunTag("family", record.get("family", "network")))
            self.client.log_batch(self.run_id, metrics_of(record), tags=tags)
            self._charted = record["iteration"]

    def _copy_picture(self, record: Document) -> None:
        step, stamp = record["iteration"], record["timestamp"]
        figure = record_figure(self.folder.problem, self.folder.candidate(record), record)
        image = Image.open(io.BytesIO(rendered(figure, "png")))
        if step:  # under a name that the description can give
            (small := image.copy()).thumbnail((PICTURE_SIZE, PICTURE_SIZE))
            with tempfile.TemporaryDirectory() as scratch:
                place = Path(picture_path(step))
                small.save(file := Path(scratch, place.name))
                self.client.log_artifact(self.run_id, str(file), place.parent.name)
        # The slider's gets a new name each time, so look first. The preview is written last.
        names = [file.path for file in self.client.list_artifacts(self.run_id, "images")]
        if not any(f"+step+{step}+" in name and name.endswith(".webp") for name in names):
            with self._writing:
                self.client.log_image(
                    self.run_id, image, key="set", step=step, timestamp=stamp, synchronous=True
                )

    def _read(self) -> None:
        for record in self.folder.records(len(self._records) + 1):
            self._records.append({key: record[key] for key in _SUMMARY if key in record})
        self._attempts = read_attempts(self.folder)

    def copy_attempts(self) -> None:
        self._read()
        for attempt in self._attempts:
            with self._writing:
                if not self._halted:
                    self._children.show(attempt, self._records)
        with self._writing:
            if not self._halted:
                self._describe("running")
        self._next_look = time.monotonic() + _ATTEMPTS_EVERY

    def _describe(self, state: str, reason: str = "") -> None:
        attempts = [
            attempt | {"status": "stopped"}
            if attempt["status"] == "running" and state != "running"
            else attempt
            for attempt in self._attempts
        ]
        pictured, children = self._records[: self.copied], self._children.ids
        text = Overview(
            self.experiment, self.run_id, state, reason, attempts, children, pictured
        ).text()
        if text != self._description:
            tags = [RunTag("mlflow.note.content", legible(text))]
            for won in [attempt for attempt in attempts if attempt["status"] == "won"][-1:]:
                tags.append(RunTag("winner", f"attempt {won['number']}, {learner_of(won)}"))
            self.client.log_batch(self.run_id, tags=tags)
            self._description = text

    def copy_next(self) -> bool:
        if time.monotonic() >= self._next_look:
            self.copy_attempts()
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
        if status != "FINISHED":
            return self.halt(status)
        self.copy_attempts()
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
        self.halt(status)

    def halt(self, status: str) -> None:
        """Gives the run its status. Another thread may be in the middle of copying."""
        self._halted = True
        locked = self._writing.acquire(timeout=1.0)
        try:
            state, reason = _STATES.get(status, ""), ""
            if status == "FINISHED":
                result = self.folder.read_result()
                state, reason = result["verdict"], result.get("reason") or ""
                self.client.set_tag(self.run_id, "verdict", state)
            self.client.set_terminated(self.run_id, status)
            self._children.stop()
            self._describe(state, reason)
        finally:
            if locked:
                self._writing.release()


class _Follower(threading.Thread):
    """Copies in a thread, as drawing one picture can take longer than a stopped job may live."""

    def __init__(self, folder: RunFolder, uri: str) -> None:
        super().__init__(daemon=True)
        self._folder, self._uri = folder, uri
        self.copier: Copier | None = None
        self.status: str | None = None
        self.delivered = False

    def run(self) -> None:
        while True:
            status = self.status
            try:
                self.copier = self.copier or Copier(self._folder, self._uri)
                # An interrupted loop must end within seconds; resuming copies what is left.
                if self.status not in (None, "FINISHED"):
                    return
                if self.copier.copy_next():
                    continue
                if status:
                    self.copier.finish(status)
                    self.delivered = True
                    return
                time.sleep(0.1)
            except Exception as error:
                if permanent := store_errors.is_permanent(error):
                    _tell(refusal=store_errors.advice(error, self._uri))
                else:
                    _tell(error=store_errors.cause(error))
                if status:
                    if self.copier and self.status == "FINISHED":
                        with suppress(Exception):  # only the artifact store may have failed
                            self.copier.halt(status)
                    return
                # Even after a refusal, since somebody may mend the store while the loop runs.
                again = time.monotonic() + (30.0 if permanent else 1.0)
                while time.monotonic() < again and not self.status:
                    time.sleep(0.1)


def _follow(folder: RunFolder, orders: queue.SimpleQueue[str]) -> None:
    """Returns if the run finished and all of it was copied, and otherwise ends the process."""
    follower = _Follower(folder, os.environ["MLFLOW_TRACKING_URI"])
    with FileLock(folder.path / ".mlflow.lock"):
        follower.start()
        while True:
            with suppress(queue.Empty):
                order = orders.get(timeout=0.05)
                if follower.status in (None, "FINISHED"):
                    follower.status = order
            stopped = follower.status not in (None, "FINISHED")
            if not follower.is_alive() or (stopped and follower.copier):
                break
        if follower.delivered and not stopped:
            return
        if stopped and follower.copier and follower.status:
            with suppress(Exception):
                follower.copier.halt(follower.status)
        os._exit(0)  # the thread may still be drawing, and must not outlive the lock


def main(path: str) -> None:
    orders: queue.SimpleQueue[str] = queue.SimpleQueue()
    # `ray job stop` and `scancel` signal every process of the job. Ray kills them 3 s later.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: orders.put("KILLED"))
    while path:
        # A closed pipe means that the loop was killed.
        threading.Thread(
            target=lambda: orders.put(sys.stdin.readline().strip() or "KILLED"), daemon=True
        ).start()
        _follow(RunFolder(Path(path)), orders)
        _tell(done=True)
        path = json.loads(sys.stdin.readline() or '""')
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
