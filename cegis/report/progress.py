"""What a user sees on standard error: a line for each iteration, and a bar on long proofs."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn
from rich.progress import Progress as Bar

from cegis.support.terminal import printable
from cegis.support.types import Document

_BAR_AFTER = 1.0  # seconds
_LINE_EVERY = 10.0  # where there is no terminal to draw a bar on

_label = ContextVar("label", default="")


@contextmanager
def labelled(name: str) -> Iterator[None]:
    """For a run that shares the terminal: its lines bear its name, and it has no bar."""
    token = _label.set(f"{name}: ")
    try:
        yield
    finally:
        _label.reset(token)


def _time_left(seconds: float, done: float, rest: float) -> str:
    """Rough, as small cells take as long as large ones."""
    if done < 0.005:
        return ""
    left = seconds * rest / done
    return f", about {left:.0f} s left" if left < 100 else f", about {left / 60:.0f} min left"


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit with status 1, which says "refuted"."""
        self.quiet = True


class Progress:
    def __init__(self, quiet: bool) -> None:
        self._quiet, self._label = quiet, _label.get()
        self._console = _Console(
            file=sys.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._bar: Bar | None = None
        self._search, self._since, self._first = "", 0.0, (0.0, 0.0)
        self._started = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._close_bar()

    def warn(self, text: str) -> None:
        try:
            self._console.print(printable(self._label + text))
        except OSError:  # a full disk under a redirected log must not end the run
            self._quiet = True

    def note(self, text: str) -> None:
        if not self._quiet:
            self.warn(text)

    def iteration(self, record: Document) -> None:
        self._close_bar()
        metrics = record["metrics"]
        parts = [
            f"iteration {record['iteration']:3d}",
            f"{time.monotonic() - self._started:6.1f} s",
        ]
        parts += [f"volume {metrics.get('volume', 0):<7.4g}", f"{record['outcome']:<12}"]
        failing = [
            f"{key[8:]} {count}"
            for key, count in metrics.items()
            if key.startswith("failing/") and count
        ]
        if failing:
            parts.append(f"{', '.join(failing)}; worst {metrics['worst_violation']:.2g}")
        elif "samples" in metrics:
            parts.append(f"{metrics['samples']:,} samples")
        self.note("  ".join(parts).rstrip())

    def search(self, name: str, closed: float, cells: int) -> None:
        now = time.monotonic()
        if name != self._search:
            self._close_bar()
            self._search, self._since, self._first = name, now, (now, closed)
        if self._quiet or now - self._since < _BAR_AFTER:
            return
        left = _time_left(now - self._first[0], closed - self._first[1], 1 - closed)
        if self._label or not self._console.is_terminal:
            if now - self._since > _LINE_EVERY:
                self.note(f"  {name}: {closed:.1%} of the box decided, {cells:,} cells{left}")
                self._since = now
            return
        if self._bar is None:
            columns = (
                TextColumn("  {task.description}", markup=False),
                BarColumn(),
                TaskProgressColumn(),
            )
            self._bar = Bar(*columns, console=self._console, transient=True, redirect_stdout=False)
            self._bar.add_task(name, total=1.0)
            self._bar.start()
        self._bar.update(
            self._bar.task_ids[0], completed=closed, description=f"{name}: {cells:,} cells{left}"
        )

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar, self._search = None, ""
