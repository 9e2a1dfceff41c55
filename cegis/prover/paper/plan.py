"""Steps 1 to 3 of Algorithm 1: the level, the constants, the schedule and the net's size."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.errors import InputError
from cegis.prover import estimates
from cegis.prover.estimates import Slopes
from cegis.prover.paper import levels
from cegis.prover.paper.levels import Constants, Rates
from cegis.prover.paper.lipschitz import TOLERANCE, Lipschitz
from cegis.prover.paper.net import Net
from cegis.prover.paper.probabilistic import RandomNet
from cegis.prover.tally import Tally
from cegis.settings import Settings
from cegis.system.model import Model


class ContradictedConstants(InputError):
    """A sampled slope is above the Lipschitz constant that the user gave."""


def obstacle_to_sampling(model: Model, candidate: Candidate | None) -> str:
    if candidate and candidate.barrier.has_jumps:
        return "the barrier may jump, so there is no Lipschitz constant for Algorithm 1"
    wraps = model.periodic and candidate and not candidate.barrier.is_periodic
    controller = candidate and candidate.controller
    if model.has_jumps or wraps or (controller and controller.has_jumps):
        cause = "the barrier jumps where an angle wraps" if wraps else "the dynamics jump"
        return f"{cause}, so there is no Lipschitz constant for Algorithm 1"
    keys = {
        "input_constraints": model.actuator,
        "assume": model.assume,
        "measurement_error": model.errors,
        "integrator: exact": model.dynamics.is_continuous,
    }
    return next((f"Algorithm 1 cannot follow `{key}`" for key, used in keys.items() if used), "")


@dataclass(frozen=True, eq=False)
class Plan:
    model: Model
    candidate: Candidate
    settings: Settings

    @cached_property
    def rates(self) -> Rates:
        return Rates(self.settings.alpha, self.settings.alpha_bar, self.settings.delta)

    @cached_property
    def claim(self) -> Claim:
        level = self.settings.level
        if level == "gamma-hat":
            level = self.rates.gamma_hat(self.expected.closed_loop)
        return Claim(level + 0.0, self.settings.alpha_bar)

    @property
    def obstacle(self) -> str:
        """Why Algorithm 1 cannot be used, if it cannot."""
        return obstacle_to_sampling(self.model, self.candidate)

    @cached_property
    def heights(self) -> np.ndarray:
        return estimates.sampled_heights(self.model, self.candidate)

    @cached_property
    def _scale(self) -> np.ndarray:
        """Given constants are in the user's own units."""
        given = isinstance(self.settings.lipschitz, tuple)
        return np.ones(len(self.model.states)) if given else estimates.cube_scale(self.model.states)

    @cached_property
    def _reach(self) -> float:
        """About as far above the level as the cell of a sample can rise."""
        level = self.settings.level
        return 2 * max(float(self.rates.allowance(0.0 if level == "gamma-hat" else level)), 1e-6)

    @cached_property
    def sampled(self) -> Slopes:
        level = self.settings.level
        top = 0.0 if level == "gamma-hat" else level
        top += 0.0 if isinstance(self.settings.lipschitz, tuple) else self._reach
        return estimates.sampled_slopes(self.model, self.candidate, top, self._scale)

    @cached_property
    def expected(self) -> Constants:
        """The given or sampled constants, or those that a proof of them aims for."""
        source, found = self.settings.lipschitz, self.sampled
        if isinstance(source, tuple):
            for name, given, slope in zip(("L_h", "L_f"), source, found, strict=False):
                if slope > given * (1 + 1e-5):
                    raise ContradictedConstants(
                        f"settings: lipschitz: the given {name} = {given:g} is false: a sample in "
                        f"the set has the slope {slope:.6g}. Give a larger one, or use `proven`."
                    )
            barrier, closed_loop = source
        else:
            factor = TOLERANCE if source == "proven" else 1.0
            barrier, closed_loop = factor * found.barrier, factor * found.closed_loop
        anywhere = max(barrier, found.barrier_anywhere)
        return Constants(barrier, closed_loop, anywhere, self._reach, self._scale)

    def lipschitz_test(self) -> Lipschitz:
        proving = self.settings.lipschitz == "proven"
        return Lipschitz(
            self.model, self.candidate, self.claim, self._reach, self._scale, self.sampled, proving
        )

    def constants(self, finished: Tally) -> Constants:
        """From the tally of a `lipschitz_test` that succeeded."""
        if self.settings.lipschitz != "proven":
            return self.expected
        barrier = max(finished.peaks.get("barrier", 0.0), 1e-9)
        # gamma_hat was computed from the expected L_f; a larger constant is true as well.
        least = self.expected.closed_loop if self.settings.level == "gamma-hat" else 1e-9
        closed_loop = max(finished.peaks.get("closed_loop", 0.0), least)
        anywhere = finished.peaks["barrier_anywhere"]
        return Constants(barrier, closed_loop, anywhere, self._reach, self._scale)

    def schedule(
        self, constants: Constants, lowest: float, kind: str | int | None = None
    ) -> np.ndarray:
        kind, last = kind or self.settings.levels, self.claim.level
        first = min(lowest, self.settings.gamma_0 or 0.0, last - 1e-9 * (1 - last))
        if kind == "recursive":
            return levels.recursive_levels(self.rates, constants.closed_loop, first, last)
        if kind == "optimal":
            radii = levels.bisection_radii(self.model.states.half / constants.scale)
            steepness = self.rates.steepness(constants)
            return levels.optimal_levels(self.rates, steepness, radii, first, last)
        return levels.uniform_levels(int(kind), first, last)

    def net(self, constants: Constants, lowest: float) -> Net:
        schedule = self.schedule(constants, lowest)
        return Net(self.model, self.candidate, self.claim, constants, self.rates, schedule)

    def random_net(self, constants: Constants, lowest: float, share: float) -> RandomNet:
        """Its samples depend on the weights, so the learner cannot have seen them."""
        weights = json.dumps([self.settings.seed, share, self.candidate.to_document()])
        return RandomNet(
            self.model,
            self.candidate,
            self.claim,
            constants,
            self.rates,
            self.schedule(constants, lowest),
            self.settings.theta * share,
            self.settings.risk_bound,
            hashlib.sha256(weights.encode()).digest(),
        )
