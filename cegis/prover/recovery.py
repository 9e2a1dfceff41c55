"""The claims of a backup: its gate is shut in home, and tubes bring the safe set home."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.candidate.planes import Planes
from cegis.candidate.protocols import Barrier
from cegis.candidate.quadratic import Quadratic
from cegis.prover import cells as geometry
from cegis.prover.kernels import keeps_assumption
from cegis.prover.structured.host import HostTest
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED
from cegis.system.model import Model
from cegis.tubes.batches import NEVER, arrivals, simulated_arrivals
from cegis.tubes.tube import Recovery

_ROOM = 1e-6  # far above the rounding of the sums below, which have under a hundred terms
_FIRST_DEPTH = 6
_BASES, _PROBED_STEPS, _LINEAR_BLAME = 4, 12, 0.03


def highest_seen(model: Model, barrier: Barrier, level: float) -> float | None:
    """A number above h at every measurement that a state of home can give, if one is known.

    With |e| <= errors, a plane rises by at most |normal| . errors, and |W (x + e - c)| is at most
    |W (x - c)| + | |W| errors |. A misread angle may wrap, and then neither holds.
    """
    errors = model.error_sizes
    if not model.errors:
        return level + _ROOM * (1 - level)
    if errors[list(model.periodic)].any():
        return None
    if isinstance(barrier, Planes):
        return (
            level * (1 - _ROOM)
            + float((np.abs(barrier.normals) @ errors).max()) * (1 + _ROOM)
            + _ROOM
        )
    if isinstance(barrier, Quadratic) and barrier.offset + level >= 0:
        radius = np.sqrt(barrier.offset + level) + np.linalg.norm(np.abs(barrier.matrix) @ errors)
        return float(radius**2 * (1 + _ROOM) - barrier.offset * (1 - _ROOM) + _ROOM)
    return None


def gate_is_shut(model: Model, home: Candidate, level: float, backup: Backup) -> bool:
    """Then the backup is home's controller all over home, and home's proof holds for it."""
    if backup.learned is None:
        return True
    highest = highest_seen(model, backup.learned.barrier, level)
    return highest is not None and highest <= backup.learned.gate.start


@dataclass(frozen=True, eq=False)
class SafeComesHome(HostTest):
    """The claim `safe`, on a box that holds the safe set. `candidate` is home."""

    backup: Backup

    batches_per_task = 7

    @property
    def cells_at_once(self) -> int:
        return 256

    @property
    def _recovery(self) -> Recovery:
        return Recovery(self.model, self.candidate, self.claim.level, self.backup)

    def judge(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = iv.rows(iv.Interval(*cells))
        closed = self.model.safe.run(Ranges(), x)[0].low > 0
        tried = ~closed & keeps_assumption(self.model, x) & self._is_due(cells)
        closed[tried] = arrivals(self._recovery, *cells[..., tried]) != NEVER
        return closed, self._blame(cells), geometry.centres(cells)

    def _is_due(self, cells: np.ndarray) -> np.ndarray:
        """A batch of tubes takes little longer than one, so some depths are passed over."""
        depth = -np.log2(geometry.shares(cells, self.box)).sum(0).round()
        return (depth == 0) | ((depth >= _FIRST_DEPTH) & (depth % 2 == 0))

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        axis, points = super().examine(cells, tally), geometry.centres(cells)
        tried = (axis != CLOSED) & self._is_due(cells) & (self.model.margin("safe", points.T) <= 0)
        # A safe state that even alone does not come home: no smaller cell would mend that.
        x, lost = points[:, tried], np.zeros_like(tried)
        steps = (
            arrivals(self._recovery, x, x)
            if len(self.model.noise)
            else simulated_arrivals(self._recovery, x)
        )
        lost[tried] = steps == NEVER
        tally.fail("undecided", np.zeros(lost.sum()), self.located(points[:, lost]))
        return np.where(lost, CLOSED, axis)

    def breaks_a_claim(self, cells: np.ndarray, suspects: np.ndarray, tally: Tally) -> np.ndarray:
        """A safe state outside home breaks none."""
        return np.zeros_like(suspects)

    def _blame(self, cells: np.ndarray) -> np.ndarray:
        """How much the effect of each axis on the first steps varies over the cell."""
        (count, total), model = cells.shape[1:], self.model
        radius = (cells[1] - cells[0]) / 2
        signs = np.random.default_rng(0).choice([-0.7, 0.7], (count, _BASES, 1, 1, 1))
        moves = np.eye(count)[:, None, :, None, None] * np.array([[1.0], [-1.0]])
        x = (
            geometry.centres(cells)[:, None, None, None]
            + (signs + moves) * radius[:, None, None, None]
        )
        x, calm = x.reshape(count, -1), model.noise.middle[:, None].repeat(x[0].size, 1)
        for _ in range(_PROBED_STEPS):
            x = np.stack(self._recovery.loop.step_from(np, np.vstack([x, calm])).end)
        effects = np.diff(x.reshape(count, _BASES, count, 2, total), axis=3)[:, :, :, 0]
        effects /= model.states.half[:, None, None, None]
        bends, pushes = (np.linalg.norm(part, axis=0) for part in (effects.std(1), effects.mean(1)))
        return bends + _LINEAR_BLAME * (pushes if self.backup.rest is None else self._harm * radius)

    @cached_property
    def _harm(self) -> np.ndarray:
        """Where home goes with the state, a tube fails by its distance from harm. So this is how
        fast each state changes the margin of `unsafe`, or leads to the edge of the box."""
        model, box = self.model, self.region
        x, nudges = box.sample(np.random.default_rng(0), 256), 1e-3 * np.diag(model.states.half)
        changes = np.array(
            [model.margin("hazard", x + nudge) - model.margin("hazard", x) for nudge in nudges]
        )
        slopes = np.abs(changes).clip(0, 1e30).mean(1) / nudges.diagonal() / model.hazard_scale
        return (slopes + 0.02 / model.states.half)[:, None]
