"""Gymnasium wrappers that pass every action through a certificate's safety filter."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np

from cegis.certificate import Certificate
from cegis.embedded.compiled import CompiledFilter, CompiledGuard
from cegis.errors import InputError
from cegis.runtime.status import FilterError, FilterStatus
from cegis.support.environment import load_jax
from cegis.support.files import PathLike
from cegis.support.types import Document, Tensor

try:
    import gymnasium
except ImportError:
    raise ImportError("cegis.gym needs Gymnasium. Install cegis[gym].") from None

from cegis.embedded.actions import actions_for

if TYPE_CHECKING:
    from cegis.runtime.filter import Guard

__all__ = ["SafetyFilter"]
_RESETS = 10_000
_NEVER_INSIDE = (
    f"None of {_RESETS:,} resets began in the certified set. Start the environment in the safe "
    "set, or pass reset_inside=False."
)
Reader = Callable[[Any, Tensor], Tensor]  # of the unwrapped environment and the observation


class _Loop:
    """The filter's side of one environment, or of a batch of them."""

    def __init__(self, space: gymnasium.Space, batch: tuple[int, ...], options: Document) -> None:
        given, self._options, self._batch = options["certificate"], options, batch
        certificate = given if isinstance(given, Certificate) else Certificate.load(given)
        self._actions = actions_for(certificate.problem.model, space)
        self._state, self._world = np.zeros(0), dict[str, Tensor]()
        self._set: Certificate | CompiledFilter = certificate
        self._guard: Guard | CompiledGuard
        if options["compiled"]:
            self._set = CompiledFilter._rounding_to(certificate, self._actions.precision)
            self._guard = self._set.guard()
        else:
            load_jax()
            from cegis.runtime import filter

            self._guard = filter.Guard(filter.Filter(certificate._set, self._actions.precision))

    def observe(self, env: object, observation: Tensor) -> Tensor:
        """Whether the state is in the certified set."""
        read, world = self._options["state"], {}
        state = np.array(read(env, observation) if read else observation, float)
        if self._batch and state.shape[:-1] != self._batch:
            raise InputError(
                f"The states have the shape {state.shape}. Let `state` give a row for each of the "
                f"{self._batch[0]} environments."
            )
        for key in ("live", "obstacles"):
            if (given := self._options[key]) is not None:
                world[key] = given(env, observation) if callable(given) else given
        self._state, self._world = state, world
        return self._set.contains(state, **world)

    def filtered(self, action: Tensor) -> tuple[Tensor, Tensor]:
        if not self._state.size:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        wanted = self._actions.inputs(action)
        u, status = self._guard.filter_with_status(self._state, wanted, **self._world)
        return self._actions.action(u), status

    def forget(self, rows: np.ndarray | None = None) -> None:
        if rows is None:
            self._guard.forget()
        elif (memory := self._guard._memory) is not None and memory.shape[:-1] == rows.shape:
            memory[rows] = 0


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """The environment gets the filtered action, which is checked in the action space's own dtype.

    After a step, `info["cegis_status"]` is its `FilterStatus` code, and `info["cegis_action"]` the
    action that was applied. After a reset too, `info["cegis_inside"]` says whether the state is in
    the certified set. Outside it, the action is the certified controller's, and promises nothing.

    Given a vector environment it returns a vector wrapper, which filters all rows in one call.

    Args:
        env: its actions are the problem's inputs, with the same limits. Discrete actions number
            the inputs' `values`.
        certificate: a `Certificate`, or its path.
        state: gives the problem's state from the unwrapped environment and the observation. By
            default the observation is the state.
        reset_inside: repeat a reset until the state is in the certified set.
        compiled: use a `CompiledFilter`, which is quicker and needs a C compiler once.
        live, obstacles: as the filter takes them, or functions like `state` that give them.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        if isinstance(
            arguments[0] if arguments else options.get("env"), gymnasium.vector.VectorEnv
        ):
            return _VectorSafetyFilter(*arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gymnasium.Env,
        certificate: Certificate | PathLike,
        state: Reader | None = None,
        reset_inside: bool = True,
        *,
        compiled: bool = False,
        live: Mapping[str, Tensor] | Reader | None = None,
        obstacles: Tensor | Reader = None,
    ) -> None:
        options: Document = {
            "certificate": certificate,
            "state": state,
            "reset_inside": reset_inside,
        }
        options |= {"compiled": compiled, "live": live, "obstacles": obstacles}
        gymnasium.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        gymnasium.Wrapper.__init__(self, env)
        self._loop, self._reset_inside = _Loop(env.action_space, (), options), reset_inside

    def _observed(self, observation: Tensor) -> Document:
        return {"cegis_inside": bool(self._loop.observe(self.unwrapped, observation))}

    def reset(
        self, *, seed: int | None = None, options: Document | None = None
    ) -> tuple[Tensor, Document]:
        self._loop.forget()
        for attempt in range(_RESETS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            if (found := self._observed(observation))["cegis_inside"] or not self._reset_inside:
                return observation, info | found
        raise FilterError(_NEVER_INSIDE)

    def step(self, action: Tensor) -> tuple[Tensor, SupportsFloat, bool, bool, Document]:
        applied, status = self._loop.filtered(action)
        added = {"cegis_status": FilterStatus(int(status)), "cegis_action": applied.copy()}
        observation, reward, terminated, truncated, info = self.env.step(applied)
        info = info | added | self._observed(observation)
        return observation, reward, terminated, truncated, info


class _VectorSafetyFilter(gymnasium.vector.VectorWrapper):
    """Each row has a memory of its own, which it loses when its environment is reset."""

    def __init__(
        self,
        env: gymnasium.vector.VectorEnv,
        certificate: Certificate | PathLike,
        state: Reader | None = None,
        reset_inside: bool = True,
        *,
        compiled: bool = False,
        live: Mapping[str, Tensor] | Reader | None = None,
        obstacles: Tensor | Reader = None,
    ) -> None:
        super().__init__(env)
        kinds = gymnasium.vector.SyncVectorEnv, gymnasium.vector.AsyncVectorEnv
        inner = env.unwrapped
        if reset_inside and not (isinstance(inner, kinds) and hasattr(inner, "autoreset_mode")):
            raise InputError(
                f"This {type(inner).__name__} cannot reset one environment alone. Pass "
                "reset_inside=False, or use a SyncVectorEnv or AsyncVectorEnv of Gymnasium 1.1 on."
            )
        options: Document = {"certificate": certificate, "state": state, "compiled": compiled}
        options |= {"live": live, "obstacles": obstacles}
        self._loop = _Loop(env.single_action_space, (env.num_envs,), options)
        mode = getattr(inner, "autoreset_mode", env.metadata.get("autoreset_mode", "NextStep"))
        self._mode, self._reset_inside = getattr(mode, "value", mode), reset_inside
        self._ended = np.zeros(env.num_envs, bool)

    def reset(
        self, *, seed: Tensor = None, options: Document | None = None
    ) -> tuple[Tensor, Document]:
        rows = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        observation, info = self.env.reset(seed=seed, options=options and dict(options))
        self._ended = self._ended & ~rows
        return self._begun(rows, observation, info, options or {})

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Document]:
        applied, status = self._loop.filtered(actions)
        added = {"cegis_status": status, "cegis_action": applied.copy()}
        observation, reward, terminated, truncated, info = self.env.step(applied)
        ended, nobody = np.logical_or(terminated, truncated), np.zeros(self.num_envs, bool)
        # The step after an episode's last only resets, and takes no action.
        idle = self._ended if self._mode == "NextStep" else nobody
        fresh, self._ended = ended if self._mode == "SameStep" else idle, ended
        info = info | added | {f"_{key}": ~idle for key in added}
        observation, info = self._begun(fresh, observation, info, {})
        return observation, reward, terminated, truncated, info

    def _begun(
        self, fresh: np.ndarray, observation: Tensor, info: Document, options: Document
    ) -> tuple[Tensor, Document]:
        self._loop.forget(fresh)
        for _ in range(_RESETS):
            inside = self._loop.observe(self.unwrapped, observation)
            if not (self._reset_inside and (again := fresh & ~inside).any()):
                everyone = np.ones(self.num_envs, bool)
                return observation, info | {"cegis_inside": inside, "_cegis_inside": everyone}
            observation, newer = self.env.reset(options=options | {"reset_mask": again})
            info = _merged(info, newer, again)
        raise FilterError(_NEVER_INSIDE)


def _merged(info: Document, newer: Document, rows: np.ndarray) -> Document:
    found = newer | info
    for key in newer.keys() & info.keys():
        if isinstance(newer[key], dict):
            found[key] = _merged(info[key], newer[key], rows)
        else:
            found[key] = np.array(info[key])
            found[key][rows] = newer[key][rows]
    return found
