"""The stored certificate, and what a control loop does with it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.candidate.claims import Claim
from cegis.candidate.kinds import read_barrier
from cegis.candidate.stored import Stored
from cegis.errors import InputError
from cegis.language.calls import has_calls_of_format_4
from cegis.language.document import Source
from cegis.language.problem import Problem, parse_problem
from cegis.language.schema import format_number
from cegis.runtime import world as worlds
from cegis.runtime.arrays import as_vectors, for_precision, full_products, is_traced
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.certified_set import CertifiedSet
from cegis.runtime.resting_set import RestingSet
from cegis.runtime.world import Live
from cegis.support.environment import load_jax
from cegis.support.files import PathLike, certificate_at, read_json
from cegis.support.types import Document, Tensor
from cegis.system.model import Model

if TYPE_CHECKING:
    from cegis.runtime.filter import Filter, Guard

FORMAT = 4  # 2 adds kinds other than networks, 3 the wider language of problems, and 4 backups


class _ClaimFile(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
    level: float = Field(le=0)
    alpha_bar: float = Field(ge=0, le=1)


class _CertificateFile(BaseModel):
    backup: Document | None = None
    format: Annotated[int, format_number(FORMAT)]
    verdict: Literal["certified", "probable", "conditional"]
    claim: _ClaimFile
    problem: Document
    proof: Document = {}
    policy_output: str | None = None


def variable_order(model: Model) -> dict[str, list[str]]:
    """What the networks' columns and outputs stand for. JSON tools feel free to sort keys."""
    return {"states": list(model.states.names), "inputs": list(model.inputs.names)}


def _require_order(proven: object, problem: Problem) -> None:
    for section, names in variable_order(problem.model).items():
        wanted = proven.get(section) if isinstance(proven, dict) else None
        if (
            isinstance(wanted, list)
            and wanted != names
            and sorted(wanted, key=str) == sorted(names)
        ):
            raise problem.source.error(
                (section,),
                f"they were proven in the order {', '.join(wanted)}, on which the networks depend. "
                "Restore that order, and save the file without sorting its keys.",
            )


