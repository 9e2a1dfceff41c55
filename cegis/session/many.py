"""Several problems in one command: one pool, a folder and an MLflow run each, and a table."""

import itertools
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cegis.errors import InputError, ResourceError
from cegis.loop.folder import folder_name
from cegis.report.progress import Progress
from cegis.result import Result
from cegis.support import terminal
from cegis.support.pools import one_pool
from cegis.support.types import Document

_GRAVEST_FIRST = (70, 4, 2, 1, 3, 0)


@dataclass(frozen=True)
class Outcome:
    problem: str
    status: int
    result: Result | None = None
    error: str = ""

    def to_dict(self) -> Document:
        found = self.result.to_dict() if self.result else {"error": self.error}
        return {"problem": self.problem, **found}


def run_all(run: Callable[..., Result], problems: Sequence[str], **options: Any) -> list[Outcome]:
    out, outcomes, progress = options.pop("out", None), [], Progress(quiet=False)
    with one_pool():
        for number, (problem, name) in enumerate(zip(problems, _names(problems), strict=True), 1):
            progress.note(f"Problem {number} of {len(problems)}: {problem}")
            try:
                result = run(problem, out=out and Path(out) / name, **options)
                outcomes.append(Outcome(problem, terminal.exit_status(result), result))
                progress.note(f"{result.verdict}: {result.reason}")
            except (InputError, ResourceError) as error:
                status = 2 if isinstance(error, InputError) else 4
                outcomes.append(Outcome(problem, status, error=str(error)))
                progress.warn(f"error: {error}")
            except Exception as error:  # our own fault, which must not cost the other problems
                outcomes.append(Outcome(problem, 70, error=repr(error)))
                progress.warn(traceback.format_exc())
    return outcomes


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
