"""The closed cells of a search that meet a plane. Cells are decided one by one, so these are the
proof's own, found again without storing them."""

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.prover import cells as geometry
from cegis.prover.adaptive import Adaptive
from cegis.prover.inclusions import Inclusions
from cegis.prover.paper.levels import Constants, Rates
from cegis.prover.paper.net import Net
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED, CellTest
from cegis.support.types import Document
from cegis.system.model import Model


def stored_test(
    model: Model, candidate: Candidate, claim: Claim, proof: Document
) -> tuple[CellTest, str]:
    """The test whose cells a certificate's picture shows, and what they prove."""
    if proof.get("method") == "probabilistic":
        return Inclusions(model, candidate, claim), "safe, unsafe"
    try:
        slopes = [proof["lipschitz"]["barrier"], proof["lipschitz"]["closed_loop"]]
        slopes += [proof["barrier_anywhere"], proof["reach"]]
        barrier, closed_loop, anywhere, reach = map(float, slopes)
        scale = np.array(proof["scale"], float).reshape(len(model.states))
        rates = Rates(float(proof["alpha"]), claim.alpha_bar, float(proof["delta"]))
        levels = np.array([*(proof["levels"][:-1] or [claim.level]), claim.level], float)
        constants = Constants(barrier, closed_loop, anywhere, reach, scale)
        return Net(model, candidate, claim, constants, rates, levels, True), "decay"
    except (KeyError, TypeError, ValueError):
        return Adaptive(model, candidate, claim), "decay, box"


def cells_on_plane(
    test: CellTest, axes: tuple[int, ...], anchor: np.ndarray, finest: float, limit: int
) -> np.ndarray:
    """Cells under `finest` of the box, or open after `limit` cells, are returned unsplit."""
    cells, found, tally = geometry.whole(test.box), [], Tally()
    others = [axis for axis in range(len(test.box)) if axis not in axes]
    point = test.located(anchor[:, None])[others]
    with np.errstate(all="ignore"):
        while cells.shape[2] and (limit := limit - cells.shape[2]) > 0:
            axis = test.examine(cells, tally)
            done = (axis == CLOSED) | (
                geometry.shares(cells, test.box)[list(axes)].max(0) <= finest
            )
            found.append(cells[..., done])
            cells, _ = geometry.halves(cells[..., ~done], axis[~done], test.box)
            cells = cells[..., ((cells[0, others] <= point) & (point < cells[1, others])).all(0)]
    return np.concatenate([*found, cells], axis=2)
