"""Our nets against the paper's grid-and-reject procedure, both warm, in one run.

    python benchmarks/paper_nets.py PUBLISHED.json

PUBLISHED.json is the authors' network (github.com/samku/DT-CBF-verification) as a candidate.
"""

import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measure import best_of, print_row

import cegis
from cegis.candidate.loading import load_candidate
from cegis.prover.paper.net import Net
from cegis.prover.paper.plan import Plan
from cegis.prover.search import Searches
from cegis.settings import resolve_settings
from workers import open_pool

PROBLEM = Path(__file__).parents[1] / "tests/data/vanderpol_published.yaml"
# alpha_bar: the paper's number of segments and of samples
PAPER = {0.4: (32, 273_676), 0.6: (20, 139_697), 0.8: (11, 111_581)}
GAMMA_0, CHUNK, CHECKS = -1.003, 2**14, 2**11


class GridAndReject:
    """A grid of spacing eps / sqrt(n) over the box for each segment, of which it keeps the points
    in the segment. Grids are made on the device in chunks that fit the cache, in float64."""

    def __init__(self, model, candidate):
        self.box = model.states

        def points(index, side):
            return self.box.outer[0][:, None] + 2 * self.box.half[:, None] * jnp.stack(
                divmod(index, side)
            ) / (side - 1)

        def within(start, side, low, high):
            index = start + jnp.arange(CHUNK)
            height = candidate.height(jnp, points(index, side))
            return (low <= height) & (height <= high) & (index < side**2)

        def failing(index, side):
            x = points(index, side)
            then = candidate.height(jnp, candidate.successor(jnp, model, x))
            return then - 0.8 * candidate.height(jnp, x) > -0.01

        self.within, self.failing = jax.jit(within), jax.jit(failing)

    def run(self, levels, radii):
        samples = evaluations = failed = 0
        for low, high, radius in zip(levels[:-1], levels[1:], radii, strict=True):
            side = math.ceil(2 * self.box.half[0] / (radius / math.sqrt(2)))
            masks = [self.within(start, side, low, high) for start in range(0, side**2, CHUNK)]
            kept = np.flatnonzero(np.concatenate(masks))
            padded = np.resize(kept, -(-len(kept) // CHECKS) * CHECKS).reshape(-1, CHECKS)
            failed += np.ravel([self.failing(part, side) for part in padded])[: len(kept)].sum()
            samples, evaluations = samples + len(kept), evaluations + side**2
        return samples, evaluations, failed


def main():
    jax.config.update("jax_enable_x64", True)
    problem = cegis.Problem.from_file(PROBLEM)
    candidate = load_candidate(sys.argv[1], problem.model, None, False)
    baseline = GridAndReject(problem.model, candidate)
    print_row(
        "alpha_bar",
        "paper",
        "baseline",
        "its evaluations",
        "its s",
        "recursive",
        "optimal",
        "our evaluations",
        "our s",
        "ratio",
        "ratio, optimal",
    )
    with open_pool() as pool:
        for alpha_bar, (segments, published) in PAPER.items():
            given = {"alpha_bar": alpha_bar, "level": "gamma-hat", "lipschitz": "1.6854,1.4325"}
            plan = Plan(problem.model, candidate, resolve_settings(problem, given))
            constants = plan.expected

            def ours(kind, plan=plan, constants=constants):
                levels = plan.schedule(constants, GAMMA_0, kind)
                net = Net(problem.model, candidate, plan.claim, constants, plan.rates, levels, True)
                return Searches(pool).run("net", net).tally

            levels = np.append(plan.schedule(constants, GAMMA_0)[:segments], plan.claim.level)
            radii = plan.rates.allowance(levels[1:]) / plan.rates.steepness(constants)
            slow, (samples, evaluations, _) = best_of(
                1, lambda a=levels, b=radii: baseline.run(a, b)
            )
            fast, tally = best_of(7, lambda: ours("recursive"))
            fastest, optimal = best_of(7, lambda: ours("optimal"))
            counts = (
                (published, samples, evaluations),
                (tally["samples"], optimal["samples"], tally["examined"]),
            )
            theirs, mine = ([f"{count:,}" for count in group] for group in counts)
            print_row(alpha_bar, *theirs, slow, *mine, fast, slow / fast, slow / fastest)


if __name__ == "__main__":
    main()
