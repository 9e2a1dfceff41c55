"""The command line. Each command is one call of the Python API."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import cegis
from cegis.errors import InputError, ResourceError, suggestion
from cegis.session import options, process
from cegis.session.options import (
    Alpha,
    AlphaBar,
    CandidateFile,
    CertificateFile,
    Delta,
    Json,
    Level,
    Levels,
    Lipschitz,
    Out,
    ProblemFile,
    Ray,
    Set,
    Text,
    TimeLimit,
    Tracking,
    Workers,
)
from cegis.support import terminal
from cegis.support.files import certificate_at
from cegis.support.terminal import say

app = typer.Typer(
    help="Control barrier functions for discrete-time systems, with a proof.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"token_normalize_func": str.lower},
)


def _finish(result: "cegis.Result", as_json: bool) -> NoReturn:
    say(json.dumps(result.to_dict()) if as_json else terminal.summary(result))
    raise typer.Exit(terminal.exit_status(result))


@app.command()
@options.with_job_options
def run(
    problems: Annotated[
        list[str], Argument(metavar="PROBLEM...", help="Problem files, or bundled examples.")
    ],
    start_from: Annotated[Path | None, Option("--from", help="A candidate to start from.")] = None,
    grow: Annotated[bool, Option("--grow", help="Enlarge the set once it is certified.")] = False,
    **flags: Any,
) -> None:
    """Learn a barrier and a controller, and certify them."""
    given = options.keywords(flags | {"grow": grow})
    if len(problems) == 1:
        _finish(cegis.run(problems[0], start_from=start_from, **given), flags["as_json"])
    from cegis.session import many

    outcomes = many.run_all(cegis.run, problems, start_from=start_from, **given)
    listed = {"results": [outcome.to_dict() for outcome in outcomes]}
    say(json.dumps(listed) if flags["as_json"] else many.table(outcomes))
    raise typer.Exit(many.exit_status(outcomes))


@app.command()
def resume(
    folder: Annotated[Path, Argument(help="The folder of a run.")],
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Allow this much more time.")
    ] = None,
    ray: Ray = None,
    workers: Workers = None,
    tracking: Tracking = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Continue an interrupted run, or print a finished one's result."""
    _finish(cegis.resume(**options.keywords(locals())), as_json)


@app.command()
@options.with_job_options
def certify(
    problem: ProblemFile,
    candidate: Annotated[
        Path | None, Argument(help="A candidate as JSON or ONNX, or a certificate.")
    ] = None,
    barrier: Annotated[
        Text, Option(metavar="FORMULA", help="In place of a candidate: h, whose set is h <= 0.")
    ] = None,
    **flags: Any,
) -> None:
    """Prove or refute the claims for a given barrier. Without a controller, one is sought."""
    result = cegis.certify(problem, candidate, barrier=barrier, **options.keywords(flags))
    _finish(result, flags["as_json"])


@app.command()
def check(
    certificate: CertificateFile,
    time_limit: TimeLimit = None,
    ray: Ray = None,
    workers: Workers = None,
    arb: Annotated[bool, Option("--arb", help="In Arb alone: slower, with less to trust.")] = False,
    state: Annotated[
        Text, Option(help="Also confirm that this state is in the set: 0.1,0.2 or p=0.1,v=0.2.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Prove a certificate again, independently."""
    result = cegis.check(
        certificate, time_limit=time_limit, ray=ray, workers=workers, arb=arb, state=state
    )
    if not as_json and not sys.stdout.isatty():  # a saved verdict must say what it is about
        say(terminal.printable(str(result.claims)))
    _finish(result, as_json)


@app.command()
def sweep(
    problem: ProblemFile,
    candidate: CandidateFile,
    out: Out = None,
    alpha: Alpha = None,
    alpha_bar: AlphaBar = None,
    delta: Delta = None,
    level: Level = None,
    levels: Levels = None,
    lipschitz: Lipschitz = None,
    ray: Ray = None,
    workers: Workers = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Count Algorithm 1's samples by alpha_bar and level schedule."""
    found = cegis.sweep(**options.keywords(locals()))
    say(json.dumps(found) if as_json else terminal.sweep_table(found))


def _beside(certificate: Path, suffix: str) -> Path:
    return certificate_at(certificate).with_suffix(suffix)


def _wrote(path: Path, as_json: bool) -> None:
    say(json.dumps({"path": str(path.absolute())}) if as_json else terminal.printable(str(path)))


@app.command()
def plot(
    certificate: CertificateFile,
    out: Annotated[Path | None, Option(help="A .png, .svg or .pdf; by default beside it.")] = None,
    as_json: Json = False,
) -> None:
    """Draw the set, trajectories, the controller and the proof's cells."""
    _wrote(cegis.plot(certificate, out or _beside(certificate, ".png")), as_json)


@app.command()
def export(
    certificate: CertificateFile,
    out: Annotated[Path | None, Option(help="A .c file; by default beside it.")] = None,
    prefix: Annotated[str, Option(help="Of every name in the file.")] = "cegis",
    float32: Annotated[bool, Option("--float32", help="In single precision alone.")] = False,
    self_test: Annotated[
        bool, Option("--self-test", help="Also write NAME_test.c, to run once on the board.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write the barrier, the controller and the filter as one C99 file, and its header."""
    out = out or _beside(certificate, ".c")
    path = cegis.export(certificate, out, prefix=prefix, float32=float32, self_test=self_test)
    _wrote(path, as_json)


@app.command()
def examples(
    name: Annotated[Text, Argument(help="Print this example's file.")] = None, as_json: Json = False
) -> None:
    """List the bundled problems, or print one."""
    texts = {key: path.read_text("utf-8") for key, path in cegis.example_files().items()}
    if name is None:
        say(json.dumps({"examples": list(texts)}) if as_json else terminal.example_list(texts))
    elif (name := name.lower()) in texts:
        say(json.dumps({"name": name, "text": texts[name]}) if as_json else texts[name].rstrip())
    else:
        raise InputError(f"{name}: there is no such example. {suggestion(name, texts)}")


@app.command()
def schema() -> None:
    """Print the JSON Schema of problem files, for editors."""
    from cegis.settings import problem_schema

    say(json.dumps(problem_schema(), indent=2))


@app.command()
def ui(
    folder: Annotated[Path | None, Argument(help="A run's folder; without it, all runs.")] = None,
    tracking: Tracking = None,
    port: Annotated[
        int | None, Option(help="By default 5000 (5001 on macOS), or any free one.")
    ] = None,
    browser: Annotated[bool, Option(help="Open the link too.")] = True,
) -> None:
    """Open the MLflow UI."""
    from cegis.report.ui import serve

    serve(folder, tracking, port, browser, say)


@app.callback(invoke_without_command=True)
def _version(
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        say(cegis.__version__)


def _complain(error: Exception) -> None:
    with suppress(OSError):
        print(f"error: {terminal.printable(str(error))}", file=sys.stderr)
    if "--json" in sys.argv:
        with suppress(ResourceError):
            say(json.dumps({"error": str(error)}))


def main() -> None:
    process.prepare()
    status: Any = 0
    try:
        app(prog_name="cegis")
    except SystemExit as end:
        status = end.code or 0
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        if (status := process.status_of(error)) == process.OUR_FAULT:
            sys.excepthook(*sys.exc_info())
        else:
            _complain(error)
    terminal.leave(status)
