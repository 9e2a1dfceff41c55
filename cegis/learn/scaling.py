"""What the learner's networks see: states scaled to [-1, 1], and angles as cosine and sine."""

import numpy as np

from cegis.arithmetic.network import Network
from cegis.support.types import ArrayModule, Tensor
from cegis.system.model import Model


def seen(xp: ArrayModule, model: Model, states: Tensor) -> Tensor:
    """From columns of scaled states."""
    if not model.periodic:
        return states
    rows: list[Tensor] = []
    for axis, row in enumerate(states):
        rows += [xp.cos(np.pi * row), xp.sin(np.pi * row)] if axis in model.periodic else [row]
    return xp.stack(rows)


def _ranges(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the half-width of each thing that is seen."""
    sources = list(model.features.sources if model.features else range(len(model.states)))
    is_angle, box = np.isin(sources, model.periodic), model.states
    return np.where(is_angle, 0.0, box.middle[sources]), np.where(is_angle, 1.0, box.half[sources])


def on_user_units(network: Network, model: Model) -> Network:
    middle, half = _ranges(model)
    return network.after(np.diag(1 / half), -middle / half)


def on_scaled_units(network: Network, model: Model) -> Network:
    """A network of plain angles is matched near the middle of their range."""
    middle, half = _ranges(model)
    if network.width == len(half):
        return network.after(np.diag(half), middle)
    assert model.features is not None
    sources = np.array(model.features.sources)
    is_cosine = np.append(sources[:-1] == sources[1:], False)
    gains = np.where(np.isin(sources, model.periodic), 1 / np.pi, 1.0) * ~is_cosine
    matrix = np.diag(model.states.half)[:, sources] * gains
    return network.after(matrix, model.states.middle)
