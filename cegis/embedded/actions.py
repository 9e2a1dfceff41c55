"""The actions of one Gymnasium environment as a problem's inputs."""

import numpy as np
from gymnasium import Space, spaces

from cegis.errors import InputError, quoted
from cegis.support.types import Tensor
from cegis.system.model import Model
from cegis.system.variables import Box


class Continuous:
    """An action is the input."""

    def __init__(self, inputs: Box, space: spaces.Box) -> None:
        """With another range, an action most likely means another input than the proven one."""
        if space.dtype not in (np.float32, np.float64):
            raise InputError(
                f"The actions are {space.dtype}. Wrap an environment with float32 or float64 "
                "actions."
            )
        self.precision = np.dtype(space.dtype)
        ends, given = inputs.inward(space.dtype), np.stack([space.low, space.high])
        beyond = (given - ends) * [[-1], [1]]
        fits = ((beyond >= 0) & (beyond <= 1e-6 * np.abs(ends).max(0))).all(0)
        for axis in np.flatnonzero(~fits):
            theirs, ours = ("[{:.9g}, {:.9g}]".format(*pair[:, axis]) for pair in (given, ends))
            raise InputError(
                f"The environment's action {axis} ranges over {theirs}, but the input "
                f"{quoted(inputs.names[axis])} over {ours}. Give the problem the "
                "environment's limits, and put SafetyFilter inside any wrapper that rescales "
                "actions."
            )

    def inputs(self, action: Tensor) -> np.ndarray:
        return np.asarray(action, float)

    def action(self, u: np.ndarray) -> Tensor:
        return u.astype(self.precision)  # exact: it was rounded so before its check


class Numbered:
    """An action numbers an input's `values`, in the order in which the problem lists them."""

    precision = np.dtype(float)

    def __init__(self, model: Model, space: spaces.Discrete | spaces.MultiDiscrete) -> None:
        listed = model.actuator.values if model.actuator else [()] * len(model.inputs)
        self._values, self._space = [np.array(list(map(float, row))) for row in listed], space
        self._starts = np.ravel(space.start)
        counts = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        for name, values, start, count in zip(
            model.inputs.names, self._values, self._starts, counts, strict=True
        ):
            if len(values) != count:
                raise InputError(
                    f"The actions are {space}, but the input {quoted(name)} has "
                    f"{len(values) or 'no'} `values`. List one for each action, in their order."
                )
            numbers = start + np.arange(count)
            if (np.sort(values) == numbers).all() and (values != numbers).any():
                raise InputError(
                    f"The `values` of {quoted(name)} are the actions' numbers in another order, so "
                    "an action could mean either. List them in rising order."
                )

    def inputs(self, action: Tensor) -> np.ndarray:
        """NaN for what is no action, so that the certified controller takes over."""
        given = np.asarray(action, float)
        given = given[..., None] if isinstance(self._space, spaces.Discrete) else given
        if given.shape[-1:] != self._starts.shape:
            raise InputError(f"The action has the shape {given.shape}. Give one of {self._space}.")
        found = np.full(given.shape, np.nan)
        for axis, values in enumerate(self._values):
            for number, value in enumerate(values, self._starts[axis]):
                found[..., axis][given[..., axis] == number] = value
        return found

    def action(self, u: np.ndarray) -> Tensor:
        places = [abs(u[..., k, None] - values).argmin(-1) for k, values in enumerate(self._values)]
        numbers = (np.stack(places, -1) + self._starts).astype(self._space.dtype)
        return numbers[..., 0][()] if isinstance(self._space, spaces.Discrete) else numbers


def actions_for(model: Model, space: Space) -> Continuous | Numbered:
    shape = (len(model.inputs),)
    if isinstance(space, spaces.Box) and space.shape == shape:
        return Continuous(model.inputs, space)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and (space.shape or (1,)) == shape:
        return Numbered(model, space)
    raise InputError(
        f"The actions are {space}, but the inputs are ({', '.join(model.inputs.names)}). Wrap an "
        "environment with one action for each: continuous, or discrete for inputs with `values`."
    )
