"""Many episodes of one `System`, as a natively batched Gymnasium environment."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from ...common.upgrades import upgraded_pickle_of_env
from ...compiler.kernels.arrays import store
from ...compiler.kernels.jit import kernel
from ..compiled import loops, models
from ..departures import WORSE, shortfalls, worse_than_promised
from ..system import TOLERANCE, Array, System, as_rows, to_controls
from .approval import Approval
from .batch import Batch, Info
from .spaces import Actions, Observations


class SystemVectorEnv(Batch):
    """Many episodes of one system, stepped as arrays. Each has its own random stream.

    Args:
        system: The system.
        num_envs: The number of episodes that run side by side.
        render_mode: None, or `rgb_array` for pictures from `render`.
        autoreset_mode: Gymnasium's `NEXT_STEP` or `DISABLED`.
        max_episode_steps: The length of an episode, in place of the system's `horizon`.
    """

    system: System
    checks_approval = True
    approval: Approval | None = None
    """While this is set, only the step that it names may be taken."""
    _is_filtered = False
    """Whether an override's connector gives the actions. `SafeActions` hands over approvals."""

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
        autoreset_mode = AutoresetMode(autoreset_mode)
        if autoreset_mode is AutoresetMode.SAME_STEP:
            raise ValueError("autoreset_mode must be NEXT_STEP or DISABLED")
        self.system = system
        self.num_envs = num_envs
        self.render_mode = render_mode
        self.name = type(system).__name__
        self.metadata = {
            "render_modes": ["rgb_array"],
            "render_fps": 1 / system.dt,
            "autoreset_mode": autoreset_mode,
        }
        self._autoresets = autoreset_mode is AutoresetMode.NEXT_STEP
        self._time_limit = max_episode_steps
        if max_episode_steps:
            # A guarantee must last for the longest episodes that the system has anywhere.
            system._time_limit = max(max_episode_steps, system._time_limit or 0)

        self.rngs = [np.random.default_rng() for _ in range(num_envs)]
        # Until the first reset, any world will do to show the sizes.
        any_world = system.start(np.random.default_rng(0))
        self.worlds = np.array([any_world] * num_envs, np.float64)
        self._steps = np.zeros(num_envs, np.int64)
        self._ended = np.zeros(num_envs, bool)
        self.any_ended = False
        self._everyone = np.ones(num_envs, bool)

        observation_shape = self.observe().shape[1:]
        self.single_observation_space = Box(-np.inf, np.inf, observation_shape, np.float32)
        self.single_action_space = Box(-1, 1, (len(system.control_low),), np.float32)
        self.observations = Observations(self.name, self.single_observation_space)
        self.actions = Actions(self.name, self.single_action_space)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_pickle_of_env(state))

    @property
    def episode_steps(self) -> int:  # type: ignore[override]
        return self._time_limit or self.system.horizon

    def reset(
        self, *, seed: int | list[int] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        """Starts new episodes.

        Args:
            seed: A seed for each environment, or one number, from which they count up.
            options: Its `reset_mask` picks the environments to reset. By default that is all.
        """
        mask = (options or {}).get("reset_mask", self._everyone)
        if seed is not None:
            seeds = seed if isinstance(seed, list) else [seed + i for i in range(self.num_envs)]
            if len(seeds) != self.num_envs:
                raise ValueError(f"need {self.num_envs} seeds, got {len(seeds)}")
            for index in np.flatnonzero(mask):
                self.rngs[index] = np.random.default_rng(seeds[index])
        self._restart(mask)
        return self.observe(), self._info(self._true_states(), np.zeros(self.num_envs))

    def reset_ended(self) -> tuple[Array, Info]:
        self._restart(self._ended)
        return self.observe(), {"state": self.states()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        if self.approval is not None:
            moving = ~(self._ended & self._autoresets)
            self.approval = self.approval.spend(self.states(), actions, moving)
        # Only behind an override is the plant held against the model, as that needs a barrier.
        is_checked = self._is_filtered or self.approval is not None
        if self._steps_in_one_call():
            return self._step_in_one_call(actions, is_checked)

        controls = self.system.to_controls(actions)
        rewards, terminated, losses = self._advance(controls, is_checked)
        self._steps += 1
        # Under NEXT_STEP, the step after an ending only starts the next episode.
        if self._autoresets and self._ended.any():
            rewards = np.where(self._ended, 0.0, rewards)
            terminated = terminated & ~self._ended
            losses[self._ended] = 0.0
            self._restart(self._ended)

        states = self._true_states()
        margins = self.system.margin(states.copy())
        costs, truncated, self._ended, self.any_ended = _judge(
            margins, terminated, self._steps, self.episode_steps
        )
        info = self._info(states, costs)
        if is_checked:
            worse, is_any_worse = worse_than_promised(losses, costs, np.asarray(terminated, bool))
            if is_any_worse:
                self._note_worse(info, worse)
        return self.observe(), rewards, terminated, truncated, info

    def require_approval(self) -> None:
        self._is_filtered = True

    def render(self) -> tuple[Any, ...] | None:
        # Imported late, since plotting is slow to load.
        from ..rendering import render_world

        if self.render_mode is None:
            return None
        return tuple(render_world(self.system, world) for world in self.worlds)

    def states(self) -> Array:
        return self._true_states()

    def observe(self) -> Array:
        return np.asarray(self.system.observe(self.worlds.copy()), np.float32)

    def get_state(self) -> Info:
        """Returns all that is needed to go on exactly, as plain data."""
        return {
            "worlds": self.worlds.copy(),
            "steps": self._steps.copy(),
            "ended": self._ended.copy(),
            "rngs": [rng.bit_generator.state for rng in self.rngs],
        }

    def set_state(self, state: Info) -> None:
        self.worlds = state["worlds"].copy()
        self._steps = state["steps"].copy()
        self._ended = state["ended"].copy()
        for rng, saved in zip(self.rngs, state["rngs"]):
            rng.bit_generator.state = saved

    def _steps_in_one_call(self) -> bool:
        # A subclass changes parts of the step, and a restart needs Python.
        if type(self) is not SystemVectorEnv:
            return False
        if self._autoresets and self._ended.any():
            return False
        return models.is_record(models.model_of(self.system))

    def _step_in_one_call(
        self, actions: Array, is_checked: bool
    ) -> tuple[Array, Array, Array, Array, Info]:
        """Does what `step` does, for a compiled system, in one kernel.

        At 30 rows, five separate calls into kernels take longer than the kernels themselves.
        """
        system: Any = self.system
        record = system.record
        low, high = system.limits
        before = as_rows(self.worlds, system.world_size, "worlds", self.num_envs)
        actions = as_rows(actions, len(low), "actions", self.num_envs)
        self.worlds, states, observations, rewards, terminated, judged = _whole_step(
            record, before, actions, low, high, system.state_size, self._steps, self.episode_steps
        )
        costs, truncated, self._ended, self.any_ended = judged
        info = self._info(states, costs)
        if is_checked:
            worse, is_any_worse = _check_step(
                record, before, actions, low, high, states, costs, terminated
            )
            if is_any_worse:
                self._note_worse(info, worse)
        return observations, rewards, terminated, truncated, info

    def _note_worse(self, info: Info, worse: Array) -> None:
        """Adds to the info in which rows the plant did worse than the model."""
        info[WORSE] = worse
        info[f"_{WORSE}"] = self._everyone

    def _true_states(self) -> Array:
        return self.worlds[:, : self.system.state_size].copy()

    def _advance(self, controls: Array, is_checked: bool) -> tuple[Array, Array, Array]:
        """Moves the worlds. Returns the rewards, the terminations and the plant's `shortfalls`."""
        losses = np.zeros(self.num_envs)
        before = self._true_states()
        self.worlds, rewards, terminated = self.move(controls.copy())
        if is_checked:
            expected = np.ascontiguousarray(self.expected(before, controls), np.float64)
            reached = np.ascontiguousarray(self._true_states(), np.float64)
            losses = shortfalls(models.model_of(self.system), expected, reached)
        return rewards, terminated, losses

    def move(self, controls: Array) -> tuple[Array, ...]:
        """Returns the plant's step: the next worlds, the rewards and the terminations."""
        return self.system.advance(self.worlds, controls)

    def expected(self, states: Array, controls: Array) -> Array:
        """Returns the next states that the model predicts."""
        return self.system.step(states, controls)

    def _start(self, row: int) -> None:
        self.worlds[row] = self.system.start(self.rngs[row])

    def _restart(self, mask: Array) -> None:
        for index in mask.nonzero()[0].tolist():
            self._start(index)
            self._steps[index] = 0
            self._ended[index] = False

    def _info(self, states: Array, costs: Array) -> Info:
        # By Gymnasium's convention, `_key` says which environments have a value for `key`.
        return {"state": states, "_state": self._everyone, "cost": costs, "_cost": self._everyone}


@kernel
def _judge(margins: Array, terminated: Array, steps: Array, horizon: int) -> tuple[Any, ...]:
    """Returns a step's costs, truncations and endings, and whether any episode ended."""
    # It is written so that a NaN margin costs too.
    costs = np.where(margins >= -TOLERANCE, 0.0, 1.0)
    truncated = steps >= horizon
    ended = terminated | truncated
    return costs, truncated, ended, ended.any()


@kernel
def _whole_step(
    record: Array,
    worlds: Array,
    actions: Array,
    low: Array,
    high: Array,
    state_size: int,
    steps: Array,
    horizon: int,
) -> tuple[Any, ...]:
    """Advances the worlds, and counts the step in `steps`.

    Returns the next worlds, their states and observations, the rewards, the terminations, and
    what `_judge` makes of them.
    """
    worlds, rewards, terminated = loops.advances(record, worlds, to_controls(actions, low, high))
    states = np.empty((len(worlds), state_size))
    for row in range(len(worlds)):
        steps[row] += 1
        store(states[row], worlds[row, :state_size])
    judged = _judge(loops.margins(record, states), terminated, steps, horizon)
    return worlds, states, loops.observations(record, worlds), rewards, terminated, judged


@kernel
def _check_step(
    record: Array,
    worlds: Array,
    actions: Array,
    low: Array,
    high: Array,
    reached: Array,
    costs: Array,
    terminated: Array,
) -> tuple[Array, bool]:
    """Returns what `worse_than_promised` says of the step from these worlds to `reached`."""
    states = np.empty_like(reached)
    for row in range(len(worlds)):
        store(states[row], worlds[row, : states.shape[1]])
    expected = loops.steps(record, states, to_controls(actions, low, high))
    return worse_than_promised(shortfalls(record, expected, reached), costs, terminated)
