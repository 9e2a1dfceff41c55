"""`merged` of `checker/zonotopes.py`, for a batch. Arrays are by box, generator and state."""

import numpy as np

from .tables import ROUNDING, TINY


def merged(
    generators: np.ndarray, box: np.ndarray, most: int, pinned: int, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` generators and a box's radii, which together hold these and that box."""
    boxes, count, _ = generators.shape
    if count <= most or not boxes:
        return generators, box
    metric, rows = widths**-2.0, np.arange(boxes)[:, None]
    norms = np.sqrt((generators * generators) @ metric) + 1e-100
    order = np.argsort(np.where(np.arange(count) < pinned, -np.inf, -norms), kind="stable")
    flat, places = generators.reshape(boxes * count, -1), order + rows * count
    kept, gone = flat.take(places[:, :most], 0), flat.take(places[:, most:], 0)
    norms = norms.take(places[:, :most])
    overlaps = (gone * metric) @ kept.swapaxes(1, 2)
    overlaps /= norms[:, None]
    partner = np.abs(overlaps).argmax(2)
    along = np.take_along_axis(overlaps, partner[..., None], 2)[..., 0]
    factor = along / norms[rows, partner]
    rest, whole = np.abs(gone - factor[..., None] * kept[rows, partner]), np.abs(gone)
    pays = np.abs(along) + rest @ (1 / widths) < whole @ (1 / widths)
    added = np.bincount(
        (rows * most + partner).ravel(), np.where(pays, np.abs(factor), 0).ravel(), boxes * most
    )
    kept *= 1 + added.reshape(boxes, most, 1)
    # Every rounding here is a share of a generator that went, or of one that has grown.
    room = 4 * ROUNDING * (whole.sum(1) + np.ones(most) @ np.abs(kept) + box) + TINY
    return kept, box + np.where(pays[..., None], rest, whole).sum(1) + room
