"""What a call brings besides the state: the live values and the obstacles."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cegis.errors import InputError, quoted, suggestion
from cegis.runtime.arrays import is_jax, is_traced
from cegis.support.environment import load_jax
from cegis.support.types import ArrayModule, Tensor
from cegis.system.model import Model

Live = Mapping[str, Tensor]
_LARGEST = 1e15  # of an obstacle's numbers, so that no square overflows in single precision


class World(NamedTuple):
    live: Tensor  # (parameters,)
    obstacles: Tensor  # (most, dimensions + 2), of which the first `count` rows are read
    count: Tensor

    @staticmethod
    def of(model: Model, vector: Tensor) -> "World":
        first = len(model.live)
        return World(vector[:first], vector[first + 1 :].reshape(_shape(model)), vector[first])

    @staticmethod
    def missing(xp: ArrayModule, model: Model) -> "World":
        """It is valid only for a problem that needs none."""
        return World.of(model, xp.full(length(model), -1.0 if model.obstacles else 0.0))._replace(
            live=xp.full(len(model.live), np.nan)
        )

    def vector(self, xp: ArrayModule) -> Tensor:
        count = xp.asarray(self.count, self.obstacles.dtype)[None]
        return xp.concatenate([self.live, count, self.obstacles.ravel()])

    @property
    def is_given(self) -> Tensor:
        """For each row."""
        return np.arange(len(self.obstacles)) < self.count

    def is_valid(self, xp: ArrayModule, model: Model) -> Tensor:
        """A range's ends count as rounded to the nearest float, which bounds allow for."""
        ends = np.array([list(map(float, pair)) for pair in model.live.ends]).reshape(-1, 2)
        low, high = ends.T.astype(self.live.dtype)
        is_valid = ((low <= self.live) & (self.live <= high)).all()
        if model.obstacles:
            is_valid &= (self.count >= 0) & (self.count <= model.obstacles.most)
            is_valid &= (_is_sound(xp, model, self.obstacles) | ~self.is_given).all()
        return is_valid


def _shape(model: Model) -> tuple[int, int]:
    return (model.obstacles.most, model.obstacles.columns) if model.obstacles else (0, 0)


def length(model: Model) -> int:
    """Of a world as one vector."""
    return len(model.live) + 1 + int(np.prod(_shape(model)))


def _is_sound(xp: ArrayModule, model: Model, rows: Tensor) -> Tensor:
    assert model.obstacles is not None
    radius, speed = rows[..., -2], rows[..., -1]
    is_sound = (abs(rows) <= _LARGEST).all(-1) & (radius >= 0) & (speed >= 0)
    return is_sound if model.obstacles.harmless else is_sound & (speed == 0)


def with_batch(batch: tuple[int, ...], world: Tensor) -> tuple[int, ...]:
    """The shape of a batch of states, together with that of the worlds."""
    try:
        return batch if world is None else np.broadcast_shapes(batch, world.shape[:-1])
    except ValueError:
        raise InputError(
            f"live, obstacles: their batch has the shape {world.shape[:-1]}, and the states' "
            f"{batch}. Give one for each state, or one for all."
        ) from None


def given(model: Model, live: Live | None, obstacles: Tensor) -> Tensor:
    """A caller's keywords as vectors, or None if the problem needs none. Raises `InputError` for
    what is wrong, unless the numbers are traced."""
    if live is None and obstacles is None and not model.needs_world:
        return None
    values, rows = _live_values(model, live), _rows(model, obstacles)
    if not model.needs_world:
        return None
    xp = load_jax().numpy if any(map(is_traced, [*values, rows])) else np
    missing = [(0, 0)] * (rows.ndim - 2) + [(0, _shape(model)[0] - rows.shape[-2]), (0, 0)]
    parts = [value[..., None] for value in values] + [np.full(1, float(rows.shape[-2]))]
    parts.append(xp.pad(rows, missing).reshape(*rows.shape[:-2], int(np.prod(_shape(model)))))
    try:
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except ValueError:
        raise InputError(
            "live, obstacles: their batches have different shapes. Give one value for each "
            "state, or one for all."
        ) from None
    if batch:
        parts = [xp.broadcast_to(part, (*batch, part.shape[-1])) for part in parts]
    return xp.concatenate(parts, -1)


def _numbers(value: object, place: str) -> Tensor:
    if is_traced(value):
        return value
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        if isinstance(value, list | tuple) and any(map(is_jax, load_jax().tree.leaves(value))):
            return load_jax().numpy.asarray(value)
        raise InputError(f"{place}: it is not an array of numbers. Give numbers.") from None


def _live_values(model: Model, live: Live | None) -> list[Tensor]:
    names, live = model.live.names, {} if live is None else live
    if not isinstance(live, Mapping):
        raise InputError("live: a dict is expected, with a value for each name under `live`.")
    for name in (name for name in live if name not in names):
        remedy = suggestion(str(name), names) if names else "The problem has none."
        raise InputError(f"live: {quoted(name)} is no live parameter. {remedy}")
    values = []
    for name, ends in zip(names, model.live.ends, strict=True):
        if name not in live:
            raise InputError(
                f"live: {quoted(name)} has no value. Pass live={{...}} with one for each of "
                f"{', '.join(names)}."
            )
        values.append(value := _numbers(live[name], f"live: {quoted(name)}"))
        low, high = map(float, ends)
        if not is_traced(value) and (wrong := value[~((low <= value) & (value <= high))]).size:
            raise InputError(
                f"live: {quoted(name)} is {wrong[0]}, but the certificate holds only from {low:g} "
                f"to {high:g}. Keep it in that range, or widen the range and run again."
            )
    return values


def _rows(model: Model, obstacles: Tensor) -> Tensor:
    if (stated := model.obstacles) is None:
        if obstacles is not None and np.size(obstacles):
            raise InputError(
                "obstacles: the problem has none, so these would not be avoided. Add the key "
                "`obstacles` to it, and run again."
            )
        return np.zeros((0, 0))
    form = f"rows of {stated.dimensions} coordinates, a radius and a greatest speed"
    if obstacles is None:
        raise InputError(f"obstacles: they are missing. Pass obstacles= with {form}, or [].")
    rows = _numbers(obstacles, "obstacles")
    rows = rows.reshape(0, stated.columns) if rows.shape == (0,) else rows
    if rows.ndim < 2 or rows.shape[-1] != stated.columns:
        raise InputError(f"obstacles: the shape is {rows.shape}. Give a list of {form}.")
    if rows.shape[-2] > stated.most:
        raise InputError(
            f"obstacles: there are {rows.shape[-2]}, but the problem allows {stated.most}. "
            "Merge some into larger balls, or raise `most` and run again."
        )
    if not is_traced(rows) and not (is_sound := _is_sound(np, model, rows)).all():
        index = tuple(np.argwhere(~is_sound)[0])
        remedy = "Give finite numbers, with a radius and a speed that are not negative."
        if stated.harmless is None and rows[index][-1] > 0:
            remedy = "It moves, so add `harmless` to the problem's `obstacles`, and run again."
        raise InputError(f"obstacles: row {index[-1]} is {rows[index].tolist()}. {remedy}")
    return rows
