"""Has the spare workers compile the prover while the first round trains. It changes no result."""

import numpy as np

from cegis.candidate.claims import Claim
from cegis.learn.learner import Learner
from cegis.learn.progress import Knowledge, Stage
from cegis.learn.weights import random_weights
from cegis.prover import cells
from cegis.prover.adaptive import Adaptive
from cegis.prover.estimates import Slopes
from cegis.prover.inclusions import Inclusions
from cegis.prover.paper.levels import Constants, Rates
from cegis.prover.paper.lipschitz import Lipschitz
from cegis.prover.paper.net import Net
from cegis.prover.tally import Tally
from cegis.prover.task import CellTest
from cegis.support.pools import Pool


def warm_up(pool: Pool, learner: Learner) -> None:
    model, settings = learner.model, learner.settings
    width = learner.plan(Stage())[0].width
    weights = random_weights(model, np.random.default_rng(0), width, settings.activation)
    # With so high a level, every test reaches its last kernel.
    parts = model, learner.candidate(Knowledge(weights)), Claim(1e6, 1.0)
    tests: list[CellTest] = [Inclusions(*parts)]
    free_to_choose = settings.method == "auto" and settings.lipschitz == "proven"
    if (
        settings.always_adaptive
        or model.needs_local_bounds
        or (free_to_choose and len(model.domain) > 2)
    ):
        tests = [Adaptive(*parts), *tests]
    else:
        scale, rates = np.ones(len(model.states)), Rates(1.0, 1.0, 1e6)
        tests.append(
            Lipschitz(
                *parts, 1.0, scale, Slopes(1.0, 1.0, 1.0, 0.0), settings.lipschitz == "proven"
            )
        )
        tests.append(Net(*parts, Constants(1.0, 1.0, 1.0, 1.0, scale), rates, np.zeros(2), True))
    for _ in range(pool.workers() - 1 if pool.remote else int(pool.workers() > 1)):
        pool.submit(_compile, tests, None)


def _compile(tests: list[CellTest], _: None) -> None:
    for test in tests:
        with np.errstate(all="ignore"):
            test.examine(cells.whole(test.box), Tally())
