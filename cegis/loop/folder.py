"""A run's folder: what was asked for, the records of its iterations, and who may write to it."""

import itertools
import os
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.errors import InputError, ResourceError
from cegis.language.document import Source
from cegis.language.problem import Problem, parse_problem
from cegis.language.schema import format_number
from cegis.settings import Settings, wants_backup
from cegis.support.files import CERTIFICATE, PathLike, fingerprint, read_json, write_json
from cegis.support.types import Document
from cegis.system.closed_loop import Controller

FORMAT = 3  # of run.json; 2 adds a fixed controller, and 3 the backup and the setting `patience`
RUNS = Path("runs")
LIMITS = ("time_limit", "patience", "max_iterations", "max_cells", "max_samples", "report", "check")
_OUR_NAMES = (
    CERTIFICATE,
    "result.json",
    "attempts.json",
    "smaller-safe-set.json",
    "certificate.png",
    "trajectory.png",
    "report.html",
    "iterations",
    "checkpoints",
)


class Request(BaseModel):
    """The content of run.json."""

    format: Annotated[int, format_number(FORMAT)] = 1
    id: str
    started: float
    command: Literal["run", "certify"]
    problem: Document
    settings: Settings
    candidate: Document | None  # to certify, or to start from
    controller: Document | None = None  # to keep fixed
    policy_output: str | None = None  # of an ONNX file, the one that was read
    controller_name: str | None = None  # of the file or function that a given one came from
    backup: bool = False  # whether the run ends with one. Older runs never do
    tracking: str  # the latest URI, without credentials

    def job(self) -> str:
        """Equal for requests that differ only in their limits."""
        settings = self.settings.model_dump(exclude=set(LIMITS))
        # Only what was given counts, so that a new setting does not make an old job another one.
        changed = {
            k: v for k, v in sorted(settings.items()) if v != Settings.model_fields[k].default
        }
        fixed = [self.controller] if self.controller else []
        return fingerprint([self.command, self.problem, changed, self.candidate, *fixed])


def new_request(
    command: Literal["run", "certify"],
    problem: Problem,
    settings: Settings,
    candidate: Candidate | None,
    controller: Controller | None = None,
    policy_output: str | None = None,
) -> Request:
    if problem.model.needs_world and candidate:
        raise problem.source.error(
            ("live" if len(problem.model.live) else "obstacles",),
            "with this key, a run finds its own home, and takes no given barrier. Use `cegis run` "
            "without a candidate, or `cegis check` to prove a certificate again.",
        )
    if candidate and candidate.barrier.kind == "cone":
        raise InputError(
            "The candidate's home is placed at run time, and is proven only together with its "
            "backup. Use `cegis check` on its certificate, or `cegis run` without it."
        )
    return Request(
        format=FORMAT,
        backup=wants_backup(problem, settings, learns=command == "run"),
        controller=controller.to_document() if controller else None,
        policy_output=policy_output,
        id=uuid.uuid4().hex,
        started=time.time(),
        command=command,
        problem=problem.document,
        settings=settings,
        candidate=candidate.to_document() if candidate else None,
        tracking="off",
    )


def folder_name(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name).strip("_-")[:60] or "problem"


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @staticmethod
    def create(out: PathLike | None, name: str) -> "RunFolder":
        """`out`, or the first free runs/NAME-k."""
        stem = folder_name(name)
        choices = (
            [Path(out)] if out is not None else (RUNS / f"{stem}-{k}" for k in itertools.count(1))
        )
        for path in choices:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise _unusable(path, error) from None
            try:
                path.mkdir(exist_ok=out is not None)
            except OSError as error:
                if out is not None or not isinstance(error, FileExistsError):
                    raise _unusable(path, error) from None
            else:
                break
        return RunFolder(path)

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def certificate(self) -> Path:
        return self.path / CERTIFICATE

    @property
    def offer(self) -> Path:
        return self.path / "smaller-safe-set.json"

    @property
    def result(self) -> Path:
        return self.path / "result.json"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def picture(self) -> Path:
        return self.path / "certificate.png"

    @property
    def trajectory_picture(self) -> Path:
        return self.path / "trajectory.png"

    @property
    def disputed(self) -> Path:
        return self.path / "disputed-candidate.json"

    def read_result(self) -> Document:
        return read_json(self.result)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system drops the lock when its holder dies."""
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0.5)
        except Timeout:
            raise InputError(
                f"{self.path}: another process is working in this folder. "
                "Wait for it, stop it, or choose another --out."
            ) from None
        except OSError as error:
            raise _unusable(self.path, error) from None
        try:
            yield
        finally:
            lock.release()

    def read_request(self) -> Request:
        path = self.path / "run.json"
        if not path.is_file():
            raise InputError(
                f"{self.path}: is not a run's folder, as it has no run.json. Check the path."
            )
        try:
            return Request.model_validate(read_json(path))
        except ValidationError as error:
            raise Source(str(path)).explain(error, Request) from None

    def earlier_request(self, wanted: Request) -> Request | None:
        """The same job's request if it ran here before. Anything else here is left alone."""
        if (self.path / "run.json").exists():
            earlier = self.read_request()
            # A run from before there were backups goes on as what it was.
            if earlier.job() == wanted.job() and (
                earlier.format < 3 or earlier.backup == wanted.backup
            ):
                return earlier
        elif not any(os.path.lexists(self.path / name) for name in _OUR_NAMES):
            return None
        raise InputError(
            f"{self.path}: holds earlier work on another problem, candidate or settings, which is "
            "never overwritten. Choose another --out, or continue it with `cegis resume`."
        )

    def write_request(self, request: Request) -> None:
        optional = "controller", "policy_output", "controller_name", "backup"
        absent = {key for key in optional if not getattr(request, key)}
        write_json(self.path / "run.json", request.model_dump(mode="json", exclude=absent))

    @cached_property
    def problem(self) -> Problem:
        source = Source(str(self.path / "run.json"), prefix=("problem",))
        return parse_problem(self.read_request().problem, source)

    def candidate(self, document: Document) -> Candidate:
        return parse_candidate(document, self.problem.model, Source(str(self.path)))

    def record_path(self, iteration: int) -> Path:
        return self.path / "iterations" / f"{iteration:04d}.json"

    def write_record(self, record: Document) -> None:
        """An iteration that is repeated after a crash keeps its first record, and its times."""
        if not (path := self.record_path(record["iteration"])).exists():
            write_json(path, {"format": 1, "timestamp": int(1000 * time.time()), **record})

    def records(self, first: int = 1) -> Iterator[Document]:
        for iteration in itertools.count(first):
            if not self.record_path(iteration).exists():
                return
            yield read_json(self.record_path(iteration))


def _unusable(path: Path, error: OSError) -> Exception:
    kind = ResourceError if error.errno == 28 else InputError  # no space left
    return kind(f"{path}: cannot be used as a folder ({error.strerror}). Choose another --out.")
