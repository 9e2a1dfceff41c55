"""The command line. Each command is one call of the Python API."""

import json
import os
import signal
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import cegis
from cegis import terminal
from cegis.errors import InputError, ResourceError, suggestion
from cegis.files import certificate_at
from cegis.terminal import say

app = typer.Typer(
    help="Neural control barrier functions for discrete-time systems, with a proof.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"token_normalize_func": str.lower},
)

Text = str | None
ProblemFile = Annotated[str, Argument(help="A problem file, or the name of a bundled example.")]
CandidateFile = Annotated[Path, Argument(help="Networks as JSON or ONNX, or a certificate.")]
CertificateFile = Annotated[Path, Argument(help="A certificate, or the run's folder.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The folder; by default runs/NAME-k.")]
Method = Annotated[
    Text, Option(help="auto (default), grid (Algorithm 1), probabilistic or adaptive.")
]
Alpha = Annotated[float | None, Option(help="The decay rate that samples are tested at (0.2).")]
AlphaBar = Annotated[float | None, Option(help="The decay rate that is claimed (0.8).")]
Delta = Annotated[float | None, Option(help="The margin that samples must have (0.01).")]
Theta = Annotated[float | None, Option(help="The probabilistic method's risk (1e-6).")]
Level = Annotated[Text, Option(help="The set's level: a number up to 0, or gamma-hat.")]
Levels = Annotated[Text, Option(help="recursive, optimal, or a number of uniform segments.")]
Lipschitz = Annotated[Text, Option(help="proven (default), sampled, or L_H,L_F.")]
Seed = Annotated[int | None, Option(help="Decides every random choice (0).")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Stop after this long.")]
Controller = Annotated[Path | None, Option(help="An ONNX network that gives the input.")]
PositiveSafe = Annotated[
    bool, Option("--positive-safe", help="In the given barrier, h >= 0 is safe.")
]
Ray = Annotated[Text, Option(help="local, auto or an address; without it, this process.")]
Workers = Annotated[int | None, Option(help="By default one per GPU, else one per CPU.")]
Tracking = Annotated[Text, Option(help="An MLflow URI, or off.")]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any setting.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]


def _settings(assignments: list[str] | None, flags: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's parameters that are settings, over the values of --set."""
    from cegis.settings import Settings, parse_assignments

    given = {
        k: v
        for k, v in flags.items()
        if k in Settings.model_fields and v is not None and v is not False
    }
    return parse_assignments(assignments or []) | given


def _finish(result: "cegis.Result", as_json: bool) -> NoReturn:
    say(json.dumps(result.to_dict()) if as_json else terminal.summary(result))
    raise typer.Exit(0 if result.accepted else 1 if result.verdict == "refuted" else 3)


@app.command()
def run(
    problem: ProblemFile,
    out: Out = None,
    seed: Seed = None,
    time_limit: TimeLimit = None,
    start_from: Annotated[Path | None, Option("--from", help="A candidate to start from.")] = None,
    grow: Annotated[bool, Option("--grow", help="Enlarge the set once it is certified.")] = False,
    controller: Controller = None,
    positive_safe: PositiveSafe = False,
    method: Method = None,
    alpha: Alpha = None,
    alpha_bar: AlphaBar = None,
    delta: Delta = None,
    theta: Theta = None,
    level: Level = None,
    levels: Levels = None,
    lipschitz: Lipschitz = None,
    ray: Ray = None,
    workers: Workers = None,
    tracking: Tracking = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Learn a barrier and a controller, and certify them."""
    result = cegis.run(
        problem,
        out=out,
        start_from=start_from,
        controller=controller,
        positive_safe=positive_safe,
        ray=ray,
        workers=workers,
        tracking=tracking,
        **_settings(assignments, locals()),
    )
    _finish(result, as_json)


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
    limits = _settings(assignments, locals())
    _finish(cegis.resume(folder, ray=ray, workers=workers, tracking=tracking, **limits), as_json)


@app.command()
def certify(
    problem: ProblemFile,
    candidate: CandidateFile,
    out: Out = None,
    seed: Seed = None,
    time_limit: TimeLimit = None,
    controller: Controller = None,
    positive_safe: PositiveSafe = False,
    method: Method = None,
    alpha: Alpha = None,
    alpha_bar: AlphaBar = None,
    delta: Delta = None,
    theta: Theta = None,
    level: Level = None,
    levels: Levels = None,
    lipschitz: Lipschitz = None,
    ray: Ray = None,
    workers: Workers = None,
    tracking: Tracking = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Prove or refute the claims for given networks."""
    result = cegis.certify(
        problem,
        candidate,
        out=out,
        controller=controller,
        positive_safe=positive_safe,
        ray=ray,
        workers=workers,
        tracking=tracking,
        **_settings(assignments, locals()),
    )
    _finish(result, as_json)


@app.command()
def check(
    certificate: CertificateFile,
    time_limit: TimeLimit = None,
    ray: Ray = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Prove a certificate again, independently, in Arb."""
    result = cegis.check(certificate, time_limit=time_limit, ray=ray, workers=workers)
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
    settings = _settings(assignments, locals())
    found = cegis.sweep(problem, candidate, out=out, ray=ray, workers=workers, **settings)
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
    as_json: Json = False,
) -> None:
    """Write the barrier, the controller and the filter as one C99 file."""
    _wrote(cegis.export(certificate, out or _beside(certificate, ".c"), prefix=prefix), as_json)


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
    port: Annotated[int | None, Option(help="By default 5000, or any free one.")] = None,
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


def _use_compilation_cache() -> None:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(home / "cegis"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # An entry that a crash cut short, or a full disk, only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def main() -> None:
    _use_compilation_cache()
    terminal.escape_what_cannot_be_encoded()
    # Our matrices are small, and the workers already fill the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    status: Any = 0
    try:
        app(prog_name="cegis")
    except SystemExit as end:
        status = end.code or 0
    except (InputError, ResourceError) as error:
        status = 2 if isinstance(error, InputError) else 4
        with suppress(OSError):
            print(f"error: {terminal.printable(str(error))}", file=sys.stderr)
        if "--json" in sys.argv:
            with suppress(ResourceError):
                say(json.dumps({"error": str(error)}))
    except KeyboardInterrupt:
        status = 130
    except Exception:
        # Status 1 would say "refuted".
        sys.excepthook(*sys.exc_info())
        status = 70
    terminal.leave(status)
