"""Trajectories of a model without inputs, in floats. For finding failures, never for proofs."""

from typing import NamedTuple

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.system.between import simulated_harm
from cegis.system.model import Model

_AT_REST = 1e-9  # of the box, in a step


class Runs(NamedTuple):
    states: np.ndarray  # by step, run and state; a run that has ended stays where it is
    lost: np.ndarray  # it became unsafe or undefined, or left the box
    steps: np.ndarray  # until it ended
    clearance: np.ndarray  # how near it came to being lost, roughly as a share of the box


def simulate(model: Model, starts: np.ndarray, pushes: np.ndarray) -> Runs:
    """`pushes` holds the disturbances by step, run and disturbance."""
    count, (low, high) = len(starts), model.landing
    spread = model.margin("unsafe", model.states.sample(np.random.default_rng(0), 256))
    typical = np.abs(spread).max() + 1e-30
    states, lost, steps = [starts], np.zeros(count, bool), np.zeros(count, int)
    clearance, live = np.full(count, np.inf), np.arange(count)
    with np.errstate(all="ignore"):
        for w in pushes:
            x = states[-1][live]
            end, path = model.motion(Floats(np), list(x.T), [], list(w[live].T))
            image = np.stack(model.wrapped_floats(np, end), axis=1)
            room = (np.minimum(image - low, high - image) / model.states.half).min(1)
            room = np.minimum(room, model.margin("unsafe", image) / typical - 1e-300)
            if path:
                room = np.fmin(room, -simulated_harm(np, model, path) / max(typical, 1))
            room = np.where(np.isfinite(image).all(1), room, -1.0)
            owed = ~np.isfinite(image).all(1) | (model.margin("assume", image) <= 0)
            states.append(states[-1].copy())
            states[-1][live[owed]], steps[live] = image[owed], steps[live] + 1
            clearance[live] = np.minimum(clearance[live], np.where(owed, room, np.inf))
            lost[live] = owed & (room < 0)
            moving = (np.abs(image - x) > _AT_REST * model.states.half).any(1) | bool(w.size)
            if not len(live := live[owed & (room >= 0) & moving]):
                break
    return Runs(np.array(states), lost, steps, clearance)
