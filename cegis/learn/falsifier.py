"""A cheap search for failing states, so that a proof starts only when it may succeed."""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds.compiled import in_batches, kernel
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import CLAIMS, UNDEFINED, Claim, Obligation, Points, conditions
from cegis.learn.progress import Findings
from cegis.support.types import Tensor
from cegis.system.model import Model

KINDS = (*CLAIMS, "margin")
_MARGIN_CLIMBERS = 512
_STARTS = (*(row.climbers for row in CLAIMS.values()), _MARGIN_CLIMBERS)
_CLIMBED = [row for row in CLAIMS.values() if row.climbers]  # the others need no gradient
_STEP_LENGTHS = np.geomspace(0.05, 0.0005, 40)  # in half-widths: across a basin, then to its peak
_LONGEST_MOVE = 0.2  # where the premise is flat, the way back to it has no bound
_INWARD = 0.05  # of a step, so that most steps keep the premise in spite of curvature
_WIDER_CHOICE = 32  # times the climbers, since the very worst points tend to share one spot
_BATCH, _KEPT = 4096, 256


class Demand(NamedTuple):
    """What the coming proof needs: `h(f) - (1 - alpha) h <= -margin` up to `level + band`."""

    claim: Claim
    alpha: float
    margin: float
    band: float


def _conditions(
    model: Model, candidate: Candidate, demand: Demand, z: Array, rows: Collection[Obligation]
) -> tuple[Array, Array]:
    at = Points(jnp, model, candidate, demand.claim, z)
    (premise, excess), level, above = conditions(at, rows), demand.claim.level, at.above_level()
    then = at.rise() + jnp.minimum((1 - demand.claim.alpha_bar) * (above + level), level)
    short = then - level - (1 - demand.alpha) * above + demand.margin
    return jnp.vstack([premise, at.steps_from_set(demand.band)]), jnp.vstack([excess, short])


@kernel("model", proves=False)
def _evaluate(model: Model, candidate: Candidate, demand: Demand, z: Array) -> Array:
    premise, excess = _conditions(model, candidate, demand, z, CLAIMS.values())
    return jnp.where((premise <= 0) & ~jnp.isnan(excess), jnp.minimum(excess, UNDEFINED), -jnp.inf)


@kernel("model", proves=False)
def _ascend(model: Model, candidate: Candidate, demand: Demand, z: Array, kinds: Array) -> Array:
    """Projected gradient ascent of each point's excess, keeping its premise. Returns the best."""
    (low, high), half = model.domain.inner[..., None], model.domain.half[:, None]

    def chosen(z: Array) -> Array:
        found = jnp.stack(_conditions(model, candidate, demand, z, _CLIMBED))
        return jnp.where(kinds[np.flatnonzero(_STARTS)], found, 0.0).sum(1)

    def step(carry: tuple[Array, Array, Array], length: Tensor) -> tuple[tuple, None]:
        z, best, record = carry
        (premise, excess), pull_back = jax.vjp(chosen, z)
        seeds = jnp.broadcast_to(jnp.eye(2)[..., None], (2, 2, z.shape[1]))
        normal, uphill = jnp.nan_to_num(jax.vmap(pull_back)(seeds)[0] * half)
        better = (premise <= 0) & (excess > record)
        move = length * uphill / (jnp.linalg.norm(uphill, axis=0) + 1e-30)
        steepness = (normal**2).sum(0) + 1e-30
        over = premise + (normal * move).sum(0) + _INWARD * length * jnp.sqrt(steepness)
        move -= jnp.maximum(over, 0) / steepness * normal
        moved = jnp.clip(
            z + jnp.clip(jnp.nan_to_num(move), -_LONGEST_MOVE, _LONGEST_MOVE) * half, low, high
        )
        return (moved, jnp.where(better, z, best), jnp.where(better, excess, record)), None

    start = (z, z, jnp.full(z.shape[1], -jnp.inf))
    return jax.lax.scan(step, start, _STEP_LENGTHS)[0][1]


def falsify(
    model: Model, candidate: Candidate, demand: Demand, points: np.ndarray, rng: np.random.Generator
) -> Findings:
    """Tries the columns of `points`, and climbs from the worst."""

    def excesses(z: np.ndarray) -> np.ndarray:
        return in_batches(lambda part: _evaluate(model, candidate, demand, part), _BATCH, z)

    sampled = excesses(points)
    starts = []
    for excess, count in zip(sampled, _STARTS, strict=True):
        order = np.argsort(-excess, kind="stable")
        wider = rng.choice(order[: max(_WIDER_CHOICE * count, 1)], count // 2)
        starts.append(np.concatenate([order[: count // 2], wider]))
    kinds = np.eye(len(KINDS), dtype=bool).repeat(_STARTS, axis=1)
    climbed = np.asarray(
        _ascend(model, candidate, demand, points[:, np.concatenate(starts)], kinds)
    )
    failing, at_peaks = {}, excesses(climbed)
    for kind, excess, peak in zip(KINDS, sampled, at_peaks, strict=True):
        rows = [
            np.vstack([e[e > 0], z[:, e > 0]]).T for e, z in ((excess, points), (peak, climbed))
        ]
        found = np.vstack([part[rng.permutation(len(part))[:_KEPT]] for part in rows])
        if len(found):
            failing[kind] = found[np.argsort(-found[:, 0], kind="stable")]
    margin = demand.margin - max(sampled[-1].max(), at_peaks[-1].max())
    return Findings(failing, float((sampled > 0).any(0).mean()), float(margin))
