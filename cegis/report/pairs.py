"""Which pairs of states to draw."""

import itertools

import numpy as np

from cegis.report.region import Region


def _ranked(region: Region, anchor: np.ndarray) -> list[tuple[int, ...]]:
    """Every pair of states, those that drive each other most first."""
    model, box = region.model, region.model.states
    pairs: list[tuple[int, ...]] = list(itertools.combinations(range(len(box)), 2)) or [(0,)]
    if len(box) > 2:
        x = anchor + 0.05 * box.half * np.eye(len(box) + 1, len(box))
        u, w = (np.tile(side.middle, (len(x), 1)) for side in (model.inputs, model.noise))
        image = model.next_states(x, u, w)
        drive = np.nan_to_num(np.abs(image[:-1] - image[-1]) / box.half)
        pairs.sort(key=lambda pair: -round(drive[pair] + drive[pair[::-1]], 9))
    return pairs


def covering(region: Region, anchor: np.ndarray) -> list[tuple[int, ...]]:
    """Few pairs that hold every state between them: the map, then in the order of the states."""
    pairs, chosen, left = _ranked(region, anchor), [], set(range(len(anchor)))
    while left:
        chosen.append(max(pairs, key=lambda pair: len(left & set(pair))))
        left -= set(chosen[-1])
    return list(dict.fromkeys(filter(None, [map_axes(region), *sorted(chosen)])))


def map_axes(region: Region) -> tuple[int, ...] | None:
    """In a room, the two states that say where the plant is."""
    model, places = region.model, set(region.resting.free if region.resting else ())
    places = model.obstacles.position.variables() if model.obstacles else places
    axes = sorted(places - set(model.periodic))
    return tuple(axes[:2]) if len(axes) >= 2 else None
