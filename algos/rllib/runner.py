"""An RLlib env runner that fills preallocated columns instead of building episode objects."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from ray.rllib.core import COMPONENT_MODULE_TO_ENV_CONNECTOR, COMPONENT_RL_MODULE, DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SINGLE_SPACES, INPUT_ENV_SPACES
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils.checkpoints import Checkpointable

from ...envs.batches import make_batch
from ...envs.system import Array
from ..seeding import stream
from .clock import Clock
from .connectors import CLOCK, STATES
from .rollout import Rollout, episode_totals

_EPISODES = "episodes"


class ColumnarRunner(EnvRunner, Checkpointable):
    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.clock = Clock()
        count = config.settings.environments
        self.env = make_batch(config.env, count, config.env_config)
        self.module = config.get_rl_module_spec(spaces=self.get_spaces()).build()
        self.module_to_env = config.build_module_to_env_connector(env=self.env)

        self._noise = stream(config.seed, "actions")
        seeds = stream(config.seed, "environments").integers(2**31, size=count)
        self.env.reset(seed=seeds.tolist())
        self._carried = np.zeros((3, count))

    def sample(self, **kwargs: Any) -> Rollout:
        """One epoch's steps, shared evenly among the environments."""
        env, policy, clock = self.env, self.module.policy, self.clock
        shape = self.config.settings.steps_per_epoch // env.num_envs, env.num_envs
        observed, states_now = env.observe(), env.states()
        observations, next_observations = np.empty((2, *shape, observed.shape[1]), np.float32)
        states = np.empty((*shape, states_now.shape[1]))
        applied = np.empty((*shape, self.module.action_size))
        rewards, costs = np.empty((2, *shape))
        terminated, truncated = np.empty((2, *shape), bool)
        with clock.policy:
            actions = self._noise.standard_normal(applied.shape) * policy.std()

        for step, action in enumerate(actions):
            observations[step], states[step] = observed, states_now
            with clock.policy:
                action += policy.predict(observed)
            applied[step] = action = self.applied(observed, states_now, action)
            with clock.env_step:
                observed, rewards[step], terminated[step], truncated[step], info = env.step(action)
                next_observations[step], costs[step] = observed, info["cost"]
                if env.any_ended:
                    observed, info = env.reset_ended()
                states_now = info["state"]

        ended = terminated | truncated
        successors = np.arange(ended.size).reshape(shape) + env.num_envs
        successors[ended] = successors[-1] = -1
        totals = [
            episode_totals(values, ended, carried)
            for values, carried in zip((rewards, costs, np.ones(shape)), self._carried, strict=True)
        ]
        columns = (
            *(observations, next_observations, states, actions, applied.clip(-1, 1)),
            *(rewards, costs, terminated, truncated, successors, *totals),
        )
        return Rollout(*(column.reshape(ended.size, *column.shape[2:]) for column in columns))

    def applied(self, observations: Array, states: Array | None, actions: Array) -> Array:
        """The policy's actions after the connectors."""
        batch = {Columns.OBS: observations, STATES: states, Columns.ACTIONS: actions}
        batch = self.module_to_env(
            rl_module=self.module, batch=batch, episodes=(), shared_data={CLOCK: self.clock}
        )
        return batch.get(Columns.ACTIONS_FOR_ENV, actions)

    def get_spaces(self) -> dict[str, Any]:
        env: VectorEnv = self.env
        single = env.single_observation_space, env.single_action_space
        return {
            INPUT_ENV_SPACES: (env.observation_space, env.action_space),
            INPUT_ENV_SINGLE_SPACES: single,
            DEFAULT_MODULE_ID: single,
        }

    def get_state(
        self, components: Any = None, *, not_components: Any = None, **kwargs: Any
    ) -> dict[str, Any]:
        state = {
            COMPONENT_RL_MODULE: self.module.get_state(),
            COMPONENT_MODULE_TO_ENV_CONNECTOR: self.module_to_env.get_state(),
            _EPISODES: {
                "env": self.env.get_state(),
                "noise": self._noise.bit_generator.state,
                "carried": self._carried.copy(),
            },
        }
        return {
            k: v for k, v in state.items() if self._check_component(k, components, not_components)
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if weights := state.get(COMPONENT_RL_MODULE):
            self.module.set_state(weights.get(DEFAULT_MODULE_ID, weights))
        self.module_to_env.set_state(state.get(COMPONENT_MODULE_TO_ENV_CONNECTOR, {}))
        if episodes := state.get(_EPISODES):
            self._noise.bit_generator.state = episodes["noise"]
            # A Gymnasium environment that cannot be saved goes on with new episodes.
            if episodes["env"]:
                self.env.set_state(episodes["env"])
                self._carried = episodes["carried"].copy()

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}

    def assert_healthy(self) -> None:
        assert not self.env.closed

    def stop(self) -> None:
        self.env.close()
