"""Chooses among the methods that can say `certified`, and says why."""

from dataclasses import dataclass

from cegis.prover import estimates
from cegis.prover.methods.adaptive import AdaptiveMethod
from cegis.prover.methods.algorithm_1 import Grid
from cegis.prover.proof import Proof, Prover, Unproven


@dataclass(frozen=True)
class Auto:
    constant_cells: int = 1_000_000  # beyond this, local bounds do better than proven constants
    overrun: int = 4  # of auto_samples, once the constants are known
    disturbance_cost: int = 10  # with a disturbance, a sample costs a bound in place of a value

    def __call__(self, prover: Prover) -> Proof:
        use_grid, why = prover.searches.deadline.wait_for(lambda: self._choose(prover))
        if use_grid:
            prover.choice = f"Method: grid, since {why}."
            prover.details = {"method": Grid.name}
            prover.require_inclusions()  # if these fail, they fail under every method
            try:
                return Grid(self.overrun * prover.settings.auto_samples, self.constant_cells)(
                    prover
                )
            except Unproven as failure:
                if failure.proof.verdict == "refuted":
                    raise
            why = "Algorithm 1 was tried and did not succeed"
        prover.choice = f"Method: adaptive, since {why}."
        return AdaptiveMethod()(prover)

    def _choose(self, prover: Prover) -> tuple[bool, str]:
        plan, settings, limit = prover.plan, prover.settings, prover.settings.auto_samples
        if plan.obstacle:
            return False, plan.obstacle
        if settings.lipschitz != "proven":
            return True, "only Algorithm 1 uses Lipschitz constants"
        if not prover.candidate.is_neural:
            return False, "local bounds can use the candidate's structure"
        if settings.always_adaptive:
            return False, "growth uses up the margin that Algorithm 1 needs"
        size = plan.net(plan.expected, plan.sampled.lowest).predicted_samples(plan.heights)
        size *= self.disturbance_cost ** len(prover.model.disturbances)
        if size > limit:
            return False, f"Algorithm 1 would cost {size:.2g} samples, over {limit:.2g}"
        if estimates.misses_margin(prover.model, prover.candidate, prover.claim.level, plan.rates):
            return False, "some states miss the margin delta that Algorithm 1 needs"
        return True, f"the predicted net of {size:.2g} samples is affordable"
