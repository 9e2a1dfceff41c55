"""The claims `decay` and `box` by local bounds, with no Lipschitz constant.

For a multiplier m, let U bound h(f) - m h on a cell. Where h <= level, h(f) <= U + m level if
m >= 0, and h(f) - r h <= U + (m - r) level if m >= r, where r = 1 - alpha_bar.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding, taylor
from cegis.arithmetic.bounds.arrays import held
from cegis.arithmetic.bounds.compiled import batch_size, in_batches, kernel
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.candidate.claims import Claim
from cegis.candidate.protocols import Barrier
from cegis.prover import cells as geometry
from cegis.prover import kernels
from cegis.prover.cases import in_every_case
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED, CellTest
from cegis.system.model import Model
from cegis.system.variables import Box


def _decays(claim: Claim, now: Taylor, then: Taylor) -> tuple[Array, Taylor]:
    """Whether the cell has the claim, and the residual with the least slope."""
    level, rate = claim.level, 1 - claim.alpha_bar
    aligned = (then.linear * now.linear).sum(0) / ((now.linear**2).sum(0) + 1e-200)
    aligned = held(jnp.clip(jnp.nan_to_num(aligned), rate, 1e3))
    # The rounding of `rate`, and of the sums below.
    slack = rounding.RELATIVE * (now.range.magnitude - level) * (2 + aligned)
    shrinks = then.range.high - rate * now.range.low + slack <= 0
    stays = then.range.high <= level - rounding.ABSOLUTE
    for multiplier in (rate, 0.5 * (rate + aligned), 1.1 * aligned, aligned):
        residual = taylor.combined(then, 1.0, now, -multiplier, then.range)
        bound = taylor.upper(residual) + slack
        shrinks |= bound + jnp.maximum(multiplier - rate, 0) * level <= 0
        stays |= bound + multiplier * level <= level
    defined = jnp.isfinite(then.range.middle + now.range.middle)
    return defined & shrinks & stays, residual


def _sensitivity(barrier: Barrier, x: list[Taylor]) -> Array:
    """How much each coordinate of the cell moves what the barrier depends on."""
    return jnp.abs(iv.apply_matrix(barrier.directions(jnp), jnp.stack([a.linear for a in x]))).sum(
        0
    )


@kernel("model", long=True)
def _decide(
    model: Model,
    barrier: Barrier,
    claim: Claim,
    z: list[Taylor],
    image: list[Taylor],
    now: Taylor,
    then: Taylor,
    clear: Array,
) -> tuple[Array, Array, Array]:
    """Whether each cell is proven, whether its centre looks broken, and each axis's blame."""
    decays, residual = _decays(claim, now, then)
    boxed = kernels.inside(model.landing, [x.range for x in image])
    outside = kernels.breaks_assumption(model, [x.range for x in z[: len(image)]])
    excused = kernels.breaks_assumption(model, model.wrapped(Ranges(), [x.range for x in image]))
    proven = (now.range.low > claim.level) | outside | excused | (clear & decays & boxed)

    allowed = jnp.minimum((1 - claim.alpha_bar) * now.centre, claim.level)
    sound = (then.centre <= allowed) & kernels.inside(
        model.landing, [iv.exactly(x.centre) for x in image]
    )
    suspect = ~proven & ~(sound & clear) & ~(now.centre - now.remainder > claim.level)

    felt = _sensitivity(barrier, image) + _sensitivity(barrier, z[: len(image)])
    blame = jnp.abs(residual.linear) + 2 * jnp.abs(residual.quadratic).sum(1)
    blame += 3 * residual.remainder * felt / felt.sum(0)
    moved = sum(jnp.abs(x.linear) / half for x, half in zip(image, model.states.half, strict=True))
    return proven, suspect, jnp.where(decays, moved + jnp.abs(now.linear), blame)


class Adaptive(CellTest):
    batches_per_task = 32

    @property
    def box(self) -> Box:
        return self.model.cell_domain

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        judge = partial(in_batches, self.bounds, batch_size(self.batch))
        proven, suspect, blame = in_every_case(judge, cells)
        broken = self.breaks_a_claim(cells, suspect, tally)
        return np.where(proven | broken, CLOSED, self._axis(cells, blame))

    def bounds(self, cells: np.ndarray, cases: np.ndarray) -> tuple[Array, ...]:
        barrier, z = self.weights.barrier, kernels.coordinates(cells, 0)
        image, clear, used = kernels.step(self.model, self.weights, z, cases)
        now, then = kernels.height(barrier, z[: len(image)]), kernels.height(barrier, image)
        return used, *_decide(self.model, barrier, self.claim, z, image, now, then, clear)

    def _axis(self, cells: np.ndarray, blame: np.ndarray) -> np.ndarray:
        # Blame misses what the remainder of the dynamics depends on, so edges count a little too.
        edges = geometry.shares(cells, self.box)
        shares = np.nan_to_num(blame / blame.sum(0), nan=0.0)
        score = shares + 0.02 * np.log2(edges)
        return score.argmax(0)
