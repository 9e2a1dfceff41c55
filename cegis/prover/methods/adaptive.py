"""The proof by local bounds, which needs neither a margin nor a Lipschitz constant."""

from dataclasses import dataclass

from cegis.candidate.claims import Claim
from cegis.prover.adaptive import Adaptive
from cegis.prover.proof import Goal, Proof, Prover

_STEP = Goal("adaptive", "`decay` and `box`", "step", counted="examined")


@dataclass(frozen=True)
class AdaptiveMethod:
    inner_cells: int = 50_000  # the inner level is a bonus, and gets a short search

    def __call__(self, prover: Prover) -> Proof:
        model, candidate = prover.model, prover.candidate
        prover.details = {"method": "adaptive"}
        prover.require_inclusions()
        tally = prover.require(_STEP, Adaptive(model, candidate, prover.claim))
        if (inner := prover.inner_level()) is not None:
            test = Adaptive(model, candidate, Claim(inner, 1.0))
            prover.try_inner_level(inner, test, min(2 * tally["examined"], self.inner_cells))
        return prover.certified()
