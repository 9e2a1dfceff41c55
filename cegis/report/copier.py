"""Copies a run's folder to MLflow, until standard input gives the run's status or closes.

If it is given no folder, or after a run that finished, the next line may name one.
Every step can be repeated, so after any crash or outage each item is there exactly once.
"""

import json
import os
import queue
import signal
import sys
import threading
import time
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

from cegis.support.environment import collect_seldom

if __name__ == "__main__":
    collect_seldom()

from filelock import FileLock
from mlflow.entities import Metric, Param, Run, RunTag

from cegis.loop.folder import LIMITS, RunFolder
from cegis.report import markdown, standings, store_errors
from cegis.report.attempts import ChildRuns
from cegis.report.endings import final_picture, no_set
from cegis.report.experiments import RUN_TAG, open_store, run_tagged
from cegis.report.figures import record_figure, sheet
from cegis.report.gallery import Gallery
from cegis.report.metrics import metrics_of, short
from cegis.report.outcome import Outcome, region_of
from cegis.report.overview import Overview, Standing
from cegis.report.stores import without_credentials
from cegis.report.tracking import SUMMARY
from cegis.report.tried import learner_of, read_attempts
from cegis.result import Result
from cegis.support.files import fingerprint, legible, read_json, write_json
from cegis.support.terminal import percent
from cegis.support.types import Document

