"""What the loop says about a proof, and about a run that ends without one."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.certificate import Certificate, variable_order
from cegis.language.problem import Problem
from cegis.loop.state import LoopState
from cegis.prover.proof import Proof
from cegis.result import Result
from cegis.support.files import write_json
from cegis.support.types import Document
from cegis.system.model import Model


def proof_result(proof: Proof) -> Result:
    facts = ("samples", "lipschitz", "confidence", "invariant_level")
    known: Document = {name: proof.details.get(name) for name in facts}
    return Result(
        proof.verdict,
        proof.reason,
        proof.details["method"],
        counterexamples=proof.counterexamples,
        **known,
    )


def against_goal(proof: Proof) -> Proof:
    """Home is proven with all outside the goal taken as unsafe, which a refutation must say."""
    claims = {example["claim"] for example in proof.counterexamples}
    if not claims & {"unsafe", "between"}:
        return proof
    reason = f"Home must meet `goal`, so here every other state counts as unsafe. {proof.reason}"
    if claims == {"between"}:  # a goal is only claimed at the samples
        return replace(proof, verdict="inconclusive", reason=reason, counterexamples=[])
    return replace(proof, reason=reason)


def write_certificate(
    path: Path, problem: Problem, candidate: Candidate, proof: Proof, policy_output: str | None
) -> None:
    details = proof.details | {"order": variable_order(problem.model)}
    stored = Certificate(problem, candidate, proof.claim, proof.verdict, details, policy_output)
    write_json(path, stored.to_dict())


def proof_metrics(proof: Proof, seconds: Mapping[str, float]) -> dict[str, float]:
    details = proof.details
    metrics: dict[str, float] = {
        name: details[name] for name in ("samples", "segments") if name in details
    }
    metrics |= {f"lipschitz/{name}": value for name, value in details.get("lipschitz", {}).items()}
    metrics |= {f"cells/{name}": count for name, count in details.get("cells", {}).items()}
    metrics |= {f"seconds/{name}": value for name, value in seconds.items()}
    return metrics | {"seconds/prove": sum(seconds.values())}


def trouble(model: Model, failing: Mapping[str, np.ndarray], is_fixed: bool = False) -> str:
    """The worst state for each claim that fails."""
    worst = {("decay" if kind == "margin" else kind): rows[0, 1:] for kind, rows in failing.items()}
    places = [f"`{claim}` near {model.domain.describe(point, 4)}" for claim, point in worst.items()]
    remedy = "If the input cannot save them, shrink the safe set or widen the input limits."
    if is_fixed:
        remedy = "No simulation failed. Shrink the safe set, or guard the controller with a filter."
    return f"The states that keep failing: {'; '.join(places)}. {remedy}"


def unproven(proof: Proof, record: Path) -> str:
    alone = f" `cegis certify PROBLEM {record}` tries that candidate alone."
    return proof.reason + alone * proof.out_of_budget


def gave_up(cause: str, state: LoopState, final: bool) -> str:
    during = " during a proof" if state.pending and not final else ""
    remedy = (
        "" if final else f"`cegis resume` continues{' with a higher limit' * (not state.stalled)}."
    )
    return " ".join(filter(None, [f"No certificate: {cause}{during}.", state.trouble, remedy]))
