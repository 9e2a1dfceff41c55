"""The methods of proof. Each is an object that leads a `Prover` through its searches."""

from collections.abc import Callable

from cegis.candidate.candidate import Candidate
from cegis.language.problem import Problem
from cegis.prover.methods.adaptive import AdaptiveMethod
from cegis.prover.methods.algorithm_1 import Grid, Probabilistic
from cegis.prover.methods.auto import Auto
from cegis.prover.paper.plan import Plan
from cegis.prover.proof import Proof, Prover, Unproven
from cegis.prover.search import Searches
from cegis.settings import Settings

METHODS: dict[str, Callable[[Prover], Proof]] = {
    "auto": Auto(),
    "grid": Grid(),
    "probabilistic": Probabilistic(),
    "adaptive": AdaptiveMethod(),
}


def prove(
    problem: Problem,
    candidate: Candidate,
    settings: Settings,
    searches: Searches,
    risk_share: float = 1.0,
) -> Proof:
    """`risk_share` is this attempt's part of theta. Raises `TimeUp` past the deadline."""
    plan = Plan(problem.model, candidate, settings)
    searches.deadline.wait_for(lambda: plan.claim)
    prover = Prover(problem, plan, searches, risk_share)
    try:
        return METHODS[settings.method](prover)
    except Unproven as failure:
        return failure.proof
