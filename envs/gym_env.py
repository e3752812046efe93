"""Any `System` as a Gymnasium environment, single or natively batched."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from .approval import Approval
from .compiled.jit import kernel
from .inputs import canonical
from .registry import SYSTEMS, make_system
from .system import TOLERANCE, Array, System
from .velocity.tasks import STEPS, TASKS, task_name

Info = dict[str, Any]

GYM_IDS = {name: f"barrierbench/{system.__name__}-v0" for name, system in SYSTEMS.items()}


class SystemVectorEnv(VectorEnv):
    """Many episodes of one system, stepped as arrays. Each has its own random stream."""

    checks_approval = True
    approval: Approval | None = None
    """While this is set, the only step that may be taken."""

    def __init__(
        self,
        system: System,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be None or 'rgb_array', got {render_mode!r}")
        if AutoresetMode(autoreset_mode) is AutoresetMode.SAME_STEP:
            raise ValueError("autoreset_mode must be NEXT_STEP or DISABLED")
        self.system, self.num_envs, self.render_mode = system, num_envs, render_mode
        self.metadata = {
            "render_modes": ["rgb_array"],
            "render_fps": 1 / system.dt,
            "autoreset_mode": AutoresetMode(autoreset_mode),
        }
        self._autoresets = AutoresetMode(autoreset_mode) is AutoresetMode.NEXT_STEP
        self._horizon = max_episode_steps or system.horizon
        self.rngs = [np.random.default_rng() for _ in range(num_envs)]
        self.worlds = np.array([system.start(np.random.default_rng(0))] * num_envs, np.float64)
        self._steps = np.zeros(num_envs, np.int64)
        self._ended = np.zeros(num_envs, bool)
        self.any_ended = False
        self._everyone = np.ones(num_envs, bool)

        observation_shape = self.observe().shape[1:]
        self.single_observation_space = Box(-np.inf, np.inf, observation_shape, np.float32)
        self.single_action_space = Box(-1, 1, (len(system.control_low),), np.float32)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | list[int] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        """Environment i takes `seed + i`. `options["reset_mask"]` picks which ones to reset."""
        mask = (options or {}).get("reset_mask", self._everyone)
        if seed is not None:
            seeds = seed if isinstance(seed, list) else [seed + i for i in range(self.num_envs)]
            if len(seeds) != self.num_envs:
                raise ValueError(f"need {self.num_envs} seeds, got {len(seeds)}")
            for index in np.flatnonzero(mask):
                self.rngs[index] = np.random.default_rng(seeds[index])
        self._restart(mask)
        return self.observe(), self._info(self.states(), np.zeros(self.num_envs))

    def reset_ended(self) -> tuple[Array, Info]:
        self._restart(self._ended)
        return self.observe(), {"state": self.states()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        if self.approval is not None:
            moving = ~(self._ended & self._autoresets)
            self.approval = self.approval.spend(self.states(), actions, moving)
        controls = self.system.to_controls(actions)
        self.worlds, rewards, terminated = self.system.advance(self.worlds, controls)
        self._steps += 1
        if self._autoresets and self._ended.any():
            rewards = np.where(self._ended, 0.0, rewards)
            terminated = terminated & ~self._ended
            self._restart(self._ended)
        states = self.states()
        costs, truncated, self._ended, self.any_ended = _judge(
            self.system.margin(states), terminated, self._steps, self._horizon
        )
        return self.observe(), rewards, terminated, truncated, self._info(states, costs)

    def render(self) -> tuple[Any, ...] | None:
        from .rendering import render_world

        if self.render_mode is None:
            return None
        return tuple(render_world(self.system, world) for world in self.worlds)

    def states(self) -> Array:
        return self.worlds[:, : self.system.state_size].copy()

    def observe(self) -> Array:
        return np.asarray(self.system.observe(self.worlds), np.float32)

    def get_state(self) -> Info:
        """All that is needed to go on exactly, as plain data."""
        return {
            "worlds": self.worlds.copy(),
            "steps": self._steps.copy(),
            "ended": self._ended.copy(),
            "rngs": [rng.bit_generator.state for rng in self.rngs],
        }

    def set_state(self, state: Info) -> None:
        self.worlds, self._steps = state["worlds"].copy(), state["steps"].copy()
        self._ended = state["ended"].copy()
        for rng, saved in zip(self.rngs, state["rngs"]):
            rng.bit_generator.state = saved

    def _restart(self, mask: Array) -> None:
        for index in mask.nonzero()[0].tolist():
            self.worlds[index] = self.system.start(self.rngs[index])
            self._steps[index] = 0
            self._ended[index] = False

    def _info(self, states: Array, costs: Array) -> Info:
        return {"state": states, "_state": self._everyone, "cost": costs, "_cost": self._everyone}


class SystemEnv(gymnasium.Env):
    """One episode at a time: a batch of one, so that it cannot differ from the batched version."""

    metadata: Info = {"render_modes": ["rgb_array"]}  # noqa: RUF012 (Gymnasium's convention)
    checks_approval = True

    def __init__(self, system: System, render_mode: str | None = None) -> None:
        self._batch = SystemVectorEnv(system, 1, render_mode, AutoresetMode.DISABLED)
        self.system, self.render_mode = system, render_mode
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
    """A single environment of a velocity task, or of a system, built in or `module:attribute`."""
    if task := task_name(name):
        return gymnasium.make(TASKS[task].gym_id, render_mode=render_mode, **parameters)
    return SystemEnv(make_system(name, **parameters), render_mode)


def make_vector_env(
    name: str,
    num_envs: int = 1,
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    **parameters: Any,
) -> SystemVectorEnv:
    """A natively batched environment of the system `name`, built in or `module:attribute`."""
    system = make_system(name, **parameters)
    return SystemVectorEnv(system, num_envs, render_mode, autoreset_mode, max_episode_steps)


def register_envs() -> None:
    for name, gym_id in GYM_IDS.items():
        gymnasium.register(
            gym_id,
            entry_point=f"{__name__}:make_env",
            vector_entry_point=f"{__name__}:make_vector_env",
            kwargs={"name": name},
        )
    for name, task in TASKS.items():
        creator = f"{__package__}.velocity.single:make_robot"
        gymnasium.register(task.gym_id, creator, max_episode_steps=STEPS, kwargs={"name": name})


def builtin_name(name: str) -> str | None:
    """The built-in system meant by any spelling of its name, or by its Gymnasium id."""
    name = name.removeprefix(f"{__package__}:")
    for system, gym_id in GYM_IDS.items():
        if name == gym_id or canonical(name).replace("-", "") == system.replace("-", ""):
            return system
    return None


def _first(info: Info) -> Info:
    return {"state": info["state"][0], "cost": float(info["cost"][0])}


@kernel
def _judge(margins: Array, terminated: Array, steps: Array, horizon: int) -> tuple[Any, ...]:
    """A step's costs, truncations and endings, and whether any ended. A NaN margin costs too."""
    truncated = steps >= horizon
    ended = terminated | truncated
    return 1.0 - (margins >= -TOLERANCE), truncated, ended, ended.any()
