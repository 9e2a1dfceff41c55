"""Whole nets for several settings, counted whether or not their samples pass."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cegis.candidate.candidate import Candidate
from cegis.errors import InputError
from cegis.language.problem import Problem
from cegis.prover import cells
from cegis.prover.paper.net import Net
from cegis.prover.paper.plan import Plan
from cegis.prover.search import Searches
from cegis.prover.tally import Tally
from cegis.settings import Settings
from cegis.support.pools import Pool
from cegis.support.types import Document


class CountedNet(NamedTuple):
    net: Net
    row: Document


def sweep_nets(
    problem: Problem,
    candidate: Candidate,
    cases: Sequence[Settings],
    pool: Pool,
    progress: Callable[[str, float, int], None],
) -> list[CountedNet]:
    searches = Searches(pool, progress=progress)
    counted: list[CountedNet] = []
    plans: dict[float, Plan] = {}
    for settings in cases:
        plan = plans.setdefault(settings.alpha_bar, Plan(problem.model, candidate, settings))
        if plan.obstacle:
            raise InputError(f"{problem.source.label}: {plan.obstacle}. Use `cegis certify`.")
        test = replace(plan.lipschitz_test(), prove_box=False)
        finished = searches.run(
            f"constants at alpha_bar {settings.alpha_bar}", test, settings.max_cells
        )
        if not finished.proven:
            raise InputError(
                "The Lipschitz constants could not be proven for this candidate. "
                "Use --lipschitz sampled, or give L_H,L_F."
            )
        constants, lowest = plan.constants(finished.tally), -finished.tally.peaks["depth"]
        levels = plan.schedule(constants, lowest, settings.levels)
        net = replace(plan.net(constants, lowest), levels=levels, exhaustive=True)
        row: Document = {
            "alpha_bar": settings.alpha_bar,
            "levels": settings.levels,
            "segments": len(net.levels) - 1,
            "gamma_hat": net.rates.gamma_hat(constants.closed_loop),
            **dict.fromkeys(("samples", "evaluations", "failing", "seconds")),
        }
        if net.predicted_samples(plan.heights) <= settings.max_samples:
            if not counted:  # so that the first row is not charged for compiling
                net.next_heights(cells.centres(cells.whole(net.box)), net.levels[:1])
                net.examine(cells.whole(net.box), Tally())
            started, name = time.monotonic(), f"net {len(counted) + 1} of {len(cases)}"
            frontier = searches.run(name, net, 8 * settings.max_samples)
            tally = frontier.tally
            if not frontier.entries:
                row |= {"samples": tally["samples"], "evaluations": tally["examined"]}
                row |= {"failing": tally["failing"], "seconds": time.monotonic() - started}
        counted.append(CountedNet(net, row))
    return counted
