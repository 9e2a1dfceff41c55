"""The four claims at single points, in plain floats. For finding failures, never for proofs."""

from typing import Any, NamedTuple

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.problem.algebra import Floats
from cegis.problem.model import Model

CLAIMS = ("safe", "unsafe", "box", "decay")
UNDEFINED = 1e30  # the excess of a point where the dynamics have no value


class Claim(NamedTuple):
    """`h(f) <= min((1 - alpha_bar) h, level)` wherever `h <= level`."""

    level: float
    alpha_bar: float


def conditions(
    xp: Any, model: Model, candidate: Candidate, claim: Claim, points: Any
) -> tuple[Any, Any]:
    """Two arrays with a row for each claim, which fails where `premise <= 0 < excess`."""
    x = points[: len(model.states)]
    height, successor = candidate.height(xp, x), candidate.successor(xp, model, points)
    safe, unsafe = (p.run(Floats(xp), list(x))[0] for p in (model.safe, model.unsafe))
    middle, half = (
        xp.asarray(a[:, None], x.dtype) for a in (model.states.middle, model.states.half)
    )
    outside = (xp.abs(successor - middle) / half).max(0) - 1
    allowed = xp.minimum((1 - claim.alpha_bar) * height, claim.level)
    above, rise = height - claim.level, candidate.height(xp, successor) - allowed
    outside = xp.where(xp.isfinite(outside), outside, UNDEFINED)
    # A state on the edge of S is in S, so it breaks `unsafe`.
    within = Floats(xp).strict(-above)
    return xp.stack([safe, unsafe, above, above]), xp.stack([above, within, outside, rise])


def violations(model: Model, candidate: Candidate, claim: Claim, points: np.ndarray) -> np.ndarray:
    """For each claim and each column of `points`, a number that is positive if it fails there."""
    with np.errstate(all="ignore"):
        premise, excess = conditions(np, model, candidate, claim, points)
    return np.where((premise <= 0) & ~np.isnan(excess), np.minimum(excess, UNDEFINED), -np.inf)
