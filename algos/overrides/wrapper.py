"""An override as a Gymnasium wrapper, for trainers other than RLlib."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from ...envs.system import Array, System
from .base import Override
from .registry import make_override


class SafeActions(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Applies an override to every action of a single or batched environment.

    `info` gains `applied_action` (float64) and `overridden`. Put wrappers that change actions
    outside this one: inside it they would change the safe action.
    """

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(env, VectorEnv):
            return _BatchedSafeActions(env, *args, **kwargs)
        return super().__new__(cls)

    def __init__(self, env: Any, override: str | Override, **settings: Any) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, override=override, **settings)
        super().__init__(env)
        self.override = _override_for(env, override, settings)
        self._state: Array | None = None

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**kwargs)
        self._state = np.array([info["state"]])
        return observation, info

    def step(self, action: Any) -> Any:
        applied, overridden = _apply(self.override, self._state, np.array([action]))
        *outcome, info = self.env.step(applied[0])
        self._state = np.array([info["state"]])
        return *outcome, info | {"applied_action": applied[0], "overridden": bool(overridden[0])}


class _BatchedSafeActions(VectorWrapper):
    def __init__(self, env: VectorEnv, override: str | Override, **settings: Any) -> None:
        super().__init__(env)
        self.override = _override_for(env, override, settings)
        self._states: Array | None = None

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(**kwargs)
        # A masked reset reports only the environments that it reset.
        known = info["state"] if self._states is None else self._states
        self._states = np.where(info["_state"][:, None], info["state"], known)
        return observations, info

    def step(self, actions: Any) -> Any:
        applied, overridden = _apply(self.override, self._states, actions)
        *outcome, info = self.env.step(applied)
        self._states = info["state"].copy()
        everyone = np.ones(self.num_envs, bool)
        added = {"applied_action": applied, "overridden": overridden}
        return *outcome, info | added | {f"_{key}": everyone for key in added}


def system_of(env: Any) -> System:
    """The system behind a single or batched environment."""
    core = env.unwrapped
    try:
        system = core.get_attr("system")[0] if hasattr(core, "get_attr") else core.system
    except AttributeError:
        system = None
    if not isinstance(system, System):
        raise ValueError(f"an override needs a barrier, and {core} is not made from a System")
    return system


def _override_for(env: Any, override: str | Override, settings: dict[str, Any]) -> Override:
    system, inner = system_of(env), env
    while inner is not env.unwrapped:
        if isinstance(inner, gymnasium.ActionWrapper | gymnasium.vector.VectorActionWrapper):
            raise ValueError(f"{type(inner).__name__} would change the safe action: put it outside")
        inner = inner.env
    if isinstance(override, str):
        return make_override(override, system, **settings)
    if settings:
        raise ValueError("settings go with an override's name, not with one that is already made")
    return override


def _apply(override: Override, states: Array | None, actions: Array) -> tuple[Array, Array]:
    if states is None:
        raise gymnasium.error.ResetNeeded("call reset() before step()")
    applied = override.on_actions(states, actions)
    return applied, (applied != np.clip(actions, -1, 1)).any(axis=1)
