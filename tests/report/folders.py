"""Run folders as a loop would leave them, made without running one."""

from pathlib import Path

from cegis.loop.folder import RunFolder, new_request
from cegis.report.progress import Progress
from cegis.report.tracking import Tracking
from cegis.settings import Settings
from cegis.support.files import write_json
from tests.support import diamond, shrinking


def recorded_folder(races=(), name="run"):
    """With one iteration for each attempt's number in `races`."""
    folder = RunFolder.create(Path(name), "")
    folder.write_request(new_request("run", shrinking(), Settings(), None))
    for iteration, race in enumerate(races, 1):
        record = {"iteration": iteration, "race": race, "family": "network", "level": 0.0}
        record |= {"outcome": "certified", "metrics": {"volume": 2.0}, "failing": {}}
        folder.write_record(record | diamond())
    write_json(
        folder.result,
        {"verdict": "certified", "reason": "All four claims are proven.", "method": "adaptive"},
    )
    return folder


def write_attempts(folder, *statuses, reason=""):
    same = {"family": "network", "recipe": "wide", "reason": reason, "rounds": 3, "seconds": 4.2}
    attempts = [{"number": k, "status": status} | same for k, status in enumerate(statuses, 1)]
    write_json(folder.path / "attempts.json", {"format": 1, "attempts": attempts})
    return attempts


def follow(folder, uri):
    """Copies the folder as a run does, and gives the ID of its MLflow run."""
    with Progress(quiet=True) as progress, Tracking(folder, uri, progress) as tracking:
        pass
    return tracking.summary["run_id"]
