import jax
import numpy as np
import pytest

import cegis
from cegis.arithmetic.bounds.compiled import kernel
from cegis.candidate.claims import Claim
from cegis.learn.falsifier import Demand, falsify
from cegis.learn.learner import Learner
from cegis.learn.loss import terms
from cegis.learn.points import Sampler, with_failures
from cegis.learn.polish import polished
from cegis.learn.progress import Knowledge, Stage
from cegis.learn.recipes import stalled
from cegis.learn.weights import exported, imported, random_weights, widened
from cegis.settings import controller_cost, resolve_settings
from tests.support import EASY, QUICK, candidate_for, diamond, shrinking


def learner_for(problem, **given):
    settings = resolve_settings(problem, given)
    return Learner(
        problem.model, settings, controller_cost(settings, problem.model), 0.0, lambda: None
    )


def test_export_folds_the_scaling_in_and_widening_changes_nothing():
    rng, model = np.random.default_rng(0), cegis.Problem.from_file("quadrotor_hover").model
    weights, cost = random_weights(model, rng, 6, "tanh"), np.array([[2.0, 0.5], [0.5, 1.0]])
    x = model.states.sample(rng, 50).T
    scaled = (x - model.states.middle[:, None]) / model.states.half[:, None]
    candidate = exported(weights, model, cost, -0.25)
    assert candidate.height(np, x) == pytest.approx(weights.barrier(np, scaled)[0] - 0.25)
    assert candidate.control(np, model, x) == pytest.approx(5 + 3 * weights.controller(np, scaled))
    again = exported(widened(imported(candidate, model, -0.25), rng, 9), model, cost, -0.25)
    assert again.control(np, model, x) == pytest.approx(candidate.control(np, model, x), abs=1e-5)
    assert list(again.height(np, x) < -0.25) == list(candidate.height(np, x) < -0.25)


def test_a_failing_point_is_in_the_next_batches():
    model = cegis.Problem.from_file(EASY).model
    sampler, rng = Sampler(model), np.random.default_rng(0)
    barrier = lambda x: x[0] ** 2 - 0.25  # noqa: E731
    training_set = with_failures(
        {}, {"margin": np.array([[0.1, 0.6543]]), "safe": np.array([[0.1, -0.123]])}, model
    )
    before, after = (sampler.batches(rng, barrier, known, 0.05) for known in ({}, training_set))
    for term, point in (("decay", 0.6543), ("safe", -0.123)):
        share = [np.mean(np.abs(getattr(batch, term) - point) < 1e-4) for batch in (before, after)]
        assert share[0] < 0.002 and share[1] > 0.015


def test_the_falsifier_climbs_to_what_sampling_misses():
    # Decay fails on a cap of the set, a few thousandths deep.
    problem, rng = shrinking("0.5*x + 0.502 - 1.5*tanh((y - 0.3)**2)*0.5"), np.random.default_rng(0)
    demand, points = (
        Demand(Claim(0.0, 0.8), 0.8, 0.0, 0.0),
        problem.model.states.sample(rng, 4096).T,
    )
    found = falsify(problem.model, candidate_for(problem, diamond()), demand, points, rng)
    assert found.share == 0 and found.margin < 0
    assert found.failing["decay"][0, 1:] == pytest.approx([0.7, 0.3], abs=0.05)


@pytest.mark.slow
def test_the_papers_recipe_and_its_polish():
    learner = learner_for(cegis.Problem.from_file(EASY), recipe="paper", steps=250, polish=0)
    weights, (plan, _) = (
        learner.round(Knowledge(), Stage(), 1).knowledge.weights,
        learner.plan(Stage()),
    )
    assert [len(bias) for _, bias in weights.barrier.layers] == [10, 10, 1]
    rng, arguments = np.random.default_rng(0), (learner.plant, plan.objective)
    batches = learner.sampler.batches_from(rng, learner.sampler.uniform_groups(rng, 2000, 0.8), {})
    batches = jax.tree.map(lambda part: part[:1], batches)

    @kernel()
    def loss(weights):
        return sum(
            terms(
                learner.model, *arguments, weights, jax.tree.map(lambda part: part[0], batches)
            ).values()
        )

    assert float(loss(polished(learner.model, 50, *arguments, weights, batches))) < float(
        loss(weights)
    )


@pytest.mark.parametrize("barrier", ["network", "quadratic", "planes"])
@pytest.mark.slow
def test_one_set_of_defaults_serves_odd_units_and_a_short_step(barrier):
    problem = cegis.Problem.from_dict(
        {
            "states": {"p": [99_000, 101_000], "v": [-1e-3, 1e-3]},
            "inputs": {"a": [10, 30]},
            "dynamics": {
                "dt": 0.002,
                "integrator": "euler",
                "derivative": {"p": "1e6*v", "v": "1e-4*(a - 20)"},
            },
            "safe": "abs(p - 1e5) <= 400 and abs(v) <= 4e-4",
            "unsafe": "abs(p - 1e5) >= 900",
        }
    )
    assert cegis.run(problem, barrier=barrier, **QUICK).verdict == "certified"


def test_a_system_without_inputs():
    result = cegis.run(shrinking(), steps=500, method="adaptive", level=-0.1, **QUICK)
    certificate = cegis.Certificate.load(result.certificate)
    assert certificate.claim.level == -0.1 and certificate.control([0, 0]).shape == (0,)
    assert cegis.check(certificate, quiet=True).verdict == "certified"


def test_a_stall_is_three_rounds_without_progress():
    assert not stalled(Stage(shares=[0.03, 0.03, 0.03]))
    assert stalled(Stage(shares=[0.03, 0.02, 0.03, 0.02]))
    assert not stalled(Stage(shares=[0.03, 0.02, 0.03, 0.01]))


def test_growth_keeps_the_papers_recipe():
    learner = learner_for(cegis.Problem.from_file(EASY), recipe="paper")
    first, grown = (learner.plan(Stage(volume_weight=weight))[0] for weight in (0.0, 0.1))
    assert grown == first._replace(objective=first.objective._replace(volume_weight=0.1))
