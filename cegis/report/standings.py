"""How a run stands, for its description in MLflow and its row in the list of runs."""

import re

from cegis.report import answer
from cegis.report.outcome import Outcome
from cegis.report.overview import Standing
from cegis.report.reaches import number
from cegis.support.terminal import percent

_STATES = (
    "running|interrupted|stopped by an error|certified|probable|conditional|refuted|inconclusive"
)
_OURS = re.compile(rf"^({_STATES})( \S+%)?: ")


def run_name(earlier: str, state: str, share: float | None = None) -> str:
    """The list shows no tag or metric unasked, so the name leads with them. A user's name stays."""
    return f"{state}{'' if share is None else f' {percent(share)}'}: {_OURS.sub('', earlier)}"[:200]


def at_the_end(outcome: Outcome) -> Standing:
    result, words = outcome.result, answer.share(outcome) or answer.verdict(outcome)
    if outcome.certificate:
        ranges = (f"{r.name} from {number(r.low)} to {number(r.high)}" for r in outcome.reaches)
        others = ", each with the others held still" * (len(outcome.reaches) > 1)
        details = [f"The set reaches{others}: {'; '.join(ranges)}."]
    else:
        details = [
            *answer.sticking_points(outcome),
            *(f"To try: {line}" for line in answer.remedies(outcome)[:3]),
        ]
    if outcome.failure and not outcome.is_disputed:
        words = f"{words.partition(':')[0].partition('. ')[0]}: {outcome.failure.broken}"
    if outcome.certificate and (assume := outcome.folder.problem.document.get("assume")):
        words += f" Assumed, not proven: `{assume}`."
    details += [
        f"The controller: {name[0].lower()}{name[1:]}"
        for name in [answer.controller(outcome)]
        if name
    ]
    has_report = outcome.folder.report.exists()
    return Standing(result.verdict, words, result.reason, details, result.seconds, has_report, True)
