"""Linear feedback that brings a plant to rest, wherever its free states then are."""

from collections.abc import Iterator

import numpy as np

from cegis.candidate.linear import LinearController
from cegis.learn.structured.plant import input_prices, regulators
from cegis.system.model import Model


def brakes(
    model: Model, state: np.ndarray, held: np.ndarray, free: tuple[int, ...], cost: np.ndarray
) -> Iterator[tuple[LinearController | None, np.ndarray]]:
    """From bold to timid: LQR gains about this state and input, which ignore the free states.

    Each comes with a matrix M for which `|M (x - state)|` falls in every step of the linear loop.
    Raises `Unsuited` if there is none.
    """
    import scipy.linalg

    count, half = len(state), model.states.half
    slow = [axis for axis in range(count) if axis not in free]
    slopes = model.jacobian(np.concatenate([state, held, model.disturbances.middle]))[1][slow]
    a = slopes[:, slow] * half[slow] / half[slow, None]
    b = slopes[:, count : count + len(held)] * model.inputs.half / half[slow, None]
    for scaled, _ in regulators(a, b, input_prices(model)) if slow else [(b.T, a)]:
        gain, matrix = np.zeros((len(held), count)), np.zeros((max(len(slow), 1), count))
        scaled = np.where(np.abs(scaled) > 1e-9, scaled, 0.0)  # the rest is rounding
        gain[:, slow] = model.inputs.half[:, None] * scaled / half[slow]
        if slow:
            loop = a + b @ scaled
            rate = 0.4 + 0.6 * np.abs(np.linalg.eigvals(loop)).max()
            p = scipy.linalg.solve_discrete_lyapunov(loop.T / rate, np.eye(len(slow)))
            matrix[:, slow] = np.linalg.cholesky(p).T / half[slow]
        if len(held):
            law = model.input_set.projection(cost)
            yield LinearController(gain, held - gain @ state, None, cost, law), matrix
        else:
            yield None, matrix
