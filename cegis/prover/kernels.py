"""Compiled bounds that several tests share. Each is compiled once for a network's shape."""

import jax
import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import taylor
from cegis.arithmetic.bounds.arrays import xp
from cegis.arithmetic.bounds.compiled import kernel
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.candidate.candidate import Candidate
from cegis.candidate.protocols import Barrier, barrier_height
from cegis.prover.cases import Case
from cegis.system.between import hazard_margin
from cegis.system.model import Model


@kernel("fixed")
def coordinates(cells: Array, fixed: int) -> list[Taylor]:
    """The first `fixed` coordinates are points, and get no symbol."""
    return taylor.variables(Interval(cells[0], cells[1]), np.eye(cells.shape[1])[:, fixed:])


@kernel()
def height(barrier: Barrier, x: list[Taylor]) -> Taylor:
    model = barrier_height(Models(), barrier, x)
    return model._replace(range=taylor.tightest(model))


@kernel("model", long=True)
def step(
    model: Model, candidate: Candidate, z: list[Taylor], cases: Array | None = None
) -> tuple[list[Taylor], Array, Array | None]:
    """The next state, and whether the flow on the way keeps the claim `between`. With `cases`, for
    those ways of the controller's gates, and then also the number of bits that were read."""
    count, loop, u, used = len(model.states), candidate.loop(model), None, None
    if cases is not None:
        u = loop.control(case := Case(cases), loop.measured(Models(), z[:count]))
        used = case.used
    end, path = loop.step(Models(), z[:count], z[count:], u=u)
    image = candidate.arrival(Models(), model, end)
    clear = xp.ones(len(z[0].centre), bool)
    if path:
        # All substeps are bounded at once, side by side.
        ends = [
            jax.tree.map(lambda *a: xp.concatenate(a, -1), *part) for part in (path[:-1], path[1:])
        ]
        pieces = zip(
            *model.dynamics.chords(Models(), ends, max(4 // (len(path) - 1), 1)), strict=True
        )
        ranges = [iv.stack(list(map(taylor.tightest, rows))) for rows in pieces]
        flat = [Interval(low.ravel(), high.ravel()) for low, high in ranges]
        misses = hazard_margin(model, Ranges(), flat).low > 0
        clear = (misses & inside(model.passage, flat)).reshape(-1, len(clear)).all(0)
    return [x._replace(range=taylor.tightest(x)) for x in image], clear, used


def height_range(barrier: Barrier, cells: np.ndarray) -> Interval:
    return height(barrier, coordinates(cells, 0)).range


def inside(ends: np.ndarray, image: list[Interval]) -> Array:
    low, high = iv.stack(image)
    # A subnormal end would be compared as zero.
    floor, ceiling = ends + np.array([[1e-300], [-1e-300]])
    return ((low >= floor[:, None]) & (high <= ceiling[:, None])).all(0)


def breaks_assumption(model: Model, x: list[Interval]) -> Array | bool:
    """Whether these states are certainly defined, and `assume` is false at each."""
    if model.assume is None:
        return False
    defined = xp.isfinite(sum(0.0 * side.middle for side in x))
    return defined & (model.assume.run(Ranges(), x)[0].low > 0)


def keeps_assumption(model: Model, x: list[Interval]) -> Array | bool:
    """Whether each of these states that is safe certainly meets `assume`."""
    return True if model.unassumed is None else model.unassumed.run(Ranges(), x)[0].low > 0
