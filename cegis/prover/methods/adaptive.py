"""The proof by local bounds, which needs neither a margin nor a Lipschitz constant."""

from dataclasses import dataclass

from cegis.candidate.claims import Claim
from cegis.prover.adaptive import Adaptive
from cegis.prover.methods.structured import structure_of
from cegis.prover.proof import Goal, Proof, Prover, Unproven

_STEP = Goal("adaptive", "`decay` and `box`", ("decay", "box", "between"), counted="examined")


@dataclass(frozen=True)
class AdaptiveMethod:
    inner_cells: int = 50_000  # the inner level is a bonus, and gets a short search

    def __call__(self, prover: Prover) -> Proof:
        model, candidate = prover.model, prover.candidate
        if structure := prover.searches.deadline.wait_for(lambda: structure_of(prover)):
            try:
                return structure(prover)
            except Unproven as failure:
                # A polytope's residual is bounded on a whole box, which may be too coarse.
                coarse = structure.shape == "polytope" and not failure.proof.out_of_budget
                if failure.proof.verdict == "refuted" or not coarse or prover.has_too_many_pieces:
                    raise
        prover.details = {"method": "adaptive"}
        prover.require_inclusions()
        tally = prover.require(_STEP, Adaptive(model, candidate, prover.claim))
        if (inner := prover.inner_level()) is not None:
            test = Adaptive(model, candidate, Claim(inner, 1.0))
            prover.try_inner_level(inner, test, min(2 * tally["examined"], self.inner_cells))
        return prover.certified()
