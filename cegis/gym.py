"""A Gymnasium wrapper that passes every action through a certificate's safety filter."""

from collections.abc import Callable
from typing import SupportsFloat

import numpy as np

from cegis.certificate import Certificate
from cegis.errors import InputError, quoted
from cegis.runtime.status import FilterError, FilterStatus
from cegis.support.environment import load_jax
from cegis.support.files import PathLike
from cegis.support.types import Document, Tensor
from cegis.system.variables import Box

try:
    import gymnasium
except ImportError:
    raise ImportError("cegis.gym needs Gymnasium. Install cegis[gym].") from None

__all__ = ["SafetyFilter"]
_RESETS = 10_000


def _require_the_limits(inputs: Box, space: gymnasium.spaces.Box) -> None:
    """With another range, an action most likely means another input than the one that is proven."""
    if space.dtype not in (np.float32, np.float64):
        raise InputError(
            f"The actions are {space.dtype}. Wrap an environment with float32 or float64 actions."
        )
    ends, given = inputs.inward(space.dtype), np.stack([space.low, space.high])
    beyond = (given - ends) * [[-1], [1]]
    for axis in np.flatnonzero(~((beyond >= 0) & (beyond <= 1e-6 * np.abs(ends).max(0))).all(0)):
        theirs, ours = ("[{:.9g}, {:.9g}]".format(*pair[:, axis]) for pair in (given, ends))
        raise InputError(
            f"The environment's action {axis} ranges over {theirs}, but the input "
            f"{quoted(inputs.names[axis])} over {ours}. Give the problem the "
            "environment's limits, and put SafetyFilter inside any wrapper that rescales actions."
        )


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """The environment gets the filtered action, which is checked in the action space's own dtype.

    After a step, `info["cegis_status"]` is its `FilterStatus` code, and `info["cegis_action"]` the
    action that was applied. After a reset too, `info["cegis_inside"]` says whether the state is in
    the certified set. Outside it, the action is the certified controller's, and promises nothing.

    Args:
        env: its actions are the problem's inputs, with the same limits.
        certificate: a `Certificate`, or its path.
        state: gives the problem's state from the unwrapped environment and the observation. By
            default the observation is the state.
        reset_inside: repeat a reset until the state is in the certified set.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        certificate: Certificate | PathLike,
        state: Callable[[gymnasium.Env, Tensor], Tensor] | None = None,
        reset_inside: bool = True,
    ) -> None:
        options = {"certificate": certificate, "state": state, "reset_inside": reset_inside}
        gymnasium.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        gymnasium.Wrapper.__init__(self, env)
        self._certificate = (
            certificate if isinstance(certificate, Certificate) else Certificate.load(certificate)
        )
        self._read, self._reset_inside, self._state = state, reset_inside, np.zeros(0)
        names, space = self._certificate.problem.model.inputs.names, env.action_space
        if not isinstance(space, gymnasium.spaces.Box) or space.shape != (len(names),):
            raise InputError(
                f"The actions are {space}, but the inputs are ({', '.join(names)}). Wrap an "
                "environment with one continuous action for each."
            )
        _require_the_limits(self._certificate.problem.model.inputs, space)
        load_jax()
        from cegis.runtime.filter import Filter, Guard

        self._guard = Guard(Filter(self._certificate._set, space.dtype))

    def _observed(self, observation: Tensor) -> Document:
        state = self._read(self.unwrapped, observation) if self._read else observation
        self._state = np.array(state, float)
        return {"cegis_inside": bool(self._certificate.contains(self._state))}

    def reset(
        self, *, seed: int | None = None, options: Document | None = None
    ) -> tuple[Tensor, Document]:
        self._guard.forget()
        for attempt in range(_RESETS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            if (found := self._observed(observation))["cegis_inside"] or not self._reset_inside:
                return observation, info | found
        raise FilterError(
            f"None of {_RESETS:,} resets began in the certified set. Start the environment in "
            "the safe set, or pass reset_inside=False."
        )

    def step(self, action: Tensor) -> tuple[Tensor, SupportsFloat, bool, bool, Document]:
        if not self._state.size:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        applied, status = self._guard.filter_with_status(self._state, np.asarray(action, float))
        applied = applied.astype(self.env.action_space.dtype)  # exact: it was rounded so before
        observation, reward, terminated, truncated, info = self.env.step(applied)
        added = {"cegis_status": FilterStatus(int(status)), "cegis_action": applied.copy()}
        return (
            observation,
            reward,
            terminated,
            truncated,
            info | added | self._observed(observation),
        )
