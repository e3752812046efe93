"""An RLlib env runner that fills preallocated columns instead of building episode objects."""

import copy
import hashlib
import pprint
import re
import sys
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from ray.rllib.core import COMPONENT_MODULE_TO_ENV_CONNECTOR, COMPONENT_RL_MODULE, DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SINGLE_SPACES, INPUT_ENV_SPACES
from ray.rllib.env.env_context import EnvContext
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils.checkpoints import Checkpointable

from ...envs.adapters.approval import BypassError
from ...envs.adapters.batches import Batch, make_batch, spaces_of
from ...envs.adapters.gym_batch import GymBatch
from ...envs.adapters.velocity_batch import VelocityBatch
from ...envs.system import Array
from ...inputs import InputError
from ..clock import Clock
from ..overrides import Override, make_override
from ..seeding import stream
from .connectors import CLOCK, CORRECTED, STATES, OverrideConnector, actions_so_far
from .ray_internals import registered_env
from .rollout import Rollout, episode_totals

_EPISODES = "episodes"


class ColumnarRunner(EnvRunner, Checkpointable):
    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.clock, self.settings = Clock(), config.settings
        count = self.settings.environments
        self.env = _make_batch(config, count)
        self.settings.require_actions(spaces_of(self.env).is_discrete)
        self.module = config.get_rl_module_spec(spaces=self.get_spaces()).build()
        self.module_to_env = self._make_pipeline()
        last = self.module_to_env.connectors[-1:]
        self._last = last[0] if last and isinstance(last[0], OverrideConnector) else None
        self._require_approval(self.env)

        self._noise = stream(config.seed, "actions")
        seeds = stream(config.seed, "environments").integers(2**31, size=count)
        self.env.reset(seed=seeds.tolist())
        self._carried = np.zeros((3, count))
        """The reward, cost and length so far of each episode that is under way."""
        self._carried_costs: dict[str, Array] = {}

    @property
    def override(self) -> Override | None:
        return self._last.override if self._last else None

    def guaranteed(self) -> Array:
        """For each row of the last call of `connect`. Only with an override."""
        assert self._last
        return self._last.guaranteed

    def fresh_episodes(self, count: int) -> Batch:
        """Other environments than those of training, which have yet to be reset."""
        env = _make_batch(self.config, count)
        self._require_approval(env)
        if isinstance(env, GymBatch) and isinstance(self.env, GymBatch):
            env.adopt_statistics(self.env)
        return env

    def sample(self, **kwargs: Any) -> Rollout:
        """One epoch's steps, shared evenly among the environments."""
        if self._last and self.module_to_env.connectors[-1] is not self._last:
            raise BypassError("the override must stay the last of the module-to-env connectors")
        env, policy, clock = self.env, self.module.policy, self.clock
        normaliser, is_uncertain = (
            self.module.normaliser,
            bool(env.system and env.system.error_bounds),
        )
        shape = self.settings.steps_per_epoch // env.num_envs, env.num_envs
        observed, states_now = env.observe(), env.states()
        observations, next_observations = np.empty((2, *shape, observed.shape[1]), np.float32)
        states = np.empty((*shape, states_now.shape[1]))
        actions, corrected, applied = np.empty((3, *shape, self.module.action_size))
        rewards, costs = np.empty((2, *shape))
        terminated, truncated = np.empty((2, *shape), bool)
        with clock.policy:
            noise, named = policy.noise(self._noise, *shape), []

        for step, outputs in enumerate(noise):
            with clock.policy:
                if normaliser:
                    observed = normaliser(observed, learn=True)
                outputs += policy.predict(observed)
                actions[step] = action = policy.act(outputs)
            observations[step], states[step] = observed, states_now
            corrected[step], applied[step] = self.connect(observed, states_now, action)
            with clock.env_step:
                outcome = env.step(applied[step])
                observed, rewards[step], terminated[step], truncated[step], info = outcome
                next_observations[step] = normaliser(observed) if normaliser else observed
                costs[step] = info["cost"]
                named.append(info.get("costs"))
                if env.any_ended:
                    observed, info = env.reset_ended()
                states_now = env.states() if is_uncertain else info["state"]

        self.settings.require_costs(names := env.cost_names or ())
        ended = terminated | truncated
        successors = np.arange(ended.size).reshape(shape) + env.num_envs
        successors[ended] = successors[-1] = -1
        totals = [
            episode_totals(values, ended, carried)
            for values, carried in zip((rewards, costs, np.ones(shape)), self._carried, strict=True)
        ]
        named_costs = np.array(named) if names else np.empty((*shape, 0))
        named_totals = np.empty_like(named_costs)
        for column, name in enumerate(names):
            carried = self._carried_costs.setdefault(name, np.zeros(env.num_envs))
            named_totals[..., column] = episode_totals(
                named_costs[..., column].copy(), ended, carried
            )
        columns = (
            *(observations, next_observations, states, actions, applied.clip(-1, 1)),
            *(rewards, costs, terminated, truncated, successors, *totals, corrected.clip(-1, 1)),
            *(named_costs, named_totals),
        )
        return Rollout(*(column.reshape(ended.size, *column.shape[2:]) for column in columns))

    def connect(self, inputs: Array, states: Array | None, actions: Array) -> tuple[Array, Array]:
        """The policy's actions after the other connectors, and then after the override."""
        if not (connectors := self.module_to_env.connectors):
            return actions, actions
        if len(connectors) == 1 and type(only := connectors[0]) is OverrideConnector:
            # The pipeline's bookkeeping would be paid at every step, for nothing.
            return actions, only.overrule(states, actions, self.clock)
        batch = {Columns.OBS: inputs, STATES: states, Columns.ACTIONS: actions}
        batch = self.module_to_env(
            rl_module=self.module, batch=batch, episodes=(), shared_data={CLOCK: self.clock}
        )
        applied = actions_so_far(batch)
        return batch.get(CORRECTED, applied), applied

    def _make_pipeline(self) -> Any:
        """A user's connectors, then the algorithm's own, and the override last."""
        config = self.config
        pipeline = config.build_module_to_env_connector(env=self.env)
        # A config of format 1 names the algorithm's own connectors as if they were the user's.
        present = set(map(type, pipeline.connectors))
        for connector in config.algo_class.connectors(self.env):
            if type(connector) not in present:
                pipeline.append(connector)
        if config.override:
            if isinstance(self.env, VelocityBatch):
                self.env.require_approval()
            if (system := self.env.system) is None:
                raise InputError(f"an override needs a barrier, and {config.env} is not a System")
            settings = config.override_settings
            override = make_override(config.override, system, seed=config.seed, **settings)
            if config.given.keys() & {"epochs", "penalty_ramp"}:
                override.penalty.planned_steps = (
                    self.settings.epochs * self.settings.steps_per_epoch
                )
            pipeline.append(OverrideConnector(override=override))
        return pipeline

    def _require_approval(self, env: Batch) -> None:
        # Nothing stands between the pipeline and a system's own batch.
        if self._last and isinstance(env, GymBatch):
            env.require_approval()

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
        parts = {
            COMPONENT_RL_MODULE: self.module.get_state,
            COMPONENT_MODULE_TO_ENV_CONNECTOR: self.module_to_env.get_state,
            _EPISODES: lambda: {
                "env": self.env.get_state(),
                "noise": self._noise.bit_generator.state,
                "carried": self._carried.copy(),
                "carried_costs": copy.deepcopy(self._carried_costs),
                "made_from": self._made_from(),
            },
        }
        wanted = (k for k in parts if self._check_component(k, components, not_components))
        return {key: parts[key]() for key in wanted}

    def set_state(self, state: dict[str, Any]) -> None:
        if weights := state.get(COMPONENT_RL_MODULE):
            self.module.set_state(weights.get(DEFAULT_MODULE_ID, weights))
        self.module_to_env.set_state(state.get(COMPONENT_MODULE_TO_ENV_CONNECTOR, {}))
        if episodes := state.get(_EPISODES):
            self._noise.bit_generator.state = episodes["noise"]
            is_same = episodes.get("made_from", self._made_from()) == self._made_from()
            # Other environments than the saved ones go on with new episodes, and so do those that
            # could not be saved.
            if episodes["env"] and is_same and episodes["carried"].shape == self._carried.shape:
                self.env.set_state(episodes["env"])
                self._carried = episodes["carried"].copy()
                self._carried_costs = copy.deepcopy(episodes.get("carried_costs", {}))

    def _made_from(self) -> str:
        """A hash, since the arguments may hold a secret."""
        with np.printoptions(threshold=sys.maxsize):
            text = pprint.pformat((self.config.env, dict(self.config.env_config)))
        # An object's address in memory says nothing of it.
        text = re.sub(" at 0x[0-9a-f]+", "", text)
        return hashlib.sha256(text.encode()).hexdigest()

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}

    def assert_healthy(self) -> None:
        assert not self.env.closed

    def stop(self) -> None:
        self.env.close()


def _make_batch(config: Any, count: int) -> Batch:
    """From a system's name, a Gymnasium id, a name from `tune.register_env`, or a class."""
    env = creator = config.env
    if env is None:
        raise InputError('name an environment, as in config.environment("car")')
    if isinstance(env, str) and (creator := registered_env(env)) is None:
        return make_batch(env, count, config.env_config)
    contexts = (
        EnvContext(config.env_config, worker_index=0, vector_index=index, num_workers=0)
        for index in range(count)
    )
    return GymBatch(getattr(env, "__name__", env), count, lambda: creator(next(contexts)))
