"""One round of learning: train, then look for states that still fail."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from cegis.candidate.candidate import Candidate, parse_candidate
from cegis.candidate.claims import Claim
from cegis.candidate.controlled import ControlledPlant
from cegis.language.document import Source
from cegis.learn import adam, recipes
from cegis.learn.falsifier import Demand, falsify
from cegis.learn.hybrid import base_of, exported_on_base, weights_on_base
from cegis.learn.loss import Batch, Objective, Plant
from cegis.learn.points import Heights, Sampler, with_failures
from cegis.learn.progress import Findings, Knowledge, Stage, Trained
from cegis.learn.recipes import Round
from cegis.learn.scaling import seen
from cegis.learn.switches import with_switches
from cegis.learn.trajectory_cost import TrajectoryCost
from cegis.learn.weights import exported, random_weights, widened
from cegis.settings import Settings
from cegis.system.model import Model

# The warm start, in calls of `adam.descend`. Alone, classification must get further.
_CLASSIFYING_CALLS, _CLASSIFYING_CALLS_ALONE, _VALUE_CALLS = 1, 4, 8
_VALUE_WEIGHT, _VALUE_UNSAFE_WEIGHT = 3.0, 0.3  # the fit leads, and the walls only keep h high
_COST_FIT_CALLS, _COST_FIT_RATES, _COST_FIT_WEIGHT = 32, (2e-2, 3e-3), 10.0
_COST_FIT_CARE = 0.4  # of the rate: its fit is nearly a barrier, which bold steps would lose
_FINAL_RATE = 0.01  # of a round's first, so that the round ends on settled weights
_TRAINING_PROBES, _FINAL_PROBES = 4096, 32768
_PROBE_BAND = 0.02  # of h around the edge of S, where failures gather
_ASSUMED_BAND = 0.05  # of a typical margin of `assume`
_ADVERSARY_MARGIN = 0.7  # most of the training margin, so that the next steps see the worst states
# Of the training margin, what a proof is given. A wider one needs fewer cells.
_CHEAP_PROOF_MARGIN, _PROOF_MARGIN = 0.1, 0.25
# The sampled margin overstates the true one; each failed proof shows by how much.
_DELTA_RESERVE, _MOST_DELTA_RESERVE = 1.25, 4.0


class Learner:
    """A round is a pure function of its arguments. `pause` is called often, and may raise."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        cost: np.ndarray,
        level: float,
        pause: Callable[[], None],
    ) -> None:
        self.model, self.settings, self.level, self._pause = model, settings, level, pause
        self.sampler = Sampler(model)
        margins = model.margin("assume", model.states.sample(np.random.default_rng(0), 1024))
        law = model.input_set.projection(cost) if len(cost) else None
        self.plant = Plant(cost, law, None, _ASSUMED_BAND * float(np.median(np.abs(margins))))
        self._pace = recipes.pace(model, self.sampler.unscaled(self.sampler.walls[::16]))

    def pausing(self, pause: Callable[[], None]) -> "Learner":
        twin = copy.copy(self)
        twin._pause = pause
        return twin

    def round(self, knowledge: Knowledge, stage: Stage, iteration: int) -> Trained:
        rng, settings = np.random.default_rng([self.settings.seed, iteration]), self.settings
        plan, demand = self.plan(stage)
        knowledge = self._sized(knowledge, plan.width, rng)
        paper = settings.recipe == "paper"
        groups = None
        if paper:
            fixed = np.random.default_rng([settings.seed])
            groups = self.sampler.uniform_groups(
                fixed, recipes.PAPER.samples, settings.decay_radius
            )

        def batches() -> Batch:
            if groups:
                return self.sampler.batches_from(rng, groups, knowledge.training_set)
            barrier, band = self._heights(knowledge), plan.objective.escape
            return self.sampler.batches(rng, barrier, knowledge.training_set, band)

        if not (stage.round or stage.warm or knowledge.structure):
            if self._fits_cost(stage) and not paper:
                self._fit_cost(knowledge, plan, rng)
            else:
                self._warm_start(knowledge, plan, batches, None if paper else rng)
        calls = math.ceil(plan.steps / adam.STEPS)
        fading = (1 + _FINAL_RATE) / 2 + (1 - _FINAL_RATE) / 2 * np.cos(
            np.linspace(0, np.pi, calls * adam.STEPS)
        )
        adversary = demand._replace(
            alpha=plan.objective.alpha, margin=_ADVERSARY_MARGIN * plan.objective.margin
        )
        for rates in plan.rate * fading.reshape(calls, -1):
            losses = self._descend(knowledge, plan.objective, batches(), rates)
            if not paper:
                self._attack(knowledge, adversary, _TRAINING_PROBES, rng)
        if plan.polish:
            from cegis.learn.polish import polished

            arguments = self._plant_for(knowledge), plan.objective, knowledge.weights, batches()
            knowledge.weights = jax.device_get(polished(self.model, plan.polish, *arguments))
        findings = self._attack(knowledge, demand, _FINAL_PROBES, rng)
        # Scaling h scales its margin, so any margin at all can be made Algorithm 1's delta.
        gain = 1.0
        if not findings.failing and not paper and demand.band:
            wanted = settings.delta * min(
                _DELTA_RESERVE ** (1 + stage.failed_proofs), _MOST_DELTA_RESERVE
            )
            gain = max(wanted / findings.margin, 1.0)
        return Trained(knowledge, self.candidate(knowledge, gain), losses, findings)

    def plan(self, stage: Stage) -> tuple[Round, Demand]:
        settings = self.settings
        claim = Claim(self.level, settings.alpha_bar)
        local = (
            settings.always_adaptive or stage.family != "network" or self.model.needs_local_bounds
        )
        alpha = settings.alpha_bar if local else settings.alpha
        if settings.recipe == "paper":
            margin = 0.0 if local or settings.method == "auto" else settings.delta
            return recipes.paper_round(settings, stage), Demand(claim, alpha, margin, margin)
        size = recipes.size_of(self.model)
        plan = recipes.default_round(settings, stage, self.model, self._pace, alpha)
        if self._fits_cost(stage):
            plan = plan._replace(rate=_COST_FIT_CARE * plan.rate)
        share = _CHEAP_PROOF_MARGIN if local and size.proofs_are_cheap else _PROOF_MARGIN
        margin = plan.objective.margin * share
        return plan, Demand(claim, alpha, margin, 0.0 if local else margin)

    def candidate(self, knowledge: Knowledge, gain: float = 1.0) -> Candidate:
        assert knowledge.weights is not None
        if base := self._plant_for(knowledge).base:
            return exported_on_base(knowledge.weights, base, self.model, self.plant.cost)
        return exported(knowledge.weights, self.model, self.plant.cost, self.level, gain)

    def _plant_for(self, knowledge: Knowledge) -> Plant:
        if not knowledge.structure:
            return self.plant
        return self.plant._replace(base=base_of(self._structure(knowledge), self.model, self.level))

    def _structure(self, knowledge: Knowledge) -> Candidate:
        return parse_candidate(knowledge.structure, self.model, Source("checkpoint"))

    def _heights(self, knowledge: Knowledge) -> Heights:
        assert knowledge.weights is not None
        network, base = knowledge.weights.barrier, self._plant_for(knowledge).base
        model = self.model
        return lambda x: (
            network(np, seen(np, model, x))[0] + (base.heights(np, model, x) if base else 0)
        )

    def _sized(self, knowledge: Knowledge, width: int, rng: np.random.Generator) -> Knowledge:
        """A copy to work on, with networks of at least this width."""
        weights = knowledge.weights or random_weights(
            self.model, rng, width, self.settings.activation
        )
        if knowledge.structure and not knowledge.weights:
            weights = weights_on_base(self._structure(knowledge), self.model, weights)
        weights, optimiser = widened(weights, rng, width), knowledge.optimiser
        fresh = jax.device_get(adam.fresh_optimiser(weights))
        fits = [np.shape(leaf) for leaf in optimiser] == [np.shape(leaf) for leaf in fresh]
        return replace(knowledge, weights=weights, optimiser=optimiser if fits else fresh)

    def _warm_start(
        self,
        knowledge: Knowledge,
        plan: Round,
        batches: Callable[[], Batch],
        rng: np.random.Generator | None,
    ) -> None:
        """Classification, and then, given `rng`, a value function with its controller.

        From classification alone, S tends to shrink onto the safe set and to stall there.
        """
        rates = np.full(adam.STEPS, plan.rate)
        classification = plan.objective._replace(decay_weight=0.0)
        for _ in range(_CLASSIFYING_CALLS if rng else _CLASSIFYING_CALLS_ALONE):
            self._descend(knowledge, classification, batches(), rates)
        value = classification._replace(
            safe_weight=0.0,
            unsafe_weight=_VALUE_UNSAFE_WEIGHT,
            steering_weight=0.0,
            value_weight=_VALUE_WEIGHT,
            stretch=1 / self._pace,
        )
        for _ in range(_VALUE_CALLS if rng else 0):
            assert rng is not None
            self._descend(knowledge, value, self.sampler.labelled_batches(rng), rates)

    def _fits_cost(self, stage: Stage) -> bool:
        """Every third attempt does without, in case the trajectories mislead."""
        return isinstance(self.model, ControlledPlant) and stage.attempt % 3 != 2

    @cached_property
    def _trajectory_cost(self) -> TrajectoryCost:
        return TrajectoryCost(self.sampler)

    def _fit_cost(self, knowledge: Knowledge, plan: Round, rng: np.random.Generator) -> None:
        fit = plan.objective._replace(
            decay_weight=0.0,
            unsafe_weight=_VALUE_UNSAFE_WEIGHT,
            steering_weight=0.0,
            value_weight=_COST_FIT_WEIGHT,
            discount=0.0,
        )
        rates = np.geomspace(*_COST_FIT_RATES, _COST_FIT_CALLS * adam.STEPS)
        for part in rates.reshape(_COST_FIT_CALLS, -1):
            self._descend(knowledge, fit, self._trajectory_cost.batches(rng), part)

    def _descend(
        self, knowledge: Knowledge, objective: Objective, batches: Batch, rates: np.ndarray
    ) -> dict[str, float]:
        self._pause()
        arguments = objective, knowledge.weights, knowledge.optimiser, batches, rates
        result = jax.device_get(adam.descend(self.model, self._plant_for(knowledge), *arguments))
        knowledge.weights, knowledge.optimiser, losses = result
        return {name: float(value) for name, value in losses.items()}

    def _attack(
        self, knowledge: Knowledge, demand: Demand, count: int, rng: np.random.Generator
    ) -> Findings:
        probes = self.sampler.probes(
            rng, self._heights(knowledge), knowledge.training_set, _PROBE_BAND, count
        )
        candidate = self.candidate(knowledge)
        probes = with_switches(self.model, candidate, self.level, probes, rng)
        findings = falsify(self.model, candidate, demand, probes, rng)
        knowledge.training_set = with_failures(knowledge.training_set, findings.failing, self.model)
        return findings
