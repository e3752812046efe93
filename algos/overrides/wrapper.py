"""An override as a Gymnasium wrapper, for trainers other than RLlib."""

import dataclasses
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ...common.inputs import InputError
from ...envs.adapters.approval import Approver
from ...envs.adapters.inspection import find_system, measured_state, same_model
from ...envs.adapters.velocity_batch import looking_ahead
from ...envs.system import Array, System, episode_length
from ...envs.view import viewed
from ...verification.verdict import require_whole_episodes
from .base import Override
from .registry import make_override


class SafeActions(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """A Gymnasium wrapper that passes every action through an override.

    Each step's info gains the float64 `applied_action`, and whether the step was `overridden` and
    its safety `guaranteed`. A step on which the plant does worse than the model is not. With an
    `override_penalty`, the info also has the reward before the penalty, as `task_reward`. Put
    wrappers that change or repeat actions outside this one. Inside it they raise a RuntimeError,
    before the step.

    Args:
        env: A single or vector environment of a system, a velocity task, or a `LookAhead`.
        override: A name that `make_override` takes, or an override that was made for this system.
        **settings: With a name, the override's settings and its `seed`.

    Examples:
        >>> from barrierbench.envs import make_env
        >>> env = SafeActions(make_env("double-integrator"), "bf-line")
        >>> observation, info = env.reset(seed=0)
        >>> sum(env.step([-1.0])[4]["cost"] for _ in range(100))
        0.0
    """

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(env, VectorEnv):
            return BatchedSafeActions(env, *args, **kwargs)
        return super().__new__(cls)

    def __init__(self, env: gymnasium.Env, override: str | Override, **settings: Any) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, override=override, **settings)
        env = looking_ahead(env)
        super().__init__(env)
        self.override = _override_for(env, override, settings)
        self._approver = Approver(env)
        self._states: Array | None = None

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        with self._approver.closed():
            observation, info = self.env.reset(**kwargs)
        self._states = measured_state(info)[None]
        self.override.start_over()
        return observation, info

    def step(self, action: Any) -> Any:
        states = _after_reset(self._states)
        actions = np.array([action])
        applied, overridden, guaranteed = self.override.decide(states, actions, are_actions=True)
        with self._approver.open_for(states, applied):
            observation, reward, *endings, info = self.env.step(applied[0])
        if self.override.settings.override_penalty:
            charged = _charged(self.override, np.array([reward]), actions, applied)
            info = info | {"task_reward": reward}
            reward = float(charged[0])
        self._states = measured_state(info)[None]
        added = {
            "applied_action": applied[0],
            "overridden": bool(overridden[0]),
            "guaranteed": bool(self.override._check_plant(guaranteed, info)[0]),
        }
        return observation, reward, *endings, info | added


class BatchedSafeActions(VectorWrapper):
    """What `SafeActions` makes of a vector environment."""

    def __init__(self, env: VectorEnv, override: str | Override, **settings: Any) -> None:
        super().__init__(env)
        self.override = _override_for(env, override, settings)
        self._approver = Approver(env)
        self._states: Array | None = None
        self._resetting = np.zeros(self.num_envs, bool)
        self._resets_by_stepping = self.metadata.get("autoreset_mode") is AutoresetMode.NEXT_STEP

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        with self._approver.closed():
            observations, info = self.env.reset(**kwargs)
        # A masked reset reports only the environments that it reset.
        self._resetting &= ~info["_state"]
        self.override.start_over(info["_state"])
        reset = measured_state(info)
        before = reset if self._states is None else self._states
        self._states = np.where(info["_state"][:, None], reset, before)
        return observations, info

    def step(self, actions: Any) -> Any:
        states = _after_reset(self._states)
        applied, overridden, guaranteed = self.override.decide(states, actions, are_actions=True)
        with self._approver.open_for(states, applied):
            observations, rewards, *endings, info = self.env.step(applied)
        # An environment that resets in the step that ends its episode has that step's info apart.
        for step_info in (info, info.get("final_info", {})):
            guaranteed = self.override._check_plant(guaranteed, step_info)
        added = {"applied_action": applied, "overridden": overridden, "guaranteed": guaranteed}
        if self.override.settings.override_penalty:
            # The step that only resets an environment ignores its action.
            charged = _charged(self.override, rewards, actions, applied)
            added["task_reward"] = rewards
            rewards = np.where(self._resetting, rewards, charged)
            self._resetting = np.logical_or(*endings) & self._resets_by_stepping
        self._states = measured_state(info)
        # In Gymnasium's vector infos, `_key` says which environments have `key`.
        everyone = np.ones(self.num_envs, bool)
        masks = {f"_{key}": everyone for key in added}
        return observations, rewards, *endings, info | added | masks


def system_of(env: gymnasium.Env | VectorEnv) -> System:
    """The system behind an environment. Checkpoints of format 1 refer to this by its name."""
    system = find_system(env)
    if system is None:
        raise InputError(
            f"an override needs a barrier, and {env.unwrapped} has no System. For one that can "
            "only be simulated, see LookAhead"
        )
    return system


def _override_for(
    env: gymnasium.Env | VectorEnv, override: str | Override, settings: dict[str, Any]
) -> Override:
    """Makes the named override for the environment, or checks that a given one fits it."""
    system = system_of(env)
    inner: Any = env
    # The approver would catch these too, but only at the first step.
    while inner is not env.unwrapped:
        if isinstance(inner, gymnasium.ActionWrapper | gymnasium.vector.VectorActionWrapper):
            raise ValueError(f"{type(inner).__name__} would change the safe action: put it outside")
        inner = inner.env
    if settings.get("penalty_ramp"):
        raise InputError("penalty_ramp is a share of the training, whose length is not known here")
    if isinstance(override, str):
        return make_override(override, system, **settings)
    if settings:
        raise ValueError("settings go with an override's name, not with one that is already made")
    if not same_model(viewed(override.exact_system), system):
        raise InputError(
            "the override was made for another system than the environment's, so it would guard "
            'the wrong limits. Give its name, as in SafeActions(env, "bf-line"), or make it for '
            "env.unwrapped.system"
        )
    if override.settings.require_guarantee:
        # These episodes may be longer than those of the system that it was made for.
        length = episode_length(system)
        require_whole_episodes(dataclasses.replace(override.guarantee, episode_steps=length))
    return override


def _charged(override: Override, rewards: Array, actions: Array, applied: Array) -> Array:
    """Returns the rewards less the penalty for being overridden."""
    wanted = np.nan_to_num(np.clip(actions, -1, 1))
    return override.penalty.charged(rewards, wanted, applied)


def _after_reset(states: Array | None) -> Array:
    if states is None:
        raise gymnasium.error.ResetNeeded("call reset() before step()")
    return states
