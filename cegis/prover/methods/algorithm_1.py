"""Algorithm 1 of Mulagaleti and Del Prete, with a net by bisection or with random samples."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

from cegis.prover.paper.levels import Constants
from cegis.prover.paper.net import InnerLevel, Net
from cegis.prover.paper.probabilistic import RandomNet
from cegis.prover.proof import Goal, Proof, Prover, Unproven
from cegis.prover.tally import Tally

Samples = TypeVar("Samples", Net, RandomNet)

_CONSTANTS = Goal(
    "constants", "the Lipschitz constants and `box`", ("box",), remedy=", or try --method adaptive"
)
_DECAY = Goal("net", "`decay`", ("decay",), counted="samples")
_CELLS_PER_SAMPLE = 8  # most cells of a net are split or dropped
_HOPELESS = 10  # times max_samples: no training makes a net that much smaller
_INNER_CELLS = 2_000_000


@dataclass(frozen=True)
class _Algorithm1(ABC, Generic[Samples]):
    name: ClassVar[str]
    most_samples: float = math.inf
    most_cells: float = math.inf  # for proving the constants

    def __call__(self, prover: Prover) -> Proof:
        plan, settings = prover.plan, prover.settings
        prover.details = {"method": self.name}
        prover.require_inclusions()
        if plan.obstacle:
            reason = f"No proof: {plan.obstacle}. Use --method adaptive."
            raise Unproven(replace(prover.conclude("inconclusive", reason), hopeless=True))
        prover.searches.deadline.wait_for(lambda: (plan.sampled, plan.heights))
        # Nothing is spent on constants if even the sampled ones make the net too large.
        self._affordable_net(prover, plan.expected, plan.sampled.lowest, _HOPELESS)
        # 1. Bound L_h, L_f and the lowest level gamma_0.
        limit = int(min(self.most_cells, settings.max_cells))
        bounds = prover.require(_CONSTANTS, plan.lipschitz_test(), limit)
        # 2. Choose the levels gamma_i, and with them each segment's radius eps_i.
        net = self._affordable_net(prover, plan.constants(bounds), -bounds.peaks["depth"], math.inf)
        _record(prover, net)
        # 3. Sample each segment that densely, and 4. test every sample's decay with the margin.
        tally = prover.require(_DECAY, net, _CELLS_PER_SAMPLE * settings.max_samples)
        return self.conclusion(prover, net, tally)

    @abstractmethod
    def net(self, prover: Prover, constants: Constants, lowest: float) -> Samples: ...

    @abstractmethod
    def conclusion(self, prover: Prover, net: Samples, tally: Tally) -> Proof: ...

    def _affordable_net(
        self, prover: Prover, constants: Constants, lowest: float, hopeless_at: float
    ) -> Samples:
        net, budget = self.net(prover, constants, lowest), prover.settings.max_samples
        size = net.predicted_samples(prover.plan.heights)
        if size > min(self.most_samples, budget):
            need = f"about {size:.2g} samples" if size < math.inf else "infinitely many samples"
            reason = (
                f"The net would need {need}, over max_samples = {budget:.2g}, "
                f"with L_h = {constants.barrier:.4g} and L_f = {constants.closed_loop:.4g}. "
                "Try --method adaptive, or a larger --delta, --alpha-bar or max_samples."
            )
            hopeless = size > hopeless_at * budget
            raise Unproven(
                replace(
                    prover.conclude("inconclusive", reason), out_of_budget=True, hopeless=hopeless
                )
            )
        return net


class Grid(_Algorithm1[Net]):
    name = "grid"

    def net(self, prover: Prover, constants: Constants, lowest: float) -> Net:
        return prover.plan.net(constants, lowest)

    def conclusion(self, prover: Prover, net: Net, tally: Tally) -> Proof:
        if (inner := prover.inner_level()) is not None:
            test = InnerLevel(net.model, net.candidate, net.claim, net.constants, net.rates, inner)
            prover.try_inner_level(inner, test, min(2 * tally["examined"], _INNER_CELLS))
        return _conditional(prover, "All four claims hold") or prover.certified()


class Probabilistic(_Algorithm1[RandomNet]):
    name = "probabilistic"

    def net(self, prover: Prover, constants: Constants, lowest: float) -> RandomNet:
        return prover.plan.random_net(constants, lowest, prover.risk_share)

    def conclusion(self, prover: Prover, net: RandomNet, tally: Tally) -> Proof:
        confidence = (1 - prover.settings.theta) ** (len(net.levels) - 1)
        prover.details |= {"theta": net.theta, "risk_bound": net.bound, "confidence": confidence}
        holds = f"All four claims hold with confidence {confidence:.9g}"
        return _conditional(prover, holds) or prover.conclude("probable", f"{holds}.")


def _conditional(prover: Prover, holds: str) -> Proof | None:
    if prover.settings.lipschitz == "proven":
        return None
    source = "sampled" if prover.settings.lipschitz == "sampled" else "given"
    where = "L_h on the whole box, L_f on and near the set"
    reason = f"{holds} if the {source} Lipschitz constants are true ({where})."
    return prover.conclude("conditional", reason)


def _record(prover: Prover, net: Net | RandomNet) -> None:
    constants, source = net.constants, prover.settings.lipschitz
    prover.details |= vars(net.rates) | {
        "lipschitz": {"barrier": constants.barrier, "closed_loop": constants.closed_loop},
        "constants": "given" if isinstance(source, tuple) else source,
        "barrier_anywhere": constants.barrier_anywhere,
        "reach": constants.reach,
        "scale": constants.scale.tolist(),
        "gamma_0": float(net.levels[0]),
        "gamma_hat": net.rates.gamma_hat(constants.closed_loop),
        "levels": net.levels.tolist(),
        "segments": len(net.levels) - 1,
    }
