"""A task as one of RLlib's own algorithms steps it: behind its override, with each step noted."""

import itertools
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from ...common.inputs import InputError
from ...envs.adapters.batches import make_batch
from ...envs.system import Array
from ..overrides import Override, make_override
from ..seeding import seed_for
from .algorithm import gate_counts

_steps_of_all = itertools.count()


class NotedStep(NamedTuple):
    order: int
    """Among the steps of all environments in this process."""
    state: Array
    action: Array
    applied: Array
    makes_unsafe: bool
    """Whether it is the first of its episode with a positive cost."""
    episode: dict[str, float]
    """The metrics of the episode that it ended, if it ended one."""
    gate: dict[str, int]


class NativeEnv(gymnasium.Env):
    """RLlib makes it from `env_config`, which names the task, the seed and the override."""

    def __init__(self, config: Any) -> None:
        self.batch = batch = make_batch(config["name"], 1, config["parameters"])
        self.observation_space = batch.single_observation_space
        self._choices = batch.actions.choices
        is_one_choice = len(self._choices) == 1
        self.action_space = (
            Discrete(self._choices[0]) if is_one_choice else batch.single_action_space
        )
        self.override: Override | None = None
        self._seed = config["seed"]
        if config["override"]:
            if (system := batch.system_for_override()) is None:
                raise InputError(f"an override needs a barrier, and {batch.name} is not a System")
            settings = config["override_settings"]
            self.override = make_override(config["override"], system, seed=self._seed, **settings)
            batch.require_approval()
        self.noted: list[NotedStep] = []
        self._next_seed: int | None = None
        self.restart_from("the start")

    def restart_from(self, purpose: str) -> None:
        """Has the next episodes follow from the trial's seed and this purpose."""
        self._next_seed = seed_for(self._seed, f"environments at {purpose}") // 2

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        seeds = None if self._next_seed is None else [self._next_seed]
        self._next_seed = None
        observations, _ = self.batch.reset(seed=seeds)
        if self.override:
            self.override.start_over()
        self._totals: dict[str, float] = {}
        self._is_unsafe = False
        return observations[0].astype(np.float32), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        actions = np.array(action, np.float64).reshape(1, -1)
        if isinstance(self.action_space, Discrete | MultiDiscrete):
            actions = 2 * actions / np.maximum(1, self._choices - 1) - 1
        states = self.batch.states()
        before = gate_counts(self.override)
        actions = np.nan_to_num(actions).clip(-1, 1)
        applied = actions
        if self.override:
            applied, _, guaranteed = self.override.decide(states, actions, are_actions=True)
        observations, rewards, terminated, truncated, info = self.batch.step(applied)
        if self.override:
            self.override._check_plant(guaranteed, info)

        self._add(reward=info.get("task_reward", rewards)[0], cost=info["cost"][0], length=1)
        for column, name in enumerate(self.batch.cost_names or ()):
            self._add(**{f"cost_{name}": info["costs"][0, column]})
        is_violated = bool(info.get("violated", info["cost"] > 0)[0])
        step = NotedStep(
            order=next(_steps_of_all),
            state=states[0],
            action=actions[0],
            applied=applied[0],
            makes_unsafe=is_violated and not self._is_unsafe,
            episode=dict(self._totals) if self.batch.any_ended else {},
            gate={name: n - before[name] for name, n in gate_counts(self.override).items()},
        )
        self.noted.append(step)
        self._is_unsafe |= is_violated

        if self.override:
            rewards = self.override.penalty.charged(rewards, actions, applied)
        endings = bool(terminated[0]), bool(truncated[0])
        observation = observations[0].astype(np.float32)
        return observation, float(rewards[0]), *endings, {"cost": float(info["cost"][0])}

    def _add(self, **values: float) -> None:
        for name, value in values.items():
            key = f"episode_{name}"
            self._totals[key] = self._totals.get(key, 0.0) + float(value)

    def close(self) -> None:
        self.batch.close()
