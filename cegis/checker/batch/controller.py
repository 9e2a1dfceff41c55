"""`Controller.models` for a batch of cells."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..active_sets import ActiveSets
from ..controller import Clip, Controller
from .tables import ROUNDING, TINY, split_matrix

if TYPE_CHECKING:
    from .first_order import Form
    from .models import Batch

B = TypeVar("B", "Batch", "Form")
MOST_PIECES = 256  # of the controller's law


@lru_cache(maxsize=4)
def _pieces(controller: ActiveSets) -> list[np.ndarray]:
    """The laws and the conditions, each as middles and radii, by piece, row and column."""
    laws, conditions = (
        list(map(split_matrix, part)) for part in zip(*controller.pieces, strict=True)
    )
    rows = max(len(middle) for middle, _ in conditions)
    padded = [np.pad(pair, ((0, 0), (0, rows - len(pair[0])), (0, 0))) for pair in conditions]
    return [*np.stack(laws, axis=1), *np.stack(padded, axis=1)]


def projection(controller: Controller) -> Callable | None:
    """None for an input set that only Arb can take."""
    if isinstance(controller, Clip):
        return controller.models
    if isinstance(controller, ActiveSets) and len(controller.pieces) <= MOST_PIECES:
        return partial(_by_active_sets, controller)
    return None


def _by_active_sets(controller: ActiveSets, cost: Sequence[B]) -> list[B]:
    laws, law_radii, conditions, condition_radii = _pieces(controller)
    middle = np.vstack([*(c.centre for c in cost), np.ones_like(cost[0].centre)])
    radius = np.vstack([*(c.reach + c.tail for c in cost), 0 * cost[0].centre])
    size = np.abs(middle) + radius

    def doubt(matrix: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return (radii + 4 * ROUNDING * np.abs(matrix)) @ size + TINY

    values = conditions @ middle
    highest = values + np.abs(conditions) @ radius + doubt(conditions, condition_radii)
    possible = ~(highest < 0).any(1)  # some law is
    # Any affine law will do, with the others' distance from it as the remainder.
    chosen = np.einsum("pij,pb->ijb", laws, possible / possible.sum(0))
    gaps = laws[..., None] - chosen
    stray = (np.abs(gaps) * radius).sum(2) + doubt(laws, law_radii)
    stray += 4 * ROUNDING * (np.abs(chosen) * size).sum(1)
    offset = (gaps * middle).sum(2)
    low = np.where(possible[:, None], offset - stray, np.inf).min(0)
    high = np.where(possible[:, None], offset + stray, -np.inf).max(0)
    return [
        sum(
            map(type(cost[0]).times, cost, row),
            cost[0].flat((a + b) / 2, (b - a) / 2).moved(row[-1]),
        )
        for row, a, b in zip(chosen, low, high, strict=True)
    ]
