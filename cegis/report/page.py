"""A run's report: one HTML file with its pictures inside, and no script or outside link."""

import base64
from html import escape

import yaml

import cegis
from cegis import checker
from cegis.certificate import Certificate
from cegis.loop.folder import RunFolder
from cegis.report import figures
from cegis.result import Result
from cegis.support.files import write_atomically
from cegis.support.terminal import facts

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
img { max-width: 100% }
pre { background: #f4f5f7; padding: 1rem; white-space: pre-wrap; font-size: 14px }
th { text-align: left; padding-right: 2rem; font-weight: 500; color: #555 }
.verdict { color: white; padding: .1em .5em; border-radius: .2em; background: #8a6100 }
.assumed { background: #fff4d6; border-left: .3rem solid #8a6100; padding: .6rem 1rem }
.certified { background: #1b7f4b } .refuted { background: #b3261e }
"""


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _facts(result: Result) -> str:
    rows = (
        f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in facts(result).items()
    )
    return f"<table>{''.join(rows)}</table>"


def write_report(folder: RunFolder, result: Result) -> None:
    problem, records = folder.problem, list(folder.records())
    name = escape(problem.name)
    parts = [
        f'<h1>{name} <span class="verdict {result.verdict}">{result.verdict}</span></h1>',
        f"<p>{escape(result.reason)}</p>",
        _facts(result),
    ]
    words = [f"Warning: {escape(warning)}" for warning in problem.warnings]
    if assume := problem.document.get("assume"):
        ends = "The promise ends with the first step that breaks this."
        words.insert(0, f"<b>Assumed, not proven:</b> <code>{escape(assume)}</code>. {ends}")
    if words:
        parts.insert(2, f'<p class="assumed">{"<br>".join(words)}</p>')
    if result.certificate:
        certificate = Certificate.load(folder.certificate)
        picture = figures.rendered(figures.certificate_figure(certificate), "png")
        write_atomically(folder.picture, picture)
        parts += [
            _image(picture, "The certified set and the controller"),
            f"<h2>What is claimed</h2><pre>{escape(checker.describe(certificate.to_dict()))}</pre>",
            "<p>To prove it again, independently: <code>cegis check certificate.json</code></p>",
        ]
    elif result.counterexamples and "trajectory" in result.counterexamples[0]:
        figure = figures.trajectory_figure(problem, result.counterexamples[0])
        write_atomically(folder.trajectory_picture, picture := figures.rendered(figure, "png"))
        parts.append(_image(picture, "The trajectory from a safe state"))
    elif records:
        figure = figures.record_figure(problem, folder.candidate(records[-1]), records[-1])
        parts.append(
            _image(figures.rendered(figure, "png"), "The last candidate and its failing points")
        )
    if records and (left := records[-1].get("left")):
        items = "".join(f"<li>{escape(entry)}.</li>" for entry in left)
        parts.append(f"<h2>Families that were left</h2><ul>{items}</ul>")
    if len(records) > 1:
        history = figures.rendered(figures.history_figure(records), "png")
        parts.append(
            "<h2>Iterations</h2>" + _image(history, "Volume and failing points by iteration")
        )
    text = yaml.safe_dump(
        problem.document, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    parts += [f"<h2>Problem</h2><pre>{escape(text)}</pre>", f"<p>cegis {cegis.__version__}</p>"]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{name}: {result.verdict}</title><style>{_STYLE}</style>"
    )
    body = "\n".join(parts)
    write_atomically(
        folder.report,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
    )
