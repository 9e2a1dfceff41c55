"""A run's report: one HTML file that opens with the answer, and needs no network."""

import gzip
from importlib.resources import files

import yaml

import cegis
from cegis import checker
from cegis.loop.folder import RunFolder
from cegis.report import answer, colours, markup
from cegis.report.markup import folded, listed, paragraph, swatch, text
from cegis.report.outcome import Outcome
from cegis.report.pairs import map_axes
from cegis.report.reaches import Reach, number
from cegis.report.tried import learner_of, read_attempts
from cegis.result import Result
from cegis.support.files import write_atomically
from cegis.support.pools import ProcessPool, usable_cpus
from cegis.support.terminal import facts

LIMIT = 3_000_000  # bytes, beyond which the explorer is left out
_PLAIN_CERTIFICATE = 600_000  # bytes; a larger one is compressed
_MANY_STATES = 6
_SCRIPTS = ("machine.js", "plots.js", "explorer.js", "flight.js", "start.js")
_NO_NETWORK = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
)


def _asset(name: str) -> str:
    return files("cegis.report.browser").joinpath(name).read_text("utf-8")


def _reach(row: Reach) -> str:
    width = (row.ceiling - row.floor) or 1.0
    left, length = (100 * part / width for part in (row.low - row.floor, row.high - row.low))
    low, high, floor, ceiling = (number(v).replace("-", "−", v < 0) for v in row[2:])
    return (
        f"<tr><th>{text(row.name)}</th><td><b>{low}</b> to <b>{high}</b></td>"
        f"<td><span>{floor}</span> to <span>{ceiling}</span></td><td><div class=bar>"
        f'<div style="margin-left:{left:.1f}%;width:{length:.1f}%"></div></div></td></tr>'
    )


def _reaches(outcome: Outcome) -> str:
    rows = outcome.reaches
    moved = [f"{row.name} = {row.rest:.6g}" for row in rows if row.rest]
    rest = ", ".join(moved + ["the others are 0"] * (len(moved) < len(rows)))
    held = "at rest" if outcome.region and outcome.region.equilibrium is not None else "held still"
    note = (
        f"Each row has the other states {held}, where {rest if moved else 'all are 0'}. "
        "States that move together may reach less far, or further. "
    ) * (len(rows) > 1) + "The ranges come from testing states along each line. "
    if outcome.region and map_axes(outcome.region):
        note += "Past an unsafe stretch the set may go on, as the map shows. "
    if len(live := outcome.folder.problem.model.live):
        note += f"The table and the pictures have {live.describe(live.middle, 6)}."
    return (
        "<h3>How far each state may go</h3><table id=reaches>"
        "<tr><th>state</th><th>the set reaches</th><th>its limits</th><td></td></tr>"
        f"{''.join(map(_reach, rows))}</table>{paragraph(note, 'note')}"
    )


def _controller(outcome: Outcome, title: str) -> str:
    words = answer.controller(outcome)
    return f"<h3>{title}</h3>{paragraph(words)}" if words else ""


def _save(folder: RunFolder) -> str:
    content, name, kind = folder.certificate.read_bytes(), folder.certificate.name, "json"
    check = f"`cegis check {name}` proves it again, independently."
    if len(content) > _PLAIN_CERTIFICATE:
        content, name, kind = gzip.compress(content, mtime=0), f"{name}.gz", "gzip"
        check = f"Unpack it with `gunzip`. Then {check}"
    link = f'download="{name}" href="{markup.data_url(f"application/{kind}", content)}"'
    return f"<p><a class=save {link}>Save the certificate</a></p>{paragraph(check, 'note')}"


def _opening(outcome: Outcome) -> list[str]:
    problem, result = outcome.folder.problem, outcome.result
    badge = f'<span class="verdict {result.verdict}">{result.verdict}</span>'
    parts = [
        f"<h1>{text(problem.name)} {badge}</h1>",
        paragraph(answer.verdict(outcome), "answer"),
        paragraph(" ".join(filter(None, [answer.share(outcome), answer.home(outcome)]))),
    ]
    if assume := problem.document.get("assume"):
        ends = "The promise ends with the first step that breaks this."
        parts.append(
            f"<p class=assumed><b>Assumed, not proven:</b> <code>{text(assume)}</code>. {ends}</p>"
        )
    parts += [paragraph(f"Warning: {warning}", "assumed") for warning in problem.warnings]
    if outcome.certificate:
        terms = _controller(outcome, "The controller that was proven")
        terms += f"<h3>What is assumed</h3>{listed(answer.assumptions(outcome))}"
        terms += _save(outcome.folder)
        return [*parts, f"<div class=beside><div>{_reaches(outcome)}</div><div>{terms}</div></div>"]
    if failure := outcome.failure:
        start, state = (problem.model.states.describe(x, 4) for x in failure.path[[0, -1]])
        origin = f" It is reached from {start}." * (len(failure.path) > 1)
        parts.append(
            f"<p class=broken><b>{markup.prose(failure.broken)}</b><br>"
            f"The failing state is {text(state)}.{text(origin)}</p>"
        )
    parts += [paragraph(result.reason), _controller(outcome, "The controller")]
    if stuck := answer.sticking_points(outcome):
        parts.append(f"<h3>Where the proof is stuck</h3>{listed(stuck)}")
    return [*parts, f"<h3>What to try</h3>{listed(answer.remedies(outcome), 'ol')}"]