@dataclass(frozen=True, eq=False)
class Certificate:
    """A barrier h and a controller that keep the system in S = {x in the box : h(x) <= level}.

    Angles may have any value, and S holds only states that meet the problem's `assume`.
    Methods take one state, or a batch whose last axis is the state. JAX arrays give JAX arrays,
    and work under `jit` and `vmap`; anything else gives NumPy arrays in float64. If the problem has
    `live` parameters or `obstacles`, `live` maps each name to its value, and `obstacles` has rows
    of a centre, a radius and a greatest speed.

    Attributes:
        verdict: certified, probable or conditional, as stored. `cegis.check` proves it again.
        claim: the `level` and `alpha_bar`.
        proof: how it was proven.
        backup: if there is one, S is only *home*. The certified set is then every state from
            which the backup provably gets home, and all methods are about that set.
        policy_output: the output of an ONNX file that was read as the controller.
    """

    problem: Problem
    candidate: Candidate
    claim: Claim
    verdict: str
    proof: Document
    policy_output: str | None = None
    backup: Backup | None = None

    @staticmethod
    def load(path: PathLike) -> "Certificate":
        """Reads a certificate, or the one in a run's folder."""
        path = certificate_at(path)
        document, source = read_json(path, verbatim="problem"), Source(str(path))
        if isinstance(document, dict) and "barrier" in document and "claim" not in document:
            raise InputError(
                f"{path}: this is a candidate, not a certificate. "
                "`cegis certify PROBLEM CANDIDATE` makes one from it."
            )
        try:
            file = _CertificateFile.model_validate(document)
        except ValidationError as error:
            raise source.explain(error, _CertificateFile) from None
        problem = parse_problem(file.problem, Source(str(path), prefix=("problem",)))
        _require_order(file.proof.get("order"), problem)
        candidate = parse_candidate(document, problem.model, source)
        claim = Claim(file.claim.level, file.claim.alpha_bar)
        stored = Stored(file.backup, ("backup",), problem.model, source, read_barrier)
        backup = None if file.backup is None else Backup.read(stored, candidate)
        if problem.model.needs_world and not (backup and backup.rest):
            raise source.error(
                ("backup",),
                "with `live` or `obstacles` it needs the key `rest`. Run the problem again.",
            )
        return Certificate(
            problem, candidate, claim, file.verdict, file.proof, file.policy_output, backup
        )

    def to_dict(self) -> Document:
        older = max(self.candidate.format, 1 if self.problem.is_of_format_1 else 3)
        is_new = self.backup or self.problem.needs_backup or self.problem.model.actuator
        older = FORMAT if has_calls_of_format_4(self.problem.document) else older
        return {
            "format": FORMAT if is_new else older,
            "verdict": self.verdict,
            "claim": self.claim._asdict(),
            "problem": self.problem.document,
            "proof": self.proof,
            **({"policy_output": self.policy_output} if self.policy_output else {}),
            **self.candidate.to_document(),
            **({"backup": self.backup.to_document()} if self.backup else {}),
        }

    def barrier(self, x: Tensor, *, live: Live | None = None, obstacles: Tensor = None) -> Tensor:
        """h(x). With a backup it is cut down to the level on the whole set."""
        return self._at(
            type(self._set).barrier, x, worlds.given(self.problem.model, live, obstacles)
        )[()]

    def control(self, x: Tensor) -> Tensor:
        """The certified input u(x)."""
        return self._at(type(self._set).control, x)

    def contains(self, x: Tensor, *, live: Live | None = None, obstacles: Tensor = None) -> Tensor:
        """Whether x is in S. False for NaN."""
        return self._at(
            type(self._set).contains, x, worlds.given(self.problem.model, live, obstacles)
        )[()]

    def filter(
        self, x: Tensor, wanted_input: Tensor, *, live: Live | None = None, obstacles: Tensor = None
    ) -> Tensor:
        """The input to apply: the wanted one if it keeps the claims, else a nearby one that does.

        For a state outside S, or NaN, it raises `FilterError`. Under `jit` or `vmap` nothing
        can be raised, and that state's input is NaN.
        """
        found = self.filter_with_status(x, wanted_input, live=live, obstacles=obstacles)
        return self._filter.vouched(x, *found)

    def filter_with_status(
        self, x: Tensor, wanted_input: Tensor, *, live: Live | None = None, obstacles: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """As `filter`, with a `FilterStatus` code for each state in place of the exception."""
        return self._filter(x, wanted_input, None, live, obstacles)[:2]

    def guard(self) -> "Guard":
        """A filter with a memory, for one control loop or one batch of them."""
        filter = self._filter  # first, as it loads JAX with care
        from cegis.runtime.filter import Guard

        return Guard(filter)

    def __getstate__(self) -> Document:
        """Without the compiled filter, which a copy builds again when it needs it."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _filter(self) -> "Filter":
        load_jax()
        from cegis.runtime.filter import Filter

        return Filter(self._set)

    @cached_property
    def _set(self) -> CertifiedSet:
        parts = self.problem.model, self.candidate, self.claim
        if self.backup is None:
            return CertifiedSet(*parts)
        return (RestingSet if self.backup.rest else BackupSet)(*parts, self.backup)

    def _at(self, method: Callable[..., Tensor], x: Tensor, world: Tensor = None) -> Tensor:
        xp, x = as_vectors(x, self.problem.model.states, "state")
        xp, batch = (
            load_jax().numpy if is_traced(world) else xp,
            worlds.with_batch(x.shape[:-1], world),
        )
        columns = (
            xp.broadcast_to(part, (*batch, part.shape[-1])).reshape(-1, part.shape[-1]).T
            for part in (x, world)
            if part is not None
        )
        with full_products(xp), np.errstate(all="ignore"):
            found = method(for_precision(xp, self._set), xp, *columns).T
        return found.reshape(batch + found.shape[1:])
