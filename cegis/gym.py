"""A Gymnasium wrapper that passes every action through a certificate's safety filter."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import numpy as np

from cegis.certificate import Certificate
from cegis.errors import InputError
from cegis.runtime.status import FilterError, FilterStatus
from cegis.support.files import PathLike
from cegis.support.types import Tensor

try:
    import gymnasium
except ImportError:
    raise ImportError("cegis.gym needs Gymnasium. Install cegis[gym].") from None

__all__ = ["SafetyFilter"]
_RESETS = 10_000


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """The environment gets the filtered action, in float64, since rounding it could make it unsafe.

    After a step, `info["cegis_status"]` is its `FilterStatus` code, and `info["cegis_action"]` the
    action that was applied. After a reset too, `info["cegis_inside"]` says whether the state is in
    the certified set. Outside it, the action is the certified controller's, and promises nothing.

    Args:
        env: its actions are the problem's inputs.
        certificate: a `Certificate`, or its path.
        state: gives the problem's state from the unwrapped environment and the observation. By
            default the observation is the state.
        reset_inside: repeat a reset until the state is in the certified set.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        certificate: Certificate | PathLike,
        state: Callable[[Any, Any], Tensor] | None = None,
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

    def _observed(self, observation: Any) -> dict[str, Any]:
        state = self._read(self.unwrapped, observation) if self._read else observation
        self._state = np.array(state, float)
        return {"cegis_inside": bool(self._certificate.contains(self._state))}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        for attempt in range(_RESETS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            if (found := self._observed(observation))["cegis_inside"] or not self._reset_inside:
                return observation, info | found
        raise FilterError(
            f"None of {_RESETS:,} resets began in the certified set. Start the environment in "
            "the safe set, or pass reset_inside=False."
        )

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if not self._state.size:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        applied, status = self._certificate.filter_with_status(
            self._state, np.asarray(action, float)
        )
        observation, reward, terminated, truncated, info = self.env.step(applied)
        added = {"cegis_status": FilterStatus(int(status)), "cegis_action": applied.copy()}
        return (
            observation,
            reward,
            terminated,
            truncated,
            info | added | self._observed(observation),
        )
