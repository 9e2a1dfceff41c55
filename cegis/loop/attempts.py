"""attempts.json: what was tried, and what won. The loop never depends on it."""

from contextlib import suppress

from cegis.errors import InputError
from cegis.learn.progress import Stage
from cegis.loop.folder import RunFolder
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.result import ACCEPTED
from cegis.support.files import read_json, write_json
from cegis.support.types import Document

FORMAT = 1


class Attempts:
    def __init__(self, folder: RunFolder) -> None:
        self._path = folder.path / "attempts.json"
        self._rows: dict[tuple[str, str], Document] = {}
        with suppress(InputError, LookupError, TypeError):
            rows = read_json(self._path)["attempts"]
            self._rows = {(row["family"], row["recipe"]): row for row in rows}

    def enter(self, job: Job, stage: Stage) -> None:
        """Gives the attempt its number, before those that run ahead of it get theirs."""
        self._row(job, stage)

    def ran_ahead(self, job: Job, stage: Stage, seconds: float) -> None:
        self._row(job, stage).update(rounds=stage.round, seconds=seconds)
        self._write()

    def took_turn(self, job: Job, stage: Stage, record: Document) -> int:
        """Returns the attempt's number."""
        row, metrics = self._row(job, stage), record["metrics"]
        row["seconds"] += metrics.get("seconds/prove", 0.0)
        if stage.round > row["rounds"] or stage.volume_weight:
            row["rounds"] += 1
            row["seconds"] += metrics.get("seconds/learn", 0.0)
        if record["outcome"] in ACCEPTED:
            for other in self._rows.values():
                if other["status"] == "won":
                    other.update(status="lost", reason="a later attempt proved a larger set")
            row.update(status="won", reason="")
        self._write()
        return int(row["number"])

    def left(self, job: Job, stage: Stage, reason: str) -> None:
        if (row := self._row(job, stage))["status"] != "won":
            row.update(status="lost", reason=reason)
            self._write()

    def end(self, state: LoopState) -> None:
        reason = "an earlier attempt won" if state.best else "the run ended"
        for row in self._rows.values():
            if row["status"] == "running":
                row.update(status="cancelled", reason=reason)
        if self._rows:
            self._write()

    def _row(self, job: Job, stage: Stage) -> Document:
        recipe = job.portfolio.family(stage.family).recipe(stage)
        fresh = {"number": len(self._rows) + 1, "family": stage.family, "recipe": recipe}
        fresh |= {"status": "running", "reason": "", "rounds": 0, "seconds": 0.0}
        row = self._rows.setdefault((stage.family, recipe), fresh)
        if row["status"] == "cancelled":  # and resumed
            row.update(status="running", reason="")
        return row

    def _write(self) -> None:
        write_json(self._path, {"format": FORMAT, "attempts": list(self._rows.values())})
