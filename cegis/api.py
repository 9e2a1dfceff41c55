"""The verbs. Each command of the command line is one call here.

Heavy modules load inside the functions, so that `check` never imports JAX.
"""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from cegis.candidate.controllers import ControllerLike, load_controller
from cegis.candidate.loading import SOUGHT, LoadedCandidate, candidate_and_output
from cegis.certificate import Certificate
from cegis.errors import InputError
from cegis.language.problem import Problem
from cegis.language.sanity import require_a_safe_state
from cegis.loop.folder import LIMITS, Request, RunFolder, new_request
from cegis.report.progress import Progress
from cegis.result import Result
from cegis.settings import Settings, controller_cost, overridden, resolve_settings, setting_name
from cegis.support.environment import load_jax, require_standard_floats
from cegis.support.files import PathLike, legible, write_atomically
from cegis.support.pools import opened_pool
from cegis.support.types import Document

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
ProblemLike = Problem | PathLike
CandidateLike = Certificate | Mapping[str, Any] | PathLike | Callable[..., object]
CertificateLike = Certificate | PathLike


def _insulated(verb: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """The caller's floating-point settings neither raise within a verb nor change its result."""

    @wraps(verb)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        require_standard_floats()
        with np.errstate(all="ignore"):
            return verb(*arguments, **options)

    return call


@dataclass(frozen=True)
class _Options:
    """What `run` and `certify` share. Every other keyword is a setting."""

    settings: Document
    out: PathLike | None = None
    controller: ControllerLike | None = None
    positive_safe: bool = False
    ray: str | None = None
    workers: int | None = None
    tracking: str | None = None
    quiet: bool = False
    started: float = field(default_factory=time.monotonic, init=False)

    @staticmethod
    def of(keywords: Document) -> "_Options":
        own = [entry.name for entry in fields(_Options)[1:] if entry.init]
        settings = {key: value for key, value in keywords.items() if key not in own}
        return _Options(settings, **{key: keywords[key] for key in own if key in keywords})

    def candidate(self, given: CandidateLike, problem: Problem) -> LoadedCandidate:
        return _candidate(given, problem, self.controller, self.positive_safe)

    def start(self, request: Request, problem: Problem, candidate: CandidateLike | None) -> Result:
        request.controller_name = _name_of(
            candidate if self.controller is None else self.controller
        )
        if problem.has_safe_set:
            require_a_safe_state(problem.model, problem.source)
        from cegis.report.stores import resolve_uri
        from cegis.report.tracking import early_copier

        with early_copier(resolve_uri(self.tracking)):
            load_jax()
            from cegis.session.session import Session

            session = Session(self.ray, self.workers, self.tracking, self.quiet, self.started)
            return session.start(request, self.out, problem.name)


def _name_of(given: object) -> str | None:
    """Without its folders, since the report that shows it is sent on."""
    if isinstance(given, str | os.PathLike):
        return legible(Path(given).absolute().name)
    return f"{given.__name__}()" if callable(given) and hasattr(given, "__name__") else None


@_insulated
def run(problem: ProblemLike, *, start_from: CandidateLike | None = None, **options: Any) -> Result:
    """Learns a barrier and a controller until they are certified.

    Args:
        problem: a `Problem`, a file, or the name of a bundled example.
        start_from: a candidate or certificate to try first, and to train from if it fails.

    Keyword Args:
        out: the run's folder, by default runs/NAME-k. If it holds the same job, that continues.
        controller: a controller to keep fixed, so that only the barrier is learned: an ONNX or
            JSON file, a dict, or a JAX function of the state. With `start_from` it is trained too.
        positive_safe: in the candidate, h >= 0 is the safe side.
        ray: "local", "auto" or an address. Without it everything runs in this process.
        workers: how many; by default one per GPU, else one per CPU.
        tracking: an MLflow URI or "off"; by default MLFLOW_TRACKING_URI, else SQLite in runs/.
        quiet: print no progress on standard error.
        Any setting, such as seed, method, grow, check or time_limit.
    """
    given, problem = _Options.of(options), _problem(problem)
    settings = resolve_settings(problem, given.settings)
    controller_cost(settings, problem.model)
    if start_from is None and given.positive_safe:
        raise InputError("--positive-safe describes the candidate of --from. Give one.")
    loaded = None if start_from is None else given.candidate(start_from, problem)
    candidate, output = loaded[:2] if loaded else (None, None)
    is_trained = start_from is not None and given.controller is not None
    fixed, fixed_output = (None, None) if is_trained else load_controller(given.controller, problem)
    request = new_request("run", problem, settings, candidate, fixed, fixed_output or output)
    return given.start(_marked(request, loaded), problem, start_from)


@_insulated
def certify(
    problem: ProblemLike,
    candidate: CandidateLike | None = None,
    *,
    barrier: str | Callable[..., object] | None = None,
    **options: Any,
) -> Result:
    """Proves or refutes the four claims for a given candidate. The options are those of `run`.

    In place of a candidate, `barrier` takes h as a formula or a JAX function of the state. If no
    controller is given, one is sought, or a state where no input keeps the barrier.
    It is logged to MLflow only if `tracking` or MLFLOW_TRACKING_URI names a store.
    """
    if (candidate is None) == (barrier is None):
        raise InputError('give either a candidate, or a formula as in --barrier "x^2 + v^2 - 1".')
    tracking = options.get("tracking") or os.environ.get("MLFLOW_TRACKING_URI") or "off"
    given, problem = _Options.of(options | {"tracking": tracking}), _problem(problem)
    settings = resolve_settings(problem, given.settings)
    loaded = given.candidate({"barrier": barrier} if candidate is None else candidate, problem)
    if isinstance(settings.lipschitz, tuple):
        load_jax()
        from cegis.prover.paper.plan import Plan

        _ = Plan(problem.model, loaded.candidate, settings).expected  # refuses false constants
    request = new_request("certify", problem, settings, loaded.candidate, None, loaded.output)
    return given.start(_marked(request, loaded), problem, candidate)


@_insulated
def resume(
    folder: PathLike,
    *,
    ray: str | None = None,
    workers: int | None = None,
    tracking: str | None = None,
    quiet: bool = False,
    **limits: Any,
) -> Result:
    """Continues an interrupted `run` or `certify`, or returns the result of a finished one.

    `limits` may raise patience, max_iterations, max_cells or max_samples, or give `time_limit`
    more seconds.
    """
    started, place = time.monotonic(), RunFolder(Path(folder))
    request = place.read_request()
    limits = {setting_name(key): value for key, value in limits.items() if value is not None}
    for key in sorted(set(limits) - set(LIMITS)):
        raise InputError(
            f"settings: {key[:60]!r}: only {', '.join(LIMITS)} can change on resuming. "
            "To change more, start a new run, with --from to keep the weights."
        )
    overridden(request.settings, limits)
    load_jax()
    from cegis.session.session import Session

    return Session(ray, workers, tracking, quiet, started).resume(place, limits)


@_insulated
def check(
    certificate: CertificateLike,
    *,
    time_limit: float | None = None,
    ray: str | None = None,
    workers: int | None = None,
    quiet: bool = False,
    arb: bool = False,
    state: str | Sequence[float] | None = None,
) -> Result:
    """Proves a certificate's claims again with the second prover, trusting nothing that it stores.

    It uses every core, and goes on from where an earlier call was stopped. With `arb` all
    arithmetic is Arb's, which is far slower and leaves less to trust. With a `state`, as numbers
    or as text such as `p=0.1,v=0.2`, `certified` also says that this state is in the set.
    """
    from cegis import checker
    from cegis.session.checking import checked

    document = _certificate(certificate).to_dict()
    time_limit = overridden(Settings.model_construct(), {"time_limit": time_limit}).time_limit
    try:
        point = None if state is None else checker.read_state(document, state)
    except ValueError as error:
        source = "the certificate" if isinstance(certificate, Certificate) else certificate
        raise InputError(f"{source}: {error}.") from None
    with Progress(quiet) as progress:
        progress.note(checker.describe(document))
        return checked(document, progress, ray, workers, time_limit, arb, point)


@_insulated
def sweep(
    problem: ProblemLike,
    candidate: CandidateLike,
    *,
    alpha_bars: Sequence[float] = (0.4, 0.6, 0.8),
    schedules: Sequence[str | int] = (1, "recursive", "optimal", 2, 4, 10, 20),
    out: PathLike | None = None,
    ray: str | None = None,
    workers: int | None = None,
    quiet: bool = False,
    **settings: Any,
) -> Document:
    """Counts Algorithm 1's whole nets by alpha_bar and level schedule. It proves nothing.

    Returns the `rows`, the `lipschitz` constants and the `folder` with the CSV and the pictures.
    As in the paper, the level is gamma_hat unless one is given.
    """
    load_jax()
    from cegis.prover.paper.sweep import sweep_nets
    from cegis.report.sweep import write_sweep

    problem = _problem(problem)
    given = {setting_name(key): value for key, value in settings.items() if value is not None}
    alpha_bars = [given.pop("alpha_bar")] if "alpha_bar" in given else alpha_bars
    schedules = [given.pop("levels")] if "levels" in given else schedules
    if "level" not in map(setting_name, problem.settings):
        given.setdefault("level", "gamma-hat")
    cases = [
        resolve_settings(problem, given | {"alpha_bar": alpha_bar, "levels": schedule})
        for alpha_bar in alpha_bars
        for schedule in schedules
    ]
    networks = _candidate(candidate, problem, None, False).with_its_own_controller()
    if out is not None and os.path.exists(Path(out) / "sweep.csv"):
        raise InputError(
            f"{out}: holds an earlier sweep, which is never overwritten. Choose another --out."
        )
    if out is not None:
        RunFolder.create(out, "")  # so that a bad one is refused before the work
    with Progress(quiet) as progress, opened_pool(ray, workers, progress.note) as pool:
        nets = sweep_nets(problem, networks, cases, pool, progress.search)
    folder = RunFolder.create(out, f"{problem.name}-sweep").path
    return write_sweep(folder, nets)


@_insulated
def plot(certificate: CertificateLike, out: PathLike) -> Path:
    """Draws the set, trajectories, the controller and the proof's cells, as PNG, SVG or PDF."""
    load_jax()
    from cegis.report.figures import certificate_figure, rendered

    path, certificate = Path(out), _certificate(certificate)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: the picture's name must end in .png, .svg or .pdf.")
    write_atomically(path, rendered(certificate_figure(certificate), path.suffix.lower()[1:]))
    return path


@_insulated
def export(
    certificate: CertificateLike,
    out: PathLike,
    *,
    prefix: str = "cegis",
    float32: bool = False,
    self_test: bool = False,
) -> Path:
    """Writes the barrier, the controller and the filter as one C99 file, and its header."""
    load_jax()
    from cegis.embedded.files import write_files

    write_files(certificate, Path(out), prefix, float32, self_test)
    return Path(out)


def _problem(problem: ProblemLike) -> Problem:
    return problem if isinstance(problem, Problem) else Problem.from_file(problem)


def _certificate(certificate: CertificateLike) -> Certificate:
    return certificate if isinstance(certificate, Certificate) else Certificate.load(certificate)


def _candidate(
    given: CandidateLike, problem: Problem, controller: ControllerLike | None, positive_safe: bool
) -> LoadedCandidate:
    source = given.to_dict() if isinstance(given, Certificate) else given
    return candidate_and_output(
        source, problem.model, load_controller(controller, problem), positive_safe, problem.document
    )


def _marked(request: Request, loaded: LoadedCandidate | None) -> Request:
    if request.candidate and loaded and loaded.lacks_controller:
        request.candidate[SOUGHT] = True
    return request
