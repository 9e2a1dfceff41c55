"""Batches of boxes, as arrays of shape (2, coordinates, count): low ends, then high ends."""

import numpy as np

from cegis.system.variables import Box

# Below this share of its axis, a cell's width is mostly rounding.
_FINEST = 2.0**-46


def whole(box: Box) -> np.ndarray:
    return box.outer[..., None].copy()


def centres(cells: np.ndarray) -> np.ndarray:
    return 0.5 * cells[0] + 0.5 * cells[1]


def shares(cells: np.ndarray, box: Box) -> np.ndarray:
    """Each edge, as a fraction of the box's."""
    return (cells[1] - cells[0]) * (0.5 / box.half)[:, None]


def longest(edges: np.ndarray) -> np.ndarray:
    """The first of the longest edges, whatever rounding did to equal ones."""
    axis, best = np.zeros(edges.shape[1], int), edges[0] * 1.001
    for index in range(1, len(edges)):
        axis[edges[index] > best] = index
        best = np.maximum(best, edges[index] * 1.001)
    return axis


def halves(cells: np.ndarray, axis: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Both halves of each cell, which share a face exactly, and which cells were too thin."""
    count = len(axis)
    low, high = cells[:, axis, np.arange(count)]
    middle = 0.5 * low + 0.5 * high
    thin = ~((low < middle) & (middle < high) & (high - low > _FINEST * box.half[axis]))
    if thin.any():
        return halves(cells[..., ~thin], axis[~thin], box)[0], thin
    children = np.repeat(cells, 2, axis=2)
    children[1, axis, np.arange(0, 2 * count, 2)] = middle
    children[0, axis, np.arange(1, 2 * count, 2)] = middle
    return children, thin
