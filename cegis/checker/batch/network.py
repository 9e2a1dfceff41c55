"""`Network.over` for a batch of cells.

`size` is what a layer would be with no cancellation at all. It grows by |W| |slope|, and so do the
adjoints. So a rounding error of any layer, once weighted, is a share of the output's size.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..network import Network, Runs
from .tables import ROUNDING, Array, parabolas, ramps, split_matrix

if TYPE_CHECKING:
    from .models import Batch

SMALLEST, LARGEST = 1e-100, 1e70  # of sizes, so that an adjoint that underflows loses nothing


@lru_cache(maxsize=64)
def layers_of(network: Network) -> list[tuple[np.ndarray, ...]]:
    """The weights are doubles already."""
    return [tuple(split_matrix(part)[0] for part in layer) for layer in network.layers]


def _mixed_fits(runs: Runs, centre: np.ndarray, radius: np.ndarray) -> list[Array]:
    if len(runs) == 1:
        return _fits(runs[0][0], centre, radius)
    fits = (np.broadcast_arrays(*_fits(name, centre[k], radius[k])) for name, k in runs)
    return [np.concatenate(parts) for parts in zip(*fits, strict=True)]


def _fits(name: str, centre: np.ndarray, radius: np.ndarray) -> list[Array]:
    if name in ("identity", "square"):  # These are exact, but for a rounding that `size` covers.
        zero = np.zeros_like(centre)
        exact = (
            (centre * centre, 2 * centre, zero + 1)
            if name == "square"
            else (centre, zero + 1, zero)
        )
        return [*exact, zero]
    if name != "relu":
        return parabolas(name, centre, radius)
    room = ROUNDING * (np.abs(centre) + radius)
    slope, gap = ramps(centre - radius - room, centre + radius + room)
    return [slope * centre + gap / 2, slope, 0.0, gap / 2 + room]


def through_network(network: Network, inputs: Sequence["Batch"]) -> tuple[list[tuple], np.ndarray]:
    """Each output's centre, slopes, quadratic and error; and each axis's share of the error."""
    centre, tail, size = (
        np.stack([getattr(x, part) for x in inputs]) for part in ("centre", "tail", "size")
    )
    rows = np.stack([x.linear for x in inputs], axis=1)  # by axis, unit and cell
    tape, largest, shares = [], size.sum(0), np.zeros_like(inputs[0].linear)
    for depth, (weight, bias, sizes) in enumerate(layers_of(network)):
        centre, size = weight @ centre + bias, sizes @ size + np.abs(bias) + SMALLEST
        largest = largest + size.sum(0)
        if depth == len(network.activations):
            break
        rows, tail = weight @ rows, sizes @ tail + 2 * ROUNDING * size
        lengths = np.abs(rows)
        reach = lengths.sum(0)
        value, slope, curve, error = _mixed_fits(network.activations[depth], centre, reach + tail)
        error = error + np.abs(curve) * tail * (2 * reach + tail)
        bend = curve * reach * reach / 2
        tape.append((weight, rows, lengths, reach, slope, curve, bend, error))
        centre, rows = value + bend, rows * slope
        tail = np.abs(slope) * tail + np.abs(bend) + error
        size = np.abs(value) + np.abs(slope) * size + 4 * np.abs(bend) + error

    outputs, terms = [], np.stack([x.terms[1:] for x in inputs])
    errors, axes = np.stack([x.error for x in inputs]), len(shares)
    for last, middle, total in zip(weight, centre, size, strict=True):
        adjoint, quadratic = last[:, None], 0.0
        rest = np.where(largest < LARGEST, 8 * (len(tape) + 1) * ROUNDING * total, np.nan)
        for earlier, rows, lengths, reach, slope, curve, bend, error in reversed(tape):
            cost = np.abs(adjoint) * error
            middle, rest = middle - (adjoint * bend).sum(0), rest + cost.sum(0)
            if np.ndim(curve):
                quadratic += np.einsum("ikb,jkb->ijb", rows * (adjoint * curve), rows)
            shares += np.einsum("ikb,kb->ib", lengths, cost / (reach + SMALLEST))
            adjoint = earlier.T @ (adjoint * slope)
        adjoint = np.broadcast_to(adjoint, errors.shape)
        moves, rest = (
            np.einsum("kb,ktb->tb", adjoint, terms),
            rest + (np.abs(adjoint) * errors).sum(0),
        )
        outputs.append(
            (middle, moves[:axes], moves[axes:].reshape(axes, axes, -1) + quadratic, rest)
        )
    return outputs, shares