_ENDING = "cegis.ending"  # a tag: the fingerprint of the result that the run shows in full
_OF_AN_ENDING = (_ENDING, "verdict", "share")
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
        run = self._run()
        self.run_id = str(run.info.run_id)
        self.place = {"format": 1, "tracking_uri": without_credentials(uri)}
        self.place |= {"experiment_id": self.experiment, "run_id": self.run_id}
        stored = stored if stored.get("run_id") == self.run_id else {}
        # An earlier release copied no pictures for the description, so its run is gone over again.
        self.copied: int = stored["iterations"] if stored.get("sets") else 0
        self._charted = self.copied
        self._children = ChildRuns(self.client, self.experiment, self.run_id)
        self._records: list[Document] = []  # without their weights and points
        self._attempts: list[Document] = []
        self._description, self._summary, self._next_look = "", "", 0.0
        self._writing = threading.Lock()  # held for what `halt` should not cut in two
        self._halted = False
        self._gallery = Gallery(self.client, self.run_id, folder.problem, self._writing)
        self._standing = Standing("running")
        # A finished run that is only resumed stays as it is, its duration too.
        ending = self._ending()
        self._is_settled = ending is not None and run.data.tags.get(_ENDING) == ending
        self._has_ended = any(key in run.data.tags for key in _OF_AN_ENDING)
        self._read()
        if not self._is_settled:
            self._show(run, "RUNNING", "running", {})
            self._describe(self._standing)
        self._mark()

    def _run(self) -> Run:
        request, identity = self.request, self.request.id.encode().hex()
        if not (run := run_tagged(self.client, [self.experiment], identity)):
            started, name = int(1000 * request.started), legible(self.folder.path.name)[:200]
            run = self.client.create_run(self.experiment, started, {RUN_TAG: identity}, name)
        values = request.settings.model_dump() | {"problem": self.folder.problem.name}
        # A parameter cannot change, and a limit can.
        limits = [RunTag(f"limit/{key}", str(values.pop(key))) for key in LIMITS]
        missing = [
            Param(k, legible(str(v))[:500]) for k, v in values.items() if k not in run.data.params
        ]
        self.client.log_batch(run.info.run_id, params=missing, tags=limits)
        return run

    def _ending(self) -> str | None:
        """Of the result, wherever its folder now lies."""
        if not self.folder.result.exists():
            return None
        result = self.folder.read_result() | {"folder": self.folder.report.exists()}
        return fingerprint(result | {"certificate": "certificate" in result})

    def _show(
        self, run: Run, status: str, state: str, tags: Document, share: float | None = None
    ) -> None:
        """Its row in the list of runs. Tags of an earlier ending go, unless they are given anew."""
        if status != "RUNNING":
            # A copy that is sent late must not lengthen the run.
            end = int(1000 * self.folder.result.stat().st_mtime) if tags else None
            self.client.set_terminated(self.run_id, status, end)
        self.client.update_run(
            self.run_id, status, standings.run_name(run.info.run_name, state, share)
        )
        for key in (set(_OF_AN_ENDING) & set(run.data.tags)) - set(tags):
            self.client.delete_tag(self.run_id, key)
        if tags:
            self.client.log_batch(self.run_id, tags=[RunTag(*tag) for tag in tags.items()])

    def _mark(self) -> None:
        write_json(
            self._bookmark, self.place | {"iterations": self.copied, "sets": True, "summary": True}
        )
        _tell(experiment_id=self.experiment, run_id=self.run_id)

    def _copy_metrics(self) -> None:
        """All that there are, so that they arrive even if the artifact store fails."""
        for record in self.folder.records(self._charted + 1):
            left = (entry.split(": ", 1) for entry in record.get("left", ()))
            tags = [
                RunTag(f"left/{name.replace('+', ' and ')}", markdown.cut(why))
                for name, why in left
            ]
            if (family := record.get("family", "network")) == "backup":  # then that of its home
                family = record["barrier"].get("kind", "network")
            tags.append(RunTag("family", family))
            self.client.log_batch(self.run_id, metrics_of(record), tags=tags)
            self._charted = record["iteration"]

    def _read(self) -> None:
        for record in self.folder.records(len(self._records) + 1):
            self._records.append({key: record[key] for key in _SUMMARY if key in record})
        result = self.folder.read_result() if self.folder.result.exists() else {}
        self._attempts = read_attempts(self.folder, result)

    def copy_attempts(self) -> None:
        self._read()
        for attempt in self._attempts:
            with self._writing:
                if not self._halted:
                    self._children.show(attempt, self._records)
        with self._writing:
            if not self._halted:
                self._describe(Standing("running"))
        self._next_look = time.monotonic() + _ATTEMPTS_EVERY

    def _describe(self, standing: Standing) -> None:
        attempts = [
            attempt | {"status": "stopped"}
            if attempt["status"] == "running" and standing.state != "running"
            else attempt
            for attempt in self._attempts
        ]
        shown = attempts, self._children.ids, self._records[: self.copied], self._gallery.kind
        overview = Overview(self.experiment, self.run_id, standing, *shown)
        if (text := overview.text()) != self._description:
            tags = [RunTag("mlflow.note.content", legible(text))]
            for won in [attempt for attempt in attempts if attempt["status"] == "won"][-1:]:
                tags.append(RunTag("winner", f"attempt {won['number']}, {learner_of(won)}"))
            self.client.log_batch(self.run_id, tags=tags)
            self._description = text
        if (text := overview.summary()) != self._summary:
            with suppress(Exception):  # the metrics must arrive even if the artifact store fails
                self.client.log_text(self.run_id, text, SUMMARY)
                self._summary = text

    def _files(self) -> list[Path]:
        folder = self.folder
        pictures = folder.picture, folder.trajectory_picture
        return [
            folder.certificate,
            folder.offer,
            folder.disputed,
            folder.result,
            folder.report,
            *pictures,
        ]

    def copy_next(self) -> bool:
        if self._is_settled:
            return False
        if self._has_ended:
            names = [path.name for path in self._files()]
            self._gallery.withdraw(names, len(self._records) + 1)
            self._has_ended = False
        if time.monotonic() >= self._next_look:
            self.copy_attempts()
        record = next(self.folder.records(self.copied + 1), None)
        if record is None:
            return False
        step, stamp, problem = record["iteration"], record["timestamp"], self.folder.problem
        self._copy_metrics()
        networks = {key: record[key] for key in ("barrier", "controller") if key in record}
        self.client.log_text(self.run_id, json.dumps(networks), f"candidates/{step:04d}.json")
        if step == 1:  # MLflow's slider opens at step 0, which shows the problem's own sets
            blank = {"iteration": 0, "outcome": "the problem", "failing": {}}
            self._gallery.add(record_figure(problem, no_set(problem.model), blank), 0, 0, stamp)
        figure = record_figure(problem, region_of(self.folder, record), record)
        self._gallery.add(figure, step, step, stamp)
        self.copied = step
        self._mark()
        return True

    def _result(self) -> Result:
        known = {field.name for field in fields(Result)}
        return Result(**{k: v for k, v in self.folder.read_result().items() if k in known})

    def finish(self, status: str) -> None:
        if status != "FINISHED" or self._is_settled:
            return self.halt(status)
        self.copy_attempts()
        outcome = Outcome(self.folder, result := self._result())
        step, stamp = len(self._records) + 1, int(1000 * self.folder.result.stat().st_mtime)
        closing = {"certified_share": (result.share or 0.0) * result.accepted}
        if outcome.is_disputed:
            closing |= {"certified_volume": 0.0, "at a glance/certified_volume": 0.0}
        self.client.log_batch(
            self.run_id, [Metric(k, short(v), stamp, step) for k, v in closing.items()]
        )
        for path in filter(Path.exists, self._files()):
            self.client.log_artifact(self.run_id, str(path))
        self._mark()  # news for the loop, which waits only so long in silence
        self._gallery.add(sheet(final_picture(outcome)), None, step, stamp)
        self._standing = standings.at_the_end(outcome)
        self.halt(status)

    def halt(self, status: str) -> None:
        """Gives the run its status. Another thread may be in the middle of copying."""
        if self._is_settled:
            return
        self._halted = True
        locked = self._writing.acquire(timeout=1.0)
        try:
            standing, tags, share = Standing(_STATES.get(status, "")), {}, None
            if status == "FINISHED":
                result = self._result()
                share, tags = (
                    result.share if result.accepted else None,
                    {"verdict": str(result.verdict)},
                )
                tags |= {} if share is None else {"share": percent(share)}
                # MLflow's green tick is for a run that has a certificate.
                status = "FINISHED" if result.accepted else "FAILED"
                is_whole = self._standing.has_picture
                standing = (
                    self._standing if is_whole else Standing(result.verdict, "", result.reason)
                )
            run = self.client.get_run(self.run_id)
            self._show(run, status, standing.state, tags, share)
            self._children.stop()
            self._describe(standing)
            if "winner" in run.data.tags and all(a["status"] != "won" for a in self._attempts):
                self.client.delete_tag(self.run_id, "winner")
            if standing.has_picture:
                self.client.set_tag(self.run_id, _ENDING, self._ending())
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
    while path := path or json.loads(sys.stdin.readline() or '""'):
        # A closed pipe means that the loop was killed.
        threading.Thread(
            target=lambda: orders.put(sys.stdin.readline().strip() or "KILLED"), daemon=True
        ).start()
        _follow(RunFolder(Path(path)), orders)
        _tell(done=True)
        path = ""
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
