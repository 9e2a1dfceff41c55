"""Planes that keep a convex set about a centre in the box, and away from the unsafe set."""

import numpy as np

from cegis.learn.structured.plant import unscaled
from cegis.system.model import Model
from cegis.system.sets import bisect

MOST_WALLS = 96
_RAYS, _STOPS, _TURNS = 384, 24, 3
_CUT_OFF = 0.995  # a contact this near to a plane that is kept needs none of its own


def walls(
    model: Model, centre: np.ndarray, frame: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and limits in scaled states: the box's faces, and then tangents to the unsafe set.

    The tangents are those that the ellipsoid `centre + frame @ ball` meets first as it grows.
    """
    count = len(centre)
    eye = np.vstack([np.eye(count), -np.eye(count)])
    rays = np.vstack([eye, eye @ frame @ frame.T, rng.normal(size=(_RAYS, count)) @ frame.T])
    contacts, normals = np.zeros((2, 0, count))
    for _ in range(_TURNS):
        points, slopes = _contacts(model, centre, rays)
        contacts, normals = np.vstack([contacts, points - centre]), np.vstack([normals, slopes])
        rays = slopes @ frame @ frame.T  # to where the ellipsoid would touch that tangent
    kept: list[np.ndarray] = []
    nearest = np.argsort(np.linalg.norm(np.linalg.solve(frame, contacts.T), axis=0), kind="stable")
    contacts, normals = contacts[nearest], normals[nearest]
    while len(contacts) and len(kept) < MOST_WALLS:
        kept.append(normals[0] / (normals[0] @ contacts[0]))
        free = contacts @ kept[-1] < _CUT_OFF
        contacts, normals = contacts[free], normals[free]
    rows = np.vstack([eye, *kept])
    sags = np.abs(rows) @ (model.dynamics.sags(count, whole=True) / model.states.half)
    return rows, np.concatenate([np.ones(2 * count), 1 + rows[2 * count :] @ centre]) - sags


def _contacts(model: Model, centre: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where rays first enter the unsafe set, and the directions into it there."""
    count = len(centre)

    def margin(points: np.ndarray) -> np.ndarray:
        states = unscaled(model.states, points.reshape(-1, count))
        return model.margin("avoided", states).reshape(points.shape[:-1])

    with np.errstate(all="ignore"):
        lengths = np.nanmin(np.abs((np.sign(rays) - centre) / np.where(rays == 0, np.nan, rays)), 1)
    stops = centre + np.linspace(0, 1, _STOPS)[:, None, None] * rays * lengths[:, None]
    first = (margin(stops) <= 0).argmax(0)
    hit = np.flatnonzero(first)
    points = bisect(margin, stops[first[hit], hit], stops[first[hit] - 1, hit], 20)
    nudges = 1e-6 * np.eye(count)
    slopes = margin(points[:, None] - nudges) - margin(points[:, None] + nudges)
    outward = (slopes * (points - centre)).sum(1)
    usable = np.isfinite(outward) & (outward > 0)
    return points[usable], slopes[usable] / outward[usable, None]
