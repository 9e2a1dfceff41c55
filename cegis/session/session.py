"""One process's share of a run: it locks the folder, runs the loop and writes the result."""

import shlex
import time
import traceback
from dataclasses import dataclass, replace

from cegis.certificate import Certificate
from cegis.errors import InputError, ResourceError
from cegis.loop import checkpoints
from cegis.loop.coordinator import Coordinator
from cegis.loop.folder import LIMITS, Request, RunFolder
from cegis.loop.state import LoopState
from cegis.report.progress import Progress
from cegis.report.stores import resolve_uri, without_credentials
from cegis.report.tracking import Tracking
from cegis.result import FilePath, Result
from cegis.session.checking import checked
from cegis.settings import overridden
from cegis.support.files import PathLike, write_json
from cegis.support.pools import opened_pool, require_worker_count
from cegis.support.types import Document

_OF_A_SET = ("volume", "share", "home_share", "horizon", "invariant_level", "confidence")


@dataclass(frozen=True)
class Session:
    ray: str | None
    workers: int | None
    tracking: str | None
    quiet: bool
    started: float

    def start(self, request: Request, out: PathLike | None, name: str) -> Result:
        require_worker_count(self.workers)
        uri = resolve_uri(self.tracking)
        folder = RunFolder.create(out, name)
        with folder.locked(), Progress(self.quiet) as progress:
            earlier = folder.earlier_request(request)
            state = self._state(folder, request, progress)
            if earlier:
                progress.note(f"Continuing the same job in {folder.path}.")
                limits = request.settings.model_dump(include=set(LIMITS))
                earlier.policy_output = request.policy_output
                request, state = _with_limits(folder, earlier, state, limits)
            return self._drive(folder, request, state, uri, progress)

    def resume(self, folder: RunFolder, limits: Document) -> Result:
        require_worker_count(self.workers)
        with folder.locked(), Progress(self.quiet) as progress:
            request = folder.read_request()
            state = self._state(folder, request, progress)
            limits = overridden(request.settings, limits).model_dump(include=set(limits))
            if "time_limit" in limits:
                limits["time_limit"] += state.seconds
            uri = resolve_uri(self.tracking, request.tracking)
            return self._drive(folder, *_with_limits(folder, request, state, limits), uri, progress)

    @staticmethod
    def _state(folder: RunFolder, request: Request, progress: Progress) -> LoopState:
        tree = checkpoints.load(folder.checkpoints, progress.warn)
        if not tree and folder.result.exists():
            # A finished run whose checkpoints were cleared away keeps its work.
            stored = {key: value for key, value in folder.read_result().items() if key != "format"}
            job = stored.pop("job")
            best = stored if "certificate" in stored else None
            iterations, seconds = stored.get("iterations", 0), stored["seconds"]
            state = LoopState(job, iterations, best=best, seconds=seconds, result=stored)
        else:
            state = LoopState.from_tree(tree) if tree else LoopState(request.job())
        if state.job != request.job():
            raise InputError(
                f"{folder.path / 'run.json'}: was changed after the run began, so the saved work "
                "is for another job. Undo the change, or start a new run with --from."
            )
        return state

    def _drive(
        self, folder: RunFolder, request: Request, state: LoopState, uri: str, progress: Progress
    ) -> Result:
        command = ["cegis", "resume", str(folder.path)]
        command += ["--ray", without_credentials(self.ray)] if self.ray else []
        hint = f"To continue: {shlex.join(command)}"
        request = request.model_copy(update={"tracking": without_credentials(uri)})
        folder.write_request(request)
        is_unchecked = (
            request.settings.check and state.best and "second_prover" not in (state.result or {})
        )
        if not state.result or is_unchecked:
            _reopen(folder, state)
        try:
            with Tracking(folder, uri, progress) as tracking:
                progress.note(f"Working in {folder.path}")
                for warning in folder.problem.warnings:
                    progress.warn(f"warning: {warning}")
                if not state.result:
                    with opened_pool(self.ray, self.workers, progress.note) as pool:
                        state = Coordinator(
                            folder, request, state, pool, progress, self.started
                        ).run()
                if request.settings.check and state.best:
                    state = self._check(folder, state, progress, request.settings.time_limit)
                result = self._conclude(folder, request, state, progress)
            return replace(result, mlflow=tracking.summary)
        except KeyboardInterrupt:
            progress.warn(f"Interrupted. {hint}")
            raise
        except ResourceError as error:
            raise ResourceError(f"{error} {hint}") from None

    def _check(
        self, folder: RunFolder, state: LoopState, progress: Progress, time_limit: float | None
    ) -> LoopState:
        """Unless both provers agree, neither the result nor a file says `certified`.

        The second prover gets the time limit anew, as a run that grows uses all of it.
        """
        assert state.result is not None
        if "second_prover" in state.result:
            return state
        started, document = time.monotonic(), Certificate.load(folder.certificate).to_dict()
        second = checked(document, progress, self.ray, self.workers, time_limit)
        found = {"verdict": second.verdict, "reason": second.reason, "agreed": second.accepted}
        result = state.result | {"second_prover": found}
        if not second.accepted:
            state = replace(state, best=None, limit_reached=False, stalled=False)
            result = {key: value for key, value in result.items() if key not in _OF_A_SET}
            result |= {
                "verdict": "inconclusive",
                "reason": f"The second prover does not confirm the first. {second.reason} The "
                f"candidate is in {folder.disputed}.",
                "counterexamples": second.counterexamples,
            }
        state = replace(state, result=result, seconds=state.seconds + time.monotonic() - started)
        checkpoints.save(folder.checkpoints, state.to_tree())
        return state

    def _conclude(
        self, folder: RunFolder, request: Request, state: LoopState, progress: Progress
    ) -> Result:
        assert state.result is not None
        if not state.best and "second_prover" in state.result and folder.certificate.exists():
            write_json(
                folder.disputed, Certificate.load(folder.certificate).candidate.to_document()
            )
            folder.certificate.unlink()
        result = replace(
            Result(**state.result),
            seconds=state.seconds,
            warnings=folder.problem.warnings or None,
            policy_output=request.policy_output,
            folder=str(folder.path.absolute()),
            certificate=FilePath(folder.certificate.absolute()) if state.best else None,
            iterations=state.iteration if request.command == "run" else None,
        )
        document = {"format": 1, "job": state.job, **result.to_dict()}
        changed = not folder.result.exists() or folder.read_result() != document
        if changed:
            write_json(folder.result, document)
        if request.settings.report and (changed or not folder.report.exists()):
            _report(folder, result, progress, self.workers)
        return result


def _report(folder: RunFolder, result: Result, progress: Progress, workers: int | None) -> None:
    from cegis.report.page import write_report

    try:
        write_report(folder, result, workers)
    except ResourceError:
        raise
    except Exception:  # a fault in a picture must not cost the verdict
        progress.warn(f"{traceback.format_exc()}warning: the report could not be written.")


def _reopen(folder: RunFolder, state: LoopState) -> None:
    """A run that goes on has no verdict, so nothing may show its earlier one."""
    if folder.result.exists():
        checkpoints.save(folder.checkpoints, state.to_tree())  # the result may be all that is kept
    for path in (folder.result, folder.report, folder.picture, folder.trajectory_picture):
        path.unlink(missing_ok=True)


def _with_limits(
    folder: RunFolder, request: Request, state: LoopState, limits: Document
) -> tuple[Request, LoopState]:
    """A result that a limit forced is dropped when a limit changes, and a stalled one always."""
    settings = request.settings.model_copy(update=limits)
    if state.stalled or (
        state.limit_reached and settings.model_dump() != request.settings.model_dump()
    ):
        state = replace(state, result=None, limit_reached=False, stalled=False)
        checkpoints.save(folder.checkpoints, state.to_tree())
    return request.model_copy(update={"settings": settings}), state
