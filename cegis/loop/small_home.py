"""A home that need not hold the safe set. It is proven as a problem of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cegis.certificate import Certificate
from cegis.learn.progress import Knowledge, Stage, Unsuited
from cegis.learn.structured.plant import Plant, unscaled
from cegis.loop import records
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.prover.estimates import allowed_states
from cegis.system.model import Model
from cegis.system.sets import find_members
from cegis.system.variables import Box

_MARK = 1e-4  # of the half-widths: a safe set that only marks where home is to be
_SEEDS = 6


def begun(job: Job, state: LoopState) -> LoopState:
    job.watcher.note("Looking for a small home, from which a backup can reach further.")
    safe = job.deadline.wait_for(lambda: marked(job))
    stage = Stage(family=job.for_home(safe).portfolio.families[0].name)
    state = replace(
        state, structure=state.knowledge.structure or state.structure, has_tried_small_home=True
    )
    return replace(state, small_home=safe, stage=stage, knowledge=Knowledge())


def from_offer(job: Job, state: LoopState) -> LoopState:
    """The set that holds a smaller safe set is the largest home at hand, so its tubes are short."""
    assert state.offer is not None
    job.watcher.note("Taking that set as home, from which a backup can reach further.")
    home, safe = Certificate.load(job.folder.offer).candidate, state.offer["safe"]
    stage = Stage(warm=True, family=home.barrier.kind)
    state = replace(state, structure=state.knowledge.structure, small_home=safe, stage=stage)
    state = replace(state, knowledge=Knowledge())
    return replace(state, pending=records.begun(job.for_home(safe), state, home, {}))


def equilibrium(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """A state where the plant can rest, and the input there. Raises `Unsuited` if none is found."""
    box = job.model.states
    for seed in _seeds(job.model):
        with suppress(Unsuited):
            model = job.for_home(mark(box, seed)).learned_model
            x, u = Plant(model).equilibrium
            return unscaled(box, x), unscaled(model.inputs, u)
    raise Unsuited("no equilibrium was found between the limits and outside the unsafe set")


def marked(job: Job) -> str:
    """A mark at an equilibrium; failing that, at the likeliest place."""
    try:
        return mark(job.model.states, equilibrium(job)[0])
    except Unsuited:
        return mark(job.model.states, _seeds(job.model)[0])


def _seeds(model: Model) -> np.ndarray:
    """In the goal, or else in the safe set or anywhere: their middle first, then the clearest."""
    box, rng = model.states, np.random.default_rng(0)
    points = find_members(partial(model.margin, "goal" if model.goal else "safe"), box, rng)
    points = points if len(points) else np.vstack([allowed_states(model, 4096)[0].T, box.middle])
    middle = (points.min(0) + points.max(0)) / 2
    rims = 1 - np.abs((points - box.middle) / box.half).max(1)
    clearance = np.minimum(model.margin("hazard", points) / model.hazard_scale, rims)
    seeds = np.vstack([middle, points[np.argsort(-clearance, kind="stable")[:_SEEDS]]])
    return seeds[np.argsort(model.margin("hazard", seeds) <= 0, kind="stable")]


def mark(box: Box, point: np.ndarray) -> str:
    sides = zip(
        box.names,
        (point - _MARK * box.half).tolist(),
        (point + _MARK * box.half).tolist(),
        strict=True,
    )
    return " and ".join(f"{low!r} <= {name} <= {high!r}" for name, low, high in sides)
