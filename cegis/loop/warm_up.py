"""Has the workers compile the prover while the first round trains. It changes no result."""

import numpy as np

from cegis.candidate.claims import Claim
from cegis.learn.learner import Knowledge, Learner
from cegis.learn.recipes import Stage
from cegis.learn.weights import random_weights
from cegis.prover import cells
from cegis.prover.adaptive import Adaptive
from cegis.prover.inclusions import Inclusions
from cegis.prover.task import explore
from workers import Pool


def warm_up(pool: Pool, learner: Learner, claim: Claim) -> None:
    model, settings = learner.model, learner.settings
    width = learner.plan(Stage())[0].width
    weights = random_weights(model, np.random.default_rng(0), width, settings.activation)
    local = settings.method == "adaptive" or (
        settings.method == "auto" and (settings.grow or len(model.domain) > 2)
    )
    test = (Adaptive if local else Inclusions)(model, learner.candidate(Knowledge(weights)), claim)
    corner = cells.whole(test.box)
    corner[1] = corner[0]  # a point cannot be split, so the task ends at once
    for _ in range(max(pool.capacity() // 2, 1) if pool.remote else 1):
        pool.submit(explore, test, corner)
