"""`merged` of `checker/zonotopes.py`, for a batch. Arrays are by box, generator and state."""

import numpy as np

from .tables import ROUNDING, TINY

CANDIDATES = 6  # for each generator that must go


def _ranked(
    generators: np.ndarray, norms: np.ndarray, most: int, pinned: int, metric: np.ndarray
) -> np.ndarray:
    """A guess at which should stay: the large ones, and then those unlike any that is larger.

    Only that it is an order of all generators bears on a verdict.
    """
    boxes, count, _ = generators.shape
    order = np.argsort(np.where(np.arange(count) < pinned, -np.inf, -norms), kind="stable")
    places = order + count * np.arange(boxes)[:, None]
    first, norms = max(count - CANDIDATES * (count - most), pinned), norms.take(places)
    units = generators.reshape(boxes * count, -1).take(places, 0) * (
        np.sqrt(metric) / norms[..., None]
    )
    units = units.astype(np.float32)
    cosines = np.abs(units[:, first:] @ units.swapaxes(1, 2))
    cosines *= np.tri(count - first, count, first - 1, np.float32)
    loss = norms[:, first:] * np.sqrt(np.maximum(1 - cosines.max(2) ** 2, 1e-6))
    places[:, first:] = np.take_along_axis(places[:, first:], np.argsort(-loss, kind="stable"), 1)
    return places


def merged(
    generators: np.ndarray, box: np.ndarray, most: int, pinned: int, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` generators and a box's radii, which together hold these and that box."""
    boxes, count, _ = generators.shape
    if count <= most or not boxes:
        return generators, box
    metric, rows = widths**-2.0, np.arange(boxes)[:, None]
    norms = np.sqrt((generators * generators) @ metric) + 1e-100
    flat = generators.reshape(boxes * count, -1)
    places = _ranked(generators, norms, most, pinned, metric)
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
