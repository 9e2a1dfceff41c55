"""Looks for failing states on the edge of a convex set, which cells' centres seldom come near."""

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim, Points, violations
from cegis.prover.tally import Tally
from cegis.system.model import Model
from cegis.system.sets import bisect

_RAYS = 128
_STEPS = np.geomspace(1.0, 0.02, 40)


def failures_on_edge(
    model: Model, candidate: Candidate, claim: Claim, centre: np.ndarray, frame: np.ndarray
) -> Tally:
    """Rays from `centre` turn at random: half towards a rise of h, half towards the unsafe set."""
    rng, count = np.random.default_rng(0), len(centre)

    def tried(rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = rays[:, :count] / np.abs(rays[:, :count]).max(1, keepdims=True)
        ends = model.states.clip(centre + z @ frame.T)
        x = bisect(lambda x: candidate.height(np, x.T) - claim.level, 0 * ends + centre, ends, 12)
        w = model.noise.clip(model.noise.middle + 3 * rays[:, count:] * model.noise.half)
        at = Points(np, model, candidate, claim, np.hstack([x, w]).T)
        return np.where(np.arange(_RAYS) % 2, at.rise(), -at.margin("unsafe")), at.points

    rays, tally = rng.normal(size=(_RAYS, len(model.domain))), Tally()
    with np.errstate(all="ignore"):
        scores, points = tried(rays)
        for step in _STEPS:
            turned = rays + step * rng.normal(size=rays.shape)
            found, places = tried(turned)
            better = ~(found <= scores)
            rays[better], scores[better], points[:, better] = (
                turned[better],
                found[better],
                places[:, better],
            )
    tally.fail_claims(violations(model, candidate, claim, points), points)
    return tally