def _explorer(outcome: Outcome) -> str:
    if not (outcome.certificate and outcome.region):
        return ""
    from cegis.report.browser.explorer import explorer_data
    from cegis.report.browser.primitives import Untranslatable

    try:
        data = markup.data_script(explorer_data(outcome.certificate, outcome.region))
    except Untranslatable as error:
        return paragraph(f"This page cannot explore the set, as it cannot run {error}.", "note")
    problem = outcome.folder.problem
    keys = [swatch(colours.SET, "the set")]
    keys += [swatch(colours.HOME, "home")] * bool(outcome.certificate.backup)
    keys += [swatch(f"{colours.SAFE}59", "safe")] * problem.has_safe_set
    keys += [swatch(f"{colours.UNSAFE}8c", "unsafe")]
    keys += [swatch(colours.UNASSUMED, "against the assumption")] * bool(problem.model.assume)
    flight = _asset("flight.html") if len(problem.model.inputs) else ""
    examples = "The obstacles are examples that stand still." * bool(problem.model.obstacles)
    body = _asset("explorer.html").format(legend="".join(keys), flight=flight, examples=examples)
    return f"{body}{data}<script>\n{''.join(map(_asset, _SCRIPTS))}</script>"


def _details(outcome: Outcome, history: str) -> list[str]:
    result, records = outcome.result, outcome.records
    rows = (
        f"<tr><th>{name}</th><td>{text(value)}</td></tr>" for name, value in facts(result).items()
    )
    reason = paragraph(result.reason) if outcome.certificate else ""
    parts = [f"<h2>The run</h2>{reason}<table>{''.join(rows)}</table>"]
    tried = [
        f"Attempt {a['number']}, {learner_of(a)}: {a['status']}"
        + f": {a['reason']}" * bool(a["reason"])
        for a in read_attempts(outcome.folder, result.to_dict())
    ]
    tried += [
        f"Left the family {entry}" for entry in (records[-1].get("left", ()) if records else ())
    ]
    if tried or history:
        parts.append(folded("What was tried", listed(tried) + history))
    if outcome.certificate:
        claims = checker.describe(outcome.certificate.to_dict())
        parts.append(folded("What is claimed, exactly", f"<pre>{text(claims)}</pre>"))
    problem = yaml.safe_dump(
        outcome.folder.problem.document,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
    )
    parts.append(folded("The problem", f"<pre>{text(problem)}</pre>"))
    return [*parts, paragraph(f"cegis {cegis.__version__}", "note")]


def _drawn(folder: RunFolder, result: Result) -> tuple[str, str, bytes]:
    from cegis.report.illustrations import drawn  # Matplotlib loads only where it draws

    return drawn(Outcome(folder, result))


def write_report(folder: RunFolder, result: Result, workers: int | None = None) -> None:
    outcome = Outcome(folder, result)
    # A child draws while this process traces the filter. A network's picture needs our kernels.
    certificate, cores = outcome.certificate, min(workers or 2, usable_cpus())
    is_large = certificate and len(folder.problem.model.states) >= _MANY_STATES
    is_shared = is_large and certificate and not certificate.candidate.is_neural and cores > 1
    with ProcessPool(2 if is_shared else 1, patience=0) as pool:
        drawing = pool.submit(_drawn, RunFolder(folder.path.absolute()), result)
        opening, explorer = _opening(outcome), _explorer(outcome)
        pictures, history, sheet = drawing.result()
    if sheet:
        write_atomically(folder.picture if certificate else folder.trajectory_picture, sheet)
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_NO_NETWORK}">'
        f"<title>{text(folder.problem.name)}: {result.verdict}</title>"
        f"<style>{_asset('page.css')}</style></head><body>"
    )
    before = "\n".join([head, *filter(None, opening), pictures, ""])
    after = "\n".join(["", *_details(outcome, history), "</body></html>\n"])
    if explorer and len((before + explorer + after).encode()) > LIMIT:
        explorer = paragraph("The certificate is too large for this page to explore.", "note")
    write_atomically(folder.report, before + explorer + after)
