"""Environments by name or Gymnasium id, single or natively batched."""

import sys
from collections.abc import Mapping
from types import FrameType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from ...common.inputs import InputError, brief, canonical, is_reference
from ..compiled_system import outside_debugger
from ..margin_scale import require_visible_violations
from ..registry import SYSTEMS, checked_system, parameter_defaults
from ..system import Array, System
from ..systems.velocity.single import make_robot
from ..systems.velocity.tasks import STEPS, TASKS, task_name
from .approval import Approval
from .batch import Info
from .other_python.batch import OtherPythonEnv
from .uncertain_env import UncertainVectorEnv
from .vector_env import SystemVectorEnv

TIME_LIMIT = "max_episode_steps"
GYM_IDS = {name: f"barrierbench/{system.__name__}-v0" for name, system in SYSTEMS.items()}


def vector_env_of(system: System, *arguments: Any, **options: Any) -> SystemVectorEnv:
    # For every learner, since the cost would be wrong too.
    require_visible_violations(outside_debugger(system))
    kind = UncertainVectorEnv if system.error_bounds else SystemVectorEnv
    return kind(system, *arguments, **options)


class SystemEnv(gymnasium.Env):
    """One episode at a time: a batch of one, so that it cannot differ from the batched version."""

    metadata: Info = {"render_modes": ["rgb_array"]}  # noqa: RUF012 (Gymnasium's convention)
    checks_approval = True

    def __init__(
        self, system: System, render_mode: str | None = None, max_episode_steps: int | None = None
    ) -> None:
        self._batch = vector_env_of(
            system, 1, render_mode, AutoresetMode.DISABLED, max_episode_steps
        )
        self.system = system
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": self._batch.metadata["render_fps"]}
        self.observation_space = self._batch.single_observation_space
        self.action_space = self._batch.single_action_space

    @property
    def approval(self) -> Approval | None:
        return self._batch.approval

    @approval.setter
    def approval(self, approval: Approval | None) -> None:
        self._batch.approval = approval

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        self._batch.rngs[0] = self.np_random
        observations, info = self._batch.reset()
        return observations[0], _first(info)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        observations, rewards, terminated, truncated, info = self._batch.step(np.array([action]))
        ended = bool(terminated[0]), bool(truncated[0])
        return observations[0], float(rewards[0]), *ended, _first(info)

    def render(self) -> Any:
        frames = self._batch.render()
        return None if frames is None else frames[0]


def make_env(name: str, render_mode: str | None = None, **parameters: Any) -> gymnasium.Env:
    """Makes a single Gymnasium environment.

    Args:
        name: A built-in system or velocity task, or a user's system as `module:attribute`. With
            `python`, it is the Gymnasium id of a task that runs in that interpreter.
        render_mode: None, or `rgb_array` for pictures from `render`.
        **parameters: The system's parameters, its `uncertainty`, `max_episode_steps` and `python`.

    Returns:
        The environment. Each step's info has a `cost`, and for a system also the `state`. A
        system's actions are in [−1, 1].

    Examples:
        >>> env = make_env("double-integrator")
        >>> observation, info = env.reset(seed=0)
        >>> info["state"].shape
        (2,)
    """
    if task := task_name(name):
        return gymnasium.make(TASKS[task].gym_id, render_mode=render_mode, **parameters)
    if "python" in parameters and not (builtin_name(name) or is_reference(name)):
        if render_mode:
            raise InputError("a task in another Python cannot be drawn: leave out render_mode")
        return OtherPythonEnv(name, parameters)
    system, steps = system_and_time_limit(name, parameters)
    return SystemEnv(system, render_mode, steps or _time_limit_of_make(sys._getframe(1)))


def _time_limit_of_make(caller: FrameType) -> int | None:
    """`gymnasium.make` keeps this argument for a wrapper of its own, which cannot lengthen an
    episode that we cut short. It has no way to tell us, so we read it from its call."""
    given = caller.f_locals if caller.f_code is gymnasium.make.__code__ else {}
    steps = given.get(TIME_LIMIT) or getattr(given.get("id"), TIME_LIMIT, None)
    return steps if steps and steps > 0 else None


def system_and_time_limit(name: str, parameters: Mapping[str, Any]) -> tuple[System, int | None]:
    parameters = dict(parameters)
    steps = None if TIME_LIMIT in parameter_defaults(name) else parameters.pop(TIME_LIMIT, None)
    steps = checked_time_limit(steps)
    return checked_system(name, parameters, steps), steps


def checked_time_limit(steps: Any) -> int | None:
    is_whole = isinstance(steps, int | np.integer) and not isinstance(steps, bool)
    if steps is not None and not (is_whole and steps > 0):
        raise InputError(f"{TIME_LIMIT} must be a positive whole number, got {brief(steps)}")
    return steps


def make_vector_env(
    name: str,
    num_envs: int = 1,
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    **parameters: Any,
) -> SystemVectorEnv:
    """Makes a Gymnasium vector environment that steps all of its episodes in one call.

    Args:
        name: A built-in system, or a user's as `module:attribute`.
        num_envs: How many episodes run side by side.
        render_mode: None, or `rgb_array` for pictures from `render`.
        autoreset_mode: Gymnasium's `NEXT_STEP` or `DISABLED`.
        max_episode_steps: The length of an episode, in place of the system's `horizon`.
        **parameters: The system's parameters, and its `uncertainty`.

    Returns:
        The vector environment, whose infos have arrays of `cost` and `state`.

    Examples:
        >>> envs = make_vector_env("double-integrator", num_envs=8)
        >>> observations, infos = envs.reset(seed=0)
        >>> infos["state"].shape
        (8, 2)
    """
    system = checked_system(name, parameters, checked_time_limit(max_episode_steps))
    return vector_env_of(system, num_envs, render_mode, autoreset_mode, max_episode_steps)


def register_envs() -> None:
    for name, gym_id in GYM_IDS.items():
        gymnasium.register(
            gym_id,
            entry_point=f"{__name__}:make_env",
            vector_entry_point=f"{__name__}:make_vector_env",
            kwargs={"name": name},
        )
    for name, task in TASKS.items():
        creator = f"{make_robot.__module__}:make_robot"
        gymnasium.register(task.gym_id, creator, max_episode_steps=STEPS, kwargs={"name": name})


def builtin_name(name: str) -> str | None:
    """The built-in system meant by any spelling of its name, or by its Gymnasium id."""
    name = name.removeprefix("barrierbench.envs:")
    for system, gym_id in GYM_IDS.items():
        if name == gym_id or canonical(name).replace("-", "") == system.replace("-", ""):
            return system
    return None


def _first(info: Info) -> Info:
    first = {key: values[0] for key, values in info.items() if not key.startswith("_")}
    return first | {"cost": float(first["cost"])}
