"""Makes the environments of systems, single or batched, and registers their Gymnasium ids."""

import sys
from collections.abc import Mapping
from types import FrameType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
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
    """Returns a system's vector environment. It takes the arguments of `SystemVectorEnv`."""
    # This goes for learners without an override too, since their cost would be wrong.
    require_visible_violations(outside_debugger(system))
    if system.error_bounds:
        return UncertainVectorEnv(system, *arguments, **options)
    return SystemVectorEnv(system, *arguments, **options)


class SystemEnv(gymnasium.Env):
    """A system's single environment. It is a batch of one, so that the two cannot differ."""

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
        return observations[0], _first_row(info)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        observations, rewards, terminated, truncated, info = self._batch.step(np.array([action]))
        reward = float(rewards[0])
        return observations[0], reward, bool(terminated[0]), bool(truncated[0]), _first_row(info)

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
    velocity_task = task_name(name)
    if velocity_task:
        return gymnasium.make(TASKS[velocity_task].gym_id, render_mode=render_mode, **parameters)
    if "python" in parameters and not names_system(name):
        if render_mode:
            raise InputError("a task in another Python cannot be drawn: leave out render_mode")
        return OtherPythonEnv(name, parameters)
    system, time_limit = system_and_time_limit(name, parameters)
    time_limit = time_limit or _time_limit_of_make(sys._getframe(1))
    return SystemEnv(system, render_mode, time_limit)


def _time_limit_of_make(caller: FrameType) -> int | None:
    """Returns the `max_episode_steps` that the caller was given, if that is `gymnasium.make`.

    Gymnasium hands this argument only to a `TimeLimit` around the finished environment. That
    cannot lengthen an episode beyond the system's `horizon`, and it would leave the system's
    guarantee judged for episodes of the wrong length.
    """
    if caller.f_code is not gymnasium.make.__code__:
        return None
    steps = caller.f_locals.get(TIME_LIMIT)
    spec = caller.f_locals.get("id")
    if not steps and isinstance(spec, EnvSpec):
        steps = spec.max_episode_steps
    # Gymnasium takes −1 for no limit of its own.
    if steps is None or steps <= 0:
        return None
    return steps


def system_and_time_limit(name: str, parameters: Mapping[str, Any]) -> tuple[System, int | None]:
    """Returns the named system, and the `max_episode_steps` among its parameters if it is there."""
    parameters = dict(parameters)
    time_limit = None
    # A user's system that declares this keyword sets its own `horizon` from it.
    if TIME_LIMIT not in parameter_defaults(name):
        time_limit = checked_time_limit(parameters.pop(TIME_LIMIT, None))
    return checked_system(name, parameters, time_limit), time_limit


def checked_time_limit(steps: Any) -> int | None:
    """Returns a value of `max_episode_steps`, which must be None or a positive whole number."""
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
    """Registers the ids of the built-in systems and of the velocity tasks with Gymnasium."""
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
    """Returns the built-in system that is meant by any spelling of its name, or by its id."""
    name = name.removeprefix("barrierbench.envs:")
    letters = canonical(name).replace("-", "")
    for system_name, gym_id in GYM_IDS.items():
        if name == gym_id or letters == system_name.replace("-", ""):
            return system_name
    return None


def names_system(name: str) -> bool:
    """Returns whether a name stands for a `System`, and not for another Gymnasium environment."""
    return builtin_name(name) is not None or is_reference(name)


def _first_row(info: Info) -> Info:
    """Returns the info of a batch's first environment, without Gymnasium's masks."""
    row = {key: values[0] for key, values in info.items() if not key.startswith("_")}
    row["cost"] = float(row["cost"])
    return row
