from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import cKDTree

import cegis
from cegis.prover.paper.levels import Rates, recursive_levels
from cegis.prover.paper.net import Net
from cegis.prover.paper.plan import Plan
from cegis.prover.paper.probabilistic import samples_needed
from cegis.prover.search import Searches
from cegis.settings import resolve_settings
from tests.support import DATA, QUICK, candidate_for, diamond, shrinking, states_in
from workers import open_pool

WEIGHTS = DATA / "vanderpol.json"


def plan_for(problem, networks, **settings):
    return Plan(
        problem.model, candidate_for(problem, networks), resolve_settings(problem, settings)
    )


def search(test):
    with open_pool(workers=1) as pool:
        return Searches(pool).run("net", test)


@pytest.mark.parametrize(
    ("alpha_bar", "published"), [(0.4, -0.0086), (0.6, -0.00425), (0.8, -0.00168)]
)
def test_gamma_hat_is_the_papers_and_the_recursion_tends_to_it(alpha_bar, published):
    rates = Rates(0.2, alpha_bar, 0.01)
    assert rates.gamma_hat(1.4325) == pytest.approx(published, rel=0.01)
    levels = recursive_levels(rates, 1.4325, -1.003, 0.0)
    assert (np.diff(levels) > 0).all() and levels[-2] == pytest.approx(
        rates.gamma_hat(1.4325), abs=1e-5
    )


def test_alpha_bar_one_needs_one_segment():
    assert list(recursive_levels(Rates(0.2, 1.0, 0.01), 1.4, -1.0, 0.0)) == [-1.0, 0.0]


def test_the_proven_constants_are_upper_bounds_within_a_tenth():
    result = cegis.certify("vanderpol", WEIGHTS, method="grid", **QUICK)
    assert result.verdict == "certified"
    certificate = cegis.Certificate.load(result.certificate)
    model, candidate, x = (
        certificate.problem.model,
        certificate.candidate,
        states_in(certificate, 10_000),
    )
    functions = {
        "barrier": lambda z: candidate.height(jnp, z[:, None]),
        "closed_loop": lambda z: candidate.successor(jnp, model, z[:, None])[:, 0],
    }
    for name, function in functions.items():
        with jax.enable_x64(True):
            true = np.linalg.norm(jax.jit(jax.vmap(jax.jacfwd(function)))(x), 2, axis=(1, 2)).max()
        assert true <= result.lipschitz[name] <= 1.1 * true
    lowest = certificate.barrier(x).min()
    assert 1.05 * lowest <= certificate.proof["gamma_0"] <= lowest


def test_constants_do_not_depend_on_units():
    wide = shrinking(
        states={"x": [-2, 2], "y": [-2000, 2000]},
        safe="abs(x) + abs(y)/1000 < 0.5",
        unsafe="x > 1.5",
    )
    networks = diamond()
    networks["barrier"]["layers"][1]["weight"] = [[1, 1, 1e-3, 1e-3]]
    cube = cegis.certify(shrinking(), diamond(), method="grid", **QUICK)
    assert cegis.certify(wide, networks, method="grid", **QUICK).samples == pytest.approx(
        cube.samples, rel=0.05
    )


@dataclass(frozen=True, eq=False)
class RecordingNet(Net):
    seen: list = field(default_factory=list)

    def next_heights(self, x, wanted):
        self.seen.append(x.T)
        return super().next_heights(x, wanted)


@pytest.mark.parametrize("levels", ["recursive", "optimal", 3])
def test_every_state_of_the_set_is_within_its_radius_of_a_sample(levels):
    plan = plan_for(cegis.Problem.from_file("vanderpol"), WEIGHTS, levels=levels, delta=0.015)
    net = RecordingNet(**vars(plan.net(plan.expected, -1.33)))
    frontier = search(net)
    samples = np.vstack(net.seen)
    assert frontier.proven and len(samples) == frontier.tally["samples"]
    assert len(samples) == pytest.approx(net.predicted_samples(plan.heights), rel=0.5)

    # Newton's method puts states into every segment, however thin.
    rng, height = np.random.default_rng(0), lambda x: plan.candidate.height(np, x.T)
    x, segment = (
        plan.model.states.sample(rng, 40_000),
        rng.integers(len(net.levels) - 1, size=40_000),
    )
    target = rng.uniform(net.levels[segment], net.levels[segment + 1])
    for _ in range(12):
        slope = np.stack([height(x + step) - height(x) for step in 1e-7 * np.eye(2)], 1) / 1e-7
        x = (
            x - (slope * ((height(x) - target) / (slope**2).sum(1))[:, None]).clip(-0.3, 0.3)
        ).clip(-3, 3)
    x = x[height(x) <= 0]
    assert len(set(np.searchsorted(net.levels, height(x)))) == len(net.levels) - 1
    if levels == "recursive":
        assert np.diff(net.levels).min() < 1e-5
    radii = plan.rates.allowance(net.tops(height(samples))) / plan.rates.steepness(net.constants)
    # Samples just outside S have radii of their own; rounding those down only makes it harder.
    radii = np.where(height(samples) > 0, np.floor(radii * 2e4) / 2e4, radii)
    covered = [
        cKDTree(samples[radii == r]).query(x, distance_upper_bound=r)[0] <= r for r in set(radii)
    ]
    assert np.any(covered, axis=0).all()


