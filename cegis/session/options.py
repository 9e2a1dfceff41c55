"""The options of the command line."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Argument, Option

from cegis.support.types import Document

Command = TypeVar("Command", bound=Callable[..., None])
Text = str | None
ProblemFile = Annotated[str, Argument(help="A problem file, or the name of a bundled example.")]
CandidateFile = Annotated[Path, Argument(help="A candidate as JSON or ONNX, or a certificate.")]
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
Seed = Annotated[int | None, Option(help="Of the learner and of random nets (0).")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Stop after this long.")]
Controller = Annotated[
    Path | None,
    Option(help="Your controller, as ONNX or JSON. It stays fixed, unless --from is given."),
]
PositiveSafe = Annotated[
    bool, Option("--positive-safe", help="In the given barrier, h >= 0 is safe.")
]
Check = Annotated[bool, Option("--check", help="End with the second prover.")]
Ray = Annotated[Text, Option(help="local, auto or an address; without it, this process.")]
Workers = Annotated[int | None, Option(help="By default one per GPU, else one per CPU.")]
Tracking = Annotated[Text, Option(help="An MLflow URI, or off.")]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any setting.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]


def _job_options(
    out: Out = None,
    seed: Seed = None,
    time_limit: TimeLimit = None,
    controller: Controller = None,
    positive_safe: PositiveSafe = False,
    check: Check = False,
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
    """Only its signature is used."""


def with_job_options(command: Command) -> Command:
    """In place of its `**flags`, the command gets the options that `run` and `certify` share."""
    *own, _ = inspect.signature(command).parameters.values()
    shared = inspect.signature(_job_options).parameters.values()
    command.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    command.__annotations__ |= _job_options.__annotations__
    return command


def keywords(flags: Document) -> Document:
    """The options that were given, over the values of --set, as the Python API takes them."""
    from cegis.settings import parse_assignments

    given = {k: v for k, v in flags.items() if v is not None and v is not False and k != "as_json"}
    return parse_assignments(given.pop("assignments", [])) | given
