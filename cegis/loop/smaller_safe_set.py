"""When a family cannot hold the safe set: a certificate for a smaller one, to offer in the end."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.language.problem import Problem, parse_problem
from cegis.learn.families import Convex
from cegis.learn.progress import Stage, Unsuited
from cegis.learn.structured.learner import StructuredLearner
from cegis.loop import outcomes
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.prover.methods import prove
from cegis.prover.search import Searches
from cegis.support.types import Document
from cegis.system.hulls import safe_hull
from cegis.system.sets import find_members
from cegis.system.variables import Box

_FACTORS = 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1
_CELLS = 1000  # an offer must not hold up the families that follow


def offered(job: Job, state: LoopState) -> LoopState:
    for family in job.portfolio.families:
        if isinstance(family, Convex):
            state = replace(state, offer=_better(job, state, family.learner))
    return replace(state, has_sought_offer=True)


def _better(job: Job, state: LoopState, learner: StructuredLearner) -> Document | None:
    """This family's offer, if it beats the state's."""
    retreat = partial(learner.round, state.knowledge, Stage(), 0, holds_safe=False)
    try:
        candidate = job.completed(job.deadline.wait_for(retreat).candidate)
    except Unsuited:
        return state.offer
    hull, least = safe_hull(job.model), state.offer["factor"] if state.offer else 0
    settings = job.settings.model_copy(update={"max_cells": _CELLS, "method": "adaptive"})
    rng = np.random.default_rng(0)
    fitting = (f for f in _FACTORS if f > least and _holds(candidate, job.level, hull, f))
    for factor in islice(fitting, 2):
        problem = _shrunk(job.problem, hull, factor)
        if not len(find_members(partial(problem.model.margin, "safe"), hull, rng)):
            break
        proof = prove(problem, candidate, settings, Searches(job.pool, deadline=job.deadline))
        if proof.verdict == "certified":
            outcomes.write_certificate(
                job.folder.offer, problem, candidate, proof, job.request.policy_output
            )
            path = str(job.folder.offer.absolute())
            job.watcher.note(f"A safe set of {factor:g} times the width is proven: {path}")
            return {"factor": factor, "safe": problem.document["safe"], "certificate": path}
        if "unsafe" in proof.details.get("cells", ()):  # it is not the safe set that is in the way
            break
    return state.offer


def described(offer: Document) -> str:
    return (
        f" What could be proven is the same problem with the safe set cut to {offer['factor']:g} "
        f"of its width in each state: see {offer['certificate']}."
    )


def _holds(candidate: Candidate, level: float, hull: Box, factor: float) -> bool:
    signs = np.random.default_rng(0).choice([-1, 1], (4096, len(hull)))
    return bool((candidate.height(np, (hull.middle + factor * hull.half * signs).T) < level).all())


def _shrunk(problem: Problem, hull: Box, factor: float) -> Problem:
    sides = []
    for name, middle, half in zip(hull.names, hull.middle, factor * hull.half, strict=True):
        digits = 3 - math.floor(math.log10(half))
        low, high = (round(float(end), digits) + 0.0 for end in (middle - half, middle + half))
        sides.append(f"{low!r} <= {name} <= {high!r}")
    safe = " and ".join([f"({problem.document['safe']})", *sides])
    name = f"{problem.name[:150]}, with a smaller safe set"
    return parse_problem(problem.document | {"name": name, "safe": safe}, problem.source)
