"""An MLflow run in Markdown: its description, and the summary that our links open on.

A description has a limit, is folded, and lies below the first screen while MLflow's side panel is
open. The summary is a file among the artifacts, and has none of these limits.
"""

from dataclasses import dataclass, field
from itertools import groupby

from cegis.report.markdown import LIMIT, fits, plain, prose
from cegis.report.tracking import SUMMARY, page_link
from cegis.report.tried import learner_of
from cegis.support.types import Document

# Rows of attempts, bytes of a reason and pictures: the first that fits is used.
_SIZES = (
    (30, 400, 24),
    (30, 200, 16),
    (30, 160, 12),
    (30, 120, 9),
    (20, 80, 6),
    (12, 60, 6),
    (6, 40, 3),
    (1, 40, 2),
)
_REASON_ROOM, _DETAIL = 1800, 900  # bytes


def picture_path(iteration: int | None, kind: str = "png") -> str:
    """None is the run's end."""
    return f"sets/{'final' if iteration is None else f'{iteration:04d}'}.{kind}"


@dataclass(frozen=True)
class Standing:
    """How a run stands, in words."""

    state: str  # a verdict, or what the run is doing
    answer: str = ""  # one sentence
    reason: str = ""
    details: list[str] = field(default_factory=list)
    seconds: float | None = None
    has_report: bool = False
    has_picture: bool = False


@dataclass(frozen=True)
class Overview:
    experiment: str
    run_id: str
    standing: Standing
    attempts: list[Document]
    children: dict[int, str]
    records: list[Document]  # those whose pictures are in the store
    kind: str = "png"  # of the pictures

    def text(self) -> str:
        ending = self._picture(None) * self.standing.has_picture
        is_refuted = self.standing.state == "refuted"
        links = {"Summary": f"artifacts/{SUMMARY}"}
        for rows, width, pictures in _SIZES:
            parts = [self._headline(links), ending * is_refuted, self._reason()]
            details = (
                f"- {prose(line, min(_DETAIL, 3 * width))}" for line in self.standing.details
            )
            parts += ["\n".join(details), self._attempts(rows, width), self._sets(pictures)]
            parts += [f"### At the end\n\n{ending}"] * bool(ending and not is_refuted)
            if fits(text := "\n\n".join(filter(None, parts))):
                break
        return text.encode()[:LIMIT].decode(errors="ignore")

    def summary(self) -> str:
        """With nothing cut short. MLflow shows no picture here."""
        now, tabs = self.standing, {}
        if now.has_picture or self.records:
            latest = None if now.has_picture else self.records[-1]["iteration"]
            tabs["Picture"] = f"artifacts/{picture_path(latest, self.kind)}"
        parts = [self._headline(tabs | {"Overview": ""}, None)]
        parts += [prose(now.reason), "\n".join(f"- {prose(line)}" for line in now.details)]
        return "\n\n".join(filter(None, [*parts, self._attempts(len(self.attempts) or 99, None)]))

    def _link(self, run_id: str, tab: str = "") -> str:
        return page_link(self.experiment, run_id, tab)

    def _headline(self, more: dict[str, str], width: int | None = 400) -> str:
        """The links come first, since a fade over the fold of a description takes the clicks."""
        now = self.standing
        tabs = {"Open the report": "artifacts/report.html"} if now.has_report else {}
        tabs |= {"Charts": "model-metrics"} | more
        links = " · ".join(
            f"[{name}]({self._link(self.run_id, tab)})" for name, tab in tabs.items()
        )
        lines = [
            f"**{now.state.capitalize()}.** {links}",
            prose(now.answer, width),
            self._progress(),
        ]
        return "  \n".join(filter(None, lines))

    def _progress(self) -> str:
        seconds, words = self.standing.seconds, []
        if self.records and seconds is None:
            latest = self.records[-1]
            words.append(f"Iteration {latest['iteration']}: {plain(_author(latest).lower(), 60)}.")
            if volume := latest["metrics"].get("certified_volume"):
                words.append(f"The largest set that has passed a proof has volume {volume:.4g}.")
        elif seconds is not None:
            count = len(self.records)
            work = f"{count} iteration{'s' * (count != 1)} in" if count else "It took"
            words.append(f"{work} {seconds:.1f} s.")
        for status, verb in (("won", "won"), ("running", "is running")):
            for attempt in [a for a in self.attempts if a["status"] == status][:1]:
                words.append(
                    f"Attempt {attempt['number']} {verb}: {plain(learner_of(attempt), 60)}."
                )
        return " ".join(words)

    def _reason(self) -> str:
        if fits(reason := prose(self.standing.reason), _REASON_ROOM):
            return reason
        link = self._link(self.run_id, f"artifacts/{SUMMARY}")
        return f"{prose(self.standing.reason, 250)} [Read all of it]({link})"

    def _attempts(self, rows: int, width: int | None) -> str:
        """A list, as MLflow draws a table without lines or margins."""
        if not self.attempts:
            left = self.records[-1].get("left", []) if self.records else []
            return "\n".join(f"- Left the family {prose(why, width)}" for why in left[:rows])
        first = sorted(self.attempts, key=lambda attempt: attempt["status"] != "won")[:rows]
        lines = ["### What was tried", ""]
        for attempt in sorted(first, key=lambda attempt: attempt["number"]):
            number, status, rounds = attempt["number"], attempt["status"], attempt["rounds"]
            name = f"Attempt {number}, {plain(learner_of(attempt), 60)}"
            if number in self.children:
                name = f"[{name}]({self._link(self.children[number])})"
            effort = f"{rounds} round{'s' * (rounds != 1)}, {attempt['seconds']:.1f} s"
            why = f": {prose(attempt['reason'], width)}" if attempt["reason"] else ""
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
            parts += [
                f"**{plain(learner, 80)}**",
                " ".join(self._picture(r["iteration"]) for r in group),
            ]
        return "\n\n".join(parts)

    def _picture(self, step: int | None) -> str:
        name, path = (
            "the end" if step is None else f"iteration {step}",
            picture_path(step, self.kind),
        )
        return f"![{name}](get-artifact?run_uuid={self.run_id}&path={path})"


def _author(record: Document) -> str:
    family = record.get("family", "network")
    return f"Attempt {record['race']}, {family}" if record.get("race") else family.capitalize()
