"""Guesses the multipliers of many linear programs at once. No verdict rests on them.

This is the only file here that needs NumPy, and it is loaded only for a barrier of planes.
"""

import numpy as np

_BATCH = 256
_FEASIBLE, _PIVOT = 1e-10, 1e-7


def multipliers(
    objectives: np.ndarray, normals: np.ndarray, limits: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row g, to maximise `g . x` where `normals x <= limits`, in the box (low, high).

    Returns the rows that bind and their weights, which are not negative, one column for each
    coordinate. The box's own multipliers are left out: their weight is 0.
    """
    middle, half = box.mean(0), (box[1] - box[0]) / 2
    size, lengths = len(half), np.linalg.norm(normals * half, axis=1) + 1e-300
    rows = np.vstack([np.eye(size), -np.eye(size), normals * half / lengths[:, None]])
    ends = np.concatenate([np.ones(2 * size), (limits - normals @ middle) / lengths])
    scales = np.linalg.norm(objectives * half, axis=1, keepdims=True) + 1e-300
    goals = objectives * half / scales
    with np.errstate(all="ignore"):
        parts = [_solve(goals[i : i + _BATCH], rows, ends) for i in range(0, len(goals), _BATCH)]
        basis, weights = (np.vstack(part) for part in zip(*parts, strict=True))
        chosen = np.maximum(basis - 2 * size, 0)
        weights = weights * scales / lengths[chosen]
    return chosen, np.where((basis >= 2 * size) & (weights > 0) & (weights < 1e100), weights, 0.0)


def _solve(goals: np.ndarray, rows: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dual simplex method, from the box's best corner. Each of its steps gives a bound."""
    count, size = goals.shape
    signs = np.where(goals < 0, -1.0, 1.0)
    basis, inverse = np.arange(size) + size * (goals < 0), signs[:, None] * np.eye(size)
    # Unequal nudges break the ties on which the method would cycle.
    weights = np.abs(goals) + 1e-11 * np.random.default_rng(0).uniform(1, 2, size)
    live = np.arange(count)
    for _ in range(40 * size):
        excess = (inverse[live] @ ends[basis[live], None])[..., 0] @ rows.T - ends
        entering = excess.argmax(1)
        shares = (rows[entering, None] @ inverse[live])[:, 0]
        going = (excess.max(1) > _FEASIBLE) & (shares.max(1) > _PIVOT)
        live, entering, shares = live[going], entering[going], shares[going]
        if not len(live):
            break
        ratios = np.where(shares > _PIVOT, weights[live] / shares, np.inf)
        leaving, each = ratios.argmin(1), np.arange(len(live))
        step, column = (
            ratios[each, leaving],
            inverse[live, :, leaving] / shares[each, leaving, None],
        )
        inverse[live] -= column[:, :, None] * shares[:, None]
        weights[live] = np.maximum(weights[live] - step[:, None] * shares, 0)
        inverse[live, :, leaving], weights[live, leaving] = column, step
        basis[live, leaving] = entering
    # One step of refinement takes out the nudges, and the drift of the inverse.
    missing = goals - (weights[:, None] @ rows[basis])[:, 0]
    return basis, weights + (missing[:, None] @ inverse)[:, 0]