def test_a_sweep_counts_whole_nets_and_no_schedule_beats_the_optimal_one():
    found = cegis.sweep(
        shrinking("0.5*x + 0.3"),
        diamond(),
        alpha_bars=[0.6],
        delta=0.05,
        level=0,
        out="s",
        quiet=True,
    )
    counts = {row["levels"]: row["samples"] for row in found["rows"]}
    assert counts["optimal"] == min(counts.values()) and counts[1] > counts[4] > counts[20]
    assert all(row["failing"] and row["evaluations"] > row["samples"] for row in found["rows"])
    with open("s/sweep.csv") as table:
        assert len(table.readlines()) == 8
    for name in ("levels", "samples", "counts"):
        with open(f"s/{name}.png", "rb") as picture:
            assert picture.read(4) == b"\x89PNG"


def test_missing_the_margin_refutes_nothing():
    problem = shrinking("0.5*x + 0.25")
    result = cegis.certify(problem, diamond(), method="grid", delta=0.1, **QUICK)
    assert result.verdict == "inconclusive" and "miss the margin" in result.reason
    result = cegis.certify(problem, diamond(), delta=0.1, **QUICK)
    assert (result.verdict, result.method) == (
        "certified",
        "adaptive",
    ) and "miss the margin" in result.reason


@pytest.mark.parametrize("settings", [{"delta": 0}, {"delta": 1e-6, "alpha": 0.8}])
def test_a_net_over_the_budget_is_reported_and_not_attempted(settings):
    result = cegis.certify(shrinking(), diamond(), method="grid", **settings, **QUICK)
    assert (
        result.verdict == "inconclusive"
        and "The net would need" in result.reason
        and result.samples is None
    )
    assert cegis.certify(shrinking(), diamond(), **settings, **QUICK).method == "adaptive"


def test_given_constants():
    result = cegis.certify(shrinking(), diamond(), lipschitz="1.5,0.6", **QUICK)
    assert result.verdict == "conditional" and result.lipschitz == {
        "barrier": 1.5,
        "closed_loop": 0.6,
    }
    for constants, name in (("1.4,0.6", "L_h"), ("1.5,0.49", "L_f")):
        with pytest.raises(cegis.InputError, match=f"the given {name} .* is false"):
            cegis.certify(shrinking(), diamond(), lipschitz=constants, **QUICK)


def test_the_level_gamma_hat():
    result = cegis.certify(shrinking(), diamond(), method="grid", level="gamma-hat", **QUICK)
    level = cegis.Certificate.load(result.certificate).claim.level
    assert level == Rates(0.2, 0.8, 0.01).gamma_hat(result.lipschitz["closed_loop"]) < 0


def test_the_binomial_bound_is_exact_and_tighter_than_kappa():
    binomial, kappa = (
        samples_needed(np.array(1e-4), 1e-6, bound) for bound in ("binomial", "kappa")
    )
    assert (1 - 1e-4) ** binomial <= 1e-6 < (1 - 1e-4) ** (binomial - 1)
    assert 7 * np.log(2e6) / (3 * (kappa - 1)) <= 1e-4 and kappa > 2.4 * binomial


@pytest.mark.parametrize("place", [0.5, 1.0])
def test_a_violation_in_a_thin_segment_is_missed_no_more_often_than_theta(place):
    # h = x - 1/2 or so, and f has a tent of slope 1 whose tip breaks `decay` by 1e-9. So the
    # constants are exact, and the states that fail the sample test are as few as they can be.
    problem = cegis.Problem.from_dict(
        {
            "states": {"x": [-1, 1]},
            "dynamics": {"next": {"x": f"{place} + 1e-9 - min(abs(x - {place}), 0.3)"}},
            "safe": "x <= 0",
            "unsafe": "x >= 2",
        }
    )
    networks = {"barrier": {"activation": "tanh", "layers": [{"weight": [[1]], "bias": [-place]}]}}
    settings = {
        "alpha": 1,
        "alpha_bar": 1,
        "delta": 0.005,
        "theta": 0.3,
        "lipschitz": "1,1",
        "levels": 1000,
    }
    misses, trials = 0, 300
    base = plan_for(problem, networks, **settings)
    for seed in range(trials):
        net = Plan(base.model, base.candidate, base.settings.model_copy(update={"seed": seed}))
        net = net.random_net(base.expected, -1 - place, 1.0)
        misses += search(net).proven
    assert net.levels[-1] - net.levels[-2] < net.segment_radii[-1]
    # Three standard deviations above theta; and it does miss, so the bound is not idle.
    assert 0.1 * trials < misses <= 0.3 * trials + 3 * (0.21 * trials) ** 0.5
