"""The claim `safe`, on a box that holds the safe set."""

import numpy as np

from cegis.arithmetic.bounds import forms, taylor
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.constants import Coefficient
from cegis.candidate.planes import Planes
from cegis.candidate.protocols import barrier_height
from cegis.prover.kernels import keeps_assumption
from cegis.prover.structured.host import HostTest, misses, towards, variables


class SafeInside(HostTest):
    def judge(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        models, x, barrier = Models(), variables(cells), self.candidate.barrier
        no_safe, margin = misses(self.model.safe, models, x)
        assumed = keeps_assumption(self.model, iv.rows(Interval(*cells)))
        if isinstance(barrier, Planes):
            highs = iv.stack(list(barrier.pieces(Ranges(), iv.rows(Interval(*cells))))).high
            proven = (highs <= self.claim.level).all(0)
            slopes = barrier.normals[highs.argmax(0)].T * (cells[1] - cells[0])
            return no_safe | (proven & assumed), np.abs(slopes), towards(cells, slopes)
        excess = models.shift(barrier_height(models, barrier, x), Coefficient(-self.claim.level))
        proven = taylor.upper(excess) <= 0
        # Where the margin is at most 0, subtracting a multiple of it only raises the bound.
        scale = np.nan_to_num(excess.size / margin.size)[:, None]
        cube = np.zeros(cells.shape[1:], bool)
        for limit in (margin, models.constant(excess, Coefficient(0.0))):
            proven |= (
                forms.highest_where(excess, limit, cube, lambda s: scale * 1e4 ** (2 * s - 1)) <= 0
            )
        blame = np.abs(excess.linear) / 4 + np.abs(excess.quadratic).sum(1)
        return no_safe | (proven & assumed), blame, towards(cells, excess.linear)
