"""The second prover with what surrounds it: workers, progress, and work that is kept."""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import cast

from cegis import checker
from cegis.errors import ResourceError
from cegis.report.progress import Progress
from cegis.result import Result, Verdict
from cegis.support.files import cache_folder, fingerprint, write_atomically
from cegis.support.pools import opened_pool
from cegis.support.types import Document


class SavedCheck:
    """In the user's own cache, since work that came with a certificate could not be trusted."""

    def __init__(self, document: Document, progress: Progress) -> None:
        self.path: Path = cache_folder() / "checks" / f"{fingerprint(document)}.json"
        self._progress = progress

    def load(self) -> Mapping[str, object] | None:
        with suppress(OSError, ValueError, RecursionError):
            data = json.loads(self.path.read_bytes())
            self._progress.note(
                f"Going on from {self.path}, if it fits. Delete it to start afresh."
            )
            return data
        return None

    def save(self, data: Mapping[str, object]) -> None:
        with suppress(ResourceError):  # a full disk only costs the chance to resume
            write_atomically(self.path, json.dumps(data))

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()


def checked(
    document: Document,
    progress: Progress,
    ray: str | None,
    workers: int | None,
    time_limit: float | None = None,
    arb: bool = False,
    state: list[float] | None = None,
) -> Result:
    started, store = time.monotonic(), SavedCheck(document, progress)
    with opened_pool(ray, workers, progress.note, plain_python=True) as pool:
        report = partial(progress.search, "checking")
        finding = checker.prove(
            document, pool, time_limit, report, arb_only=arb, store=store, state=state
        )
    if finding.verdict != "inconclusive":
        store.discard()
    return Result(
        cast(Verdict, finding.verdict),
        finding.reason,
        finding.method,
        time.monotonic() - started,
        list(finding.counterexamples),
        samples=finding.cells,
        claims=checker.describe(document),
        policy_output=document.get("policy_output"),
    )
