"""How much a backup adds to home, and the horizon that it needs. Sampled: no proof rests on it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.intervals import DOUBLE, Intervals
from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.prover.estimates import allowed_states
from cegis.system.model import Model
from cegis.tubes.batches import LONGEST_HORIZON, NEVER, arrivals, simulated_arrivals
from cegis.tubes.tube import STRIDE, Recovery, Tubes

_STATES = 4096
_TUBES, _TUBES_WITH_NOISE = 48, 768  # without noise, nearly every tube follows its trajectory
_SLOWEST, _SPARE = 0.995, 1.25  # the horizon serves this share of the states, with time to spare
_SPARE_FOR_BOXES = 1.5  # a tube from a piece of the safe set must shrink into home


class Reach(NamedTuple):
    backup: Backup  # with its horizon
    volume: float  # beyond home
    lost: list[list[float]]  # of the states that it must bring home
    failing: list[list[float]]  # others that it loses, nearest to those that it saves first


def _whole_strides(steps: float, most: int = LONGEST_HORIZON) -> int:
    return min(STRIDE * math.ceil(steps / STRIDE), most)


def training_horizon(backup: Backup) -> int:
    """A trained backup saves states that are further out, and may take longer."""
    return _whole_strides(max(1.5 * backup.horizon, 48), 280)


def measured(
    model: Model, home: Candidate, level: float, backup: Backup, musts: list[list[float]]
) -> Reach:
    """In the middle of the live ranges, with a horizon that also serves at some of their ends."""
    found = _measured(model.at(model.live.middle), home, level, backup, musts)
    corners = [
        *model.live.inner,
        *np.where(np.random.default_rng(0).random((2, len(model.live))) < 0.5, *model.live.inner),
    ]
    others = (
        _measured(model.at(live), home, level, backup, musts) for live in corners if len(live)
    )
    horizon = max(reach.backup.horizon for reach in (found, *others))
    return found._replace(backup=replace(backup, horizon=horizon))


def share_at_rest(recovery: Recovery) -> float:
    """Of the allowed states, those that a home which is placed at run time holds at once."""
    model = recovery.model.at(recovery.model.live.middle)
    x, tubes = (
        allowed_states(model, 2**16)[0],
        Tubes(replace(recovery, model=model), Intervals(np, DOUBLE)),
    )
    is_slow = recovery.home.height(np, x) <= recovery.level
    return float((tubes.seems_at_rest(x[:, is_slow], 0.0)[0] < 0).sum() / max(len(is_slow), 1))


def _measured(
    model: Model, home: Candidate, level: float, backup: Backup, musts: list[list[float]]
) -> Reach:
    (x, volume), safe = allowed_states(model, _STATES), np.reshape(musts, (-1, len(model.states))).T
    recovery = Recovery(model, home, level, replace(backup, horizon=LONGEST_HORIZON))
    of_safe, steps = np.split(simulated_arrivals(recovery, np.hstack([safe, x])), [len(musts)])
    outside = np.flatnonzero(steps != NEVER if backup.rest else steps > 0)
    tried = outside[: _TUBES_WITH_NOISE if len(model.noise) else _TUBES]
    proven = arrivals(recovery, x[:, tried], x[:, tried])
    taken = np.concatenate(
        [
            [STRIDE],
            proven[proven > 0],
            [] if len(model.noise) and not backup.rest else steps[outside],
        ]
    )
    longest = max(_SPARE * np.quantile(taken, _SLOWEST), _SPARE_FOR_BOXES * of_safe.max(initial=0))
    horizon = _whole_strides(longest + 2 * STRIDE)
    passing = ((proven != NEVER) & (proven <= horizon)).mean() if len(tried) else 0.0
    lost, saved = (
        x[:, chosen].T / model.states.half for chosen in (steps == NEVER, steps != NEVER)
    )
    gaps = (lost**2).sum(1)[:, None] - 2 * lost @ saved.T + (saved**2).sum(1)
    near = x[:, steps == NEVER][
        :, np.argsort(gaps.min(1, initial=np.inf), kind="stable")[: len(lost) // 4]
    ]
    failing = np.hstack([x[:, tried[proven == NEVER]], near])
    added = volume * passing * len(outside) / max(len(steps), 1)
    return Reach(
        replace(backup, horizon=horizon),
        float(added),
        safe.T[of_safe == NEVER].tolist(),
        failing.T.tolist(),
    )


def highest_on_the_way(recovery: Recovery, x: np.ndarray) -> float:
    """A little above the highest h on the calm trajectories from these columns."""
    model, level, highest = recovery.model, recovery.level, recovery.level
    for _ in range(recovery.backup.horizon // 4):
        highest = max(highest, float(np.nanmax(recovery.home.height(np, x), initial=level)))
        x = recovery.home.successor(
            np, model, np.vstack([x, model.noise.middle[:, None] + 0 * x[:1]])
        )
    return level + _SPARE * (highest - level)
