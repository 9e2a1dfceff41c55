"""The description of an MLflow run, in Markdown: what was tried, what won, and the sets."""

import re
from dataclasses import dataclass
from itertools import groupby

from cegis.report.attempts import learner_of
from cegis.report.tracking import run_link
from cegis.support.types import Document

LIMIT = 5000  # bytes of a tag that every store takes
PICTURE_SIZE = 700  # pixels; MLflow does not scale a picture to the page
# Rows of attempts, characters of a reason and pictures: the first that fits is used.
_SIZES = (
    (30, 200, 24),
    (30, 200, 16),
    (30, 160, 12),
    (30, 120, 9),
    (20, 80, 6),
    (12, 60, 6),
    (6, 40, 3),
)


def picture_path(iteration: int) -> str:
    return f"sets/{iteration:04d}.png"


def _plain(text: str, limit: int) -> str:
    """Shortened, and with no character that Markdown or HTML would act on."""
    text = " ".join(text.split())
    text = text if len(text) <= limit else text[:limit] + "..."
    return re.sub(r"[\\`*_|<>\[\]&~]", lambda found: f"&#{ord(found[0])};", text)


@dataclass(frozen=True)
class Overview:
    experiment: str
    run_id: str
    state: str  # in words
    reason: str
    attempts: list[Document]
    children: dict[int, str]
    records: list[Document]  # those whose pictures are in the store

    def text(self) -> str:
        for rows, width, pictures in _SIZES:
            parts = [self._headline(), self._attempts(rows, width), self._sets(pictures)]
            if len((text := "\n\n".join(filter(None, parts))).encode()) <= LIMIT:
                break
        return text.encode()[:LIMIT].decode(errors="ignore")

    def _link(self, run_id: str, tab: str = "") -> str:
        # Relative, so that it holds behind any host name or path prefix.
        return run_link("", self.experiment, run_id, tab).removeprefix("/")

    def _headline(self) -> str:
        """MLflow folds a description after about four lines, so these say the most."""
        first = [f"**{self.state.capitalize()}.**"]
        for attempt in [attempt for attempt in self.attempts if attempt["status"] == "won"][-1:]:
            first.append(f"Attempt {attempt['number']} won: {_plain(learner_of(attempt), 60)}.")
        if self.records and (volume := self.records[-1]["metrics"].get("certified_volume")):
            first.append(f"The certified set has volume {volume:.4g}.")
        lines = [" ".join(first)]
        if self.attempts:
            tried = [f"{learner_of(attempt)} {attempt['status']}" for attempt in self.attempts]
            lines.append(f"Tried: {_plain(', '.join(tried), 160)}.")
        if self.records:
            latest = f"artifacts/{picture_path(self.records[-1]['iteration'])}"
            lines.append(
                f"See [the set of each iteration]({self._link(self.run_id, latest)}), "
                f"here too under *Show more*, and "
                f"[the charts]({self._link(self.run_id, 'model-metrics')})."
            )
        return "<br>".join(lines) + f"\n\n{_plain(self.reason, 400)}".rstrip()

    def _attempts(self, rows: int, width: int) -> str:
        """A list, as MLflow draws a table without lines or margins."""
        if not self.attempts:
            left = self.records[-1].get("left", []) if self.records else []
            return "\n".join(f"- Left the family {_plain(why, width)}" for why in left[:rows])
        first = sorted(self.attempts, key=lambda attempt: attempt["status"] != "won")[:rows]
        lines = ["### What was tried", ""]
        for attempt in sorted(first, key=lambda attempt: attempt["number"]):
            number, status, rounds = attempt["number"], attempt["status"], attempt["rounds"]
            name = f"Attempt {number}, {_plain(learner_of(attempt), 60)}"
            if number in self.children:
                name = f"[{name}]({self._link(self.children[number]).partition('?')[0]})"
            effort = f"{rounds} round{'s' * (rounds != 1)}, {attempt['seconds']:.1f} s"
            why = f": {_plain(attempt['reason'], width)}" if attempt["reason"] else ""
            lines.append(f"- {name}: **{status}** ({effort}){why}")
        if rest := len(self.attempts) - len(first):
            lines.append(f"- {rest} more are among the child runs.")
        return "\n".join(lines)

    def _sets(self, most: int) -> str:
        if not (count := len(self.records)):
            return ""
        spread = sorted({round(k * (count - 1) / (most - 1)) for k in range(most)})
        some = f" ({len(spread)} of {count})" if len(spread) < count else ""
        parts = [f"### The set of each iteration{some}"]
        for learner, group in groupby((self.records[index] for index in spread), _author):
            parts += [f"**{_plain(learner, 80)}**", " ".join(map(self._picture, group))]
        return "\n\n".join(parts)

    def _picture(self, record: Document) -> str:
        step = record["iteration"]
        return f"![iteration {step}](get-artifact?run_uuid={self.run_id}&path={picture_path(step)})"


def _author(record: Document) -> str:
    family = record.get("family", "network")
    return f"Attempt {record['race']}, {family}" if record.get("race") else family.capitalize()
