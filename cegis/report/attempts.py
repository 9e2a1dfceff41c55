"""A run's attempts as child runs in MLflow."""

from mlflow import MlflowClient
from mlflow.entities import RunTag, ViewType

from cegis.report import markdown
from cegis.report.metrics import metrics_of
from cegis.report.tracking import page_link
from cegis.report.tried import learner_of, recipe_of
from cegis.support.files import legible
from cegis.support.types import Document

_TAG = "cegis.attempt"
_PARENT = "mlflow.parentRunId"
_STATUS = {"running": "RUNNING", "won": "FINISHED", "lost": "FAILED", "cancelled": "KILLED"}


class ChildRuns:
    """The store says which ones exist, so that no crash leaves an attempt there twice."""

    def __init__(self, client: MlflowClient, experiment: str, parent: str) -> None:
        self._client, self._experiment, self._parent = client, experiment, parent
        self.ids: dict[int, str] = {}
        self._running: set[int] = set()
        self._names: dict[int, str] = {}
        self._deleted: set[int] = set()  # by a user; they take no more writes
        self._shown: dict[int, Document] = {}
        self._charted: dict[int, int] = {}
        self._look()

    def _look(self) -> None:
        query, token = f"tags.`{_PARENT}` = '{self._parent}'", None
        while True:
            page = self._client.search_runs(
                [self._experiment], query, ViewType.ALL, page_token=token
            )
            for run in (run for run in page if _TAG in run.data.tags):
                self.ids[number := int(run.data.tags[_TAG])] = run.info.run_id
                self._names[number] = run.info.run_name
                if run.info.lifecycle_stage == "deleted":
                    self._deleted.add(number)
                    self._running.discard(number)
                elif run.info.status == "RUNNING":
                    self._running.add(number)
            if not (token := page.token):
                break
        self._sure = True

    def show(self, attempt: Document, records: list[Document]) -> None:
        """`records` are those of the whole run."""
        if not self._sure:
            self._look()
        if (number := attempt["number"]) in self._deleted:
            return
        self._sure = False  # a request that fails may still have arrived
        if attempt != self._shown.get(number):
            self._describe(attempt)
        new = [r for r in records[self._charted.get(number, 0) :] if r.get("race") == number]
        if metrics := [metric for record in new for metric in metrics_of(record)]:
            self._client.log_batch(self.ids[number], metrics)
        self._charted[number], self._sure = len(records), True

    def _describe(self, attempt: Document) -> None:
        number, status = attempt["number"], _STATUS[attempt["status"]]
        name = f"{attempt['status']}: attempt {number}, {learner_of(attempt)}"[:200]
        if number not in self.ids:
            identity = {_PARENT: self._parent, _TAG: str(number)}
            run = self._client.create_run(self._experiment, None, identity, name)
            self.ids[number] = run.info.run_id
            self._running.add(number)
        # Tags, since parameters cannot change and a round that is repeated takes another time.
        tags = {key: attempt[key] for key in ("family", "rounds")}
        tags |= {"recipe": recipe_of(attempt)} if attempt["recipe"] else {}
        tags |= {"outcome": attempt["status"], "seconds": f"{attempt['seconds']:.1f}"}
        tags["mlflow.note.content"] = self._note(self.ids[number], attempt["reason"] or "")
        self._client.log_batch(self.ids[number], tags=[RunTag(k, str(v)) for k, v in tags.items()])
        self._client.update_run(self.ids[number], "RUNNING" if status == "RUNNING" else None, name)
        self._names[number] = name
        if status == "RUNNING":
            self._running.add(number)
        elif number in self._running or not self._has(number, status):
            self._client.set_terminated(self.ids[number], status)
            self._running.discard(number)
        self._shown[number] = attempt

    def _note(self, run_id: str, reason: str) -> str:
        if markdown.fits(note := markdown.prose(reason)):
            return note
        self._client.log_text(run_id, legible(reason), "reason.txt")
        link = page_link(self._experiment, run_id, "artifacts/reason.txt")
        return f"[Read all of it]({link}): {markdown.prose(reason, 500)}"

    def _has(self, number: int, status: str) -> bool:
        """Ending a run again would move its end time."""
        return bool(self._client.get_run(self.ids[number]).info.status == status)

    def stop(self) -> None:
        """No attempt outlives its run."""
        if not self._sure:
            self._look()
        for number in sorted(self._running):
            run_id, name = self.ids[number], self._names.get(number, "running: attempt")
            self._client.set_terminated(run_id, "KILLED")
            self._client.update_run(run_id, name=name.replace("running", "stopped", 1))
            self._client.set_tag(run_id, "outcome", "stopped")
            self._running.discard(number)
