"""Several problems in one command: a folder and an MLflow run each, and a table."""

import itertools
import os
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from cegis.loop.folder import folder_name
from cegis.report.progress import Progress, labelled
from cegis.report.tracking import one_copier
from cegis.result import Result
from cegis.session import lanes, process
from cegis.support import terminal
from cegis.support.pools import one_pool, require_worker_count, usable_cpus
from cegis.support.types import Document

_GRAVEST_FIRST = (process.OUR_FAULT, 4, 2, 1, 3, 0)
_BYTES_PER_LANE = 2e9  # a run and its copier take about half of this
_DIED = "its process died. Run it again; if memory ran out, with fewer --workers."


@dataclass(frozen=True)
class Outcome:
    problem: str
    status: int
    result: Result | None = None
    error: str = ""

    def to_dict(self) -> Document:
        found = self.result.to_dict() if self.result else {"error": self.error}
        return {"problem": self.problem, **found}


class _Job(NamedTuple):
    run: Callable[..., Result]
    problem: str
    name: str
    options: Document


def run_all(run: Callable[..., Result], problems: Sequence[str], **options: Any) -> list[Outcome]:
    """Side by side on this machine's cores; with Ray, in turn on one pool."""
    require_worker_count(options.get("workers"))
    out, workers = options.pop("out", None), options.get("workers") or usable_cpus()
    files = [*problems, *filter(None, map(options.get, ("start_from", "controller")))]
    in_turn = options.get("ray") or any(map(_is_ours_alone, files))
    count = 1 if in_turn else min(len(problems), workers, _lanes_in_memory())
    if count > 1:  # twice their share, as the cores of those that end early should not idle
        options["workers"] = min(workers, 2 * workers // count)
    jobs = [
        _Job(run, problem, name, options | {"out": out and Path(out) / name})
        for problem, name in zip(problems, _names(problems), strict=True)
    ]
    if count == 1:
        with one_pool(), one_copier():
            return list(map(_run, jobs))
    found = zip(problems, lanes.spread(_run, jobs, count), strict=True)
    return [outcome or Outcome(problem, 4, error=_DIED) for problem, outcome in found]


def _run(job: _Job) -> Outcome:
    with labelled(job.name):
        progress = Progress(quiet=False)
        try:
            result = job.run(job.problem, **job.options)
        except Exception as error:  # even our own fault must not cost the other problems
            is_ours = (status := process.status_of(error)) == process.OUR_FAULT
            progress.warn(traceback.format_exc() if is_ours else f"error: {error}")
            return Outcome(job.problem, status, error=repr(error) if is_ours else str(error))
        progress.note(f"{result.verdict}: {result.reason}")
        return Outcome(job.problem, terminal.exit_status(result), result)


def _is_ours_alone(path: str | Path) -> bool:
    """A pipe or a descriptor, which a child process cannot read."""
    is_special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return is_special or os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))


def _lanes_in_memory() -> int:
    with suppress(AttributeError, ValueError, OSError):  # Windows does not say
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return max(int(memory / _BYTES_PER_LANE), 1)
    return 4


def exit_status(outcomes: Sequence[Outcome]) -> int:
    return min((outcome.status for outcome in outcomes), key=_GRAVEST_FIRST.index)


def table(outcomes: Sequence[Outcome]) -> str:
    rows = [["problem", "verdict", "volume", "time", "folder"]]
    for outcome in outcomes:
        if result := outcome.result:
            facts = terminal.facts(result)
            folder = terminal.short_path(str(result.folder))
            cells = [result.verdict, facts.get("volume", ""), facts["time"], folder]
        else:
            cells = ["error", "", "", outcome.error.partition("\n")[0]]
        rows.append([terminal.printable(cell) for cell in (outcome.problem, *cells)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _names(problems: Sequence[str]) -> list[str]:
    """From the files' names alone, so that the same command line continues the same folders."""
    names: list[str] = []
    for problem in problems:
        stem = folder_name(Path(problem).stem)
        choices = itertools.chain([stem], (f"{stem}-{k}" for k in itertools.count(2)))
        taken = {name.lower() for name in names}  # some file systems ignore case
        names.append(next(name for name in choices if name.lower() not in taken))
    return names
