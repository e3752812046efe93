"""An RLlib env runner that fills preallocated columns instead of building episode objects."""

import hashlib
import itertools
import pprint
import re
import sys
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from ray.rllib.connectors.connector_pipeline_v2 import ConnectorPipelineV2
from ray.rllib.core import COMPONENT_MODULE_TO_ENV_CONNECTOR, COMPONENT_RL_MODULE, DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SINGLE_SPACES, INPUT_ENV_SPACES
from ray.rllib.env.env_context import EnvContext
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils.checkpoints import Checkpointable

from ...common.inputs import InputError
from ...common.upgrades import upgraded_episodes
from ...envs.adapters.approval import BypassError
from ...envs.adapters.batch import Batch, Info
from ...envs.adapters.batches import make_batch
from ...envs.adapters.gym_batch import GymBatch
from ...envs.system import Array
from ..clock import Clock
from ..overrides import Override
from ..seeding import globals_for, stream
from .config import OnPolicyConfig
from .connectors import CLOCK, CORRECTED, STATES, OverrideConnector, actions_so_far
from .overriding import override_for
from .ray_internals import registered_env
from .rollout import Rollout
from .steps import Steps
from .totals import EpisodeTotals

_EPISODES = "episodes"
"""The component of the runner's state that holds the episodes that are under way."""


class ColumnarRunner(EnvRunner, Checkpointable):
    """Collects an epoch. At each step the policy acts, then the connectors, then the environments.

    A connector is RLlib's name for a stage between the network and the environment. The override
    is the last one.
    """

    def __init__(self, *, config: OnPolicyConfig, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.clock = Clock()
        self.settings = config.settings
        with globals_for(config.seed, "the start"):
            self.env = self._new_batch(self.settings.environments)
            self.settings.require_actions(self.env.spaces.is_discrete)
            self.module = config.get_rl_module_spec(spaces=self.get_spaces()).build()
            self.module.require_fit()
            self.module_to_env = self._make_pipeline()
            self._override_connector = _final_override(self.module_to_env)
            if self._override_connector:
                self.env.require_approval()
            self._action_rng = stream(config.seed, "actions")
            self._start_episodes("environments")

    @property
    def override(self) -> Override | None:
        return self._override_connector.override if self._override_connector else None

    def sample(
        self, after_step: Callable[[Steps, int], None] | None = None, **kwargs: Any
    ) -> Rollout:
        """Takes one epoch's steps, shared evenly among the environments.

        Args:
            after_step: An off-policy learner's turn. It gets the steps so far, and the index of
                the latest.
            **kwargs: RLlib's other arguments, which are not used.
        """
        self._require_override_last()
        env = self.env
        module = self.module
        clock = self.clock
        observations = env.observe()
        states = env.states()
        shape = self.settings.steps_per_epoch // env.num_envs, env.num_envs
        steps = Steps(shape, observations.shape[1], states.shape[1], module.action_size)
        # Under errors, the override is given the measured state and not the info's true one.
        has_errors = bool(env.system and env.system.error_bounds)
        # One draw for the whole epoch is quicker than one for each step.
        with clock.policy:
            noises = module.policy.noise(self._action_rng, *shape)

        for step, noise in enumerate(noises):
            # The policy proposes an action for each environment.
            with clock.policy:
                inputs = module.inputs(observations, learn=True)
                actions = module.policy.act(module.policy.predict(inputs), noise)
            steps.observations[step] = inputs
            steps.states[step] = states
            steps.actions[step] = actions

            # The override replaces those that are unsafe.
            steps.corrected[step], steps.applied[step] = self.connect(inputs, states, actions)

            with clock.env_step:
                observations, rewards, terminated, truncated, info = env.step(steps.applied[step])
                self.check_plant(info)
                steps.next_observations[step] = module.inputs(observations)
                steps.rewards[step] = rewards
                steps.costs[step] = info["cost"]
                steps.terminated[step] = terminated
                steps.truncated[step] = truncated
                steps.infos.append(info)
                # The reset comes only now, so that an episode's last observation has been kept.
                if env.any_ended:
                    observations, info = env.reset_ended()
                states = env.states() if has_errors else info["state"]
            if after_step:
                after_step(steps, step)

        # Some tasks tell the names of their costs only in their first step.
        cost_names = env.cost_names or ()
        self.settings.require_costs(cost_names)
        return steps.as_rollout(self._totals, cost_names)

    def connect(self, inputs: Array, states: Array | None, actions: Array) -> tuple[Array, Array]:
        """Passes the policy's actions through the connectors.

        Args:
            inputs: What the policy was given, a row for each environment.
            states: What the override may know. It may be None if there is no override.
            actions: The policy's.

        Returns:
            The actions as they reached the override, and as they left it.
        """
        batch = {Columns.OBS: inputs, STATES: states, Columns.ACTIONS: actions}
        batch = self.module_to_env(
            rl_module=self.module, batch=batch, episodes=(), shared_data={CLOCK: self.clock}
        )
        applied = actions_so_far(batch)
        corrected = batch.get(CORRECTED, applied)
        return corrected, applied

    def check_plant(self, info: Info) -> None:
        """Has the override check that the step after `connect` went as well as its model said.

        Args:
            info: That step's.
        """
        if self._override_connector:
            self._override_connector.check_plant(info)

    def guaranteed(self) -> Array:
        """Returns whether the override guaranteed each row of the last call of `connect`."""
        assert self._override_connector
        return self._override_connector.guaranteed

    def fresh_episodes(self, count: int) -> Batch:
        """Returns `count` new environments for playing, which have yet to be reset."""
        env = self._new_batch(count)
        env.adopt_statistics(self.env)
        return env

    def copy_totals(self) -> EpisodeTotals:
        """Returns a copy of the totals of the episodes that are under way, between two epochs."""
        return EpisodeTotals(**self._totals.get_state())

    def _new_batch(self, count: int) -> Batch:
        batch = _make_batch(self.config, count)
        return self.config.algo_class.task_for_learner(batch, self.settings)

    def _start_episodes(self, purpose: str) -> None:
        count = self.env.num_envs
        seeds = stream(self.config.seed, purpose).integers(2**31, size=count)
        self.env.reset(seed=seeds.tolist())
        self._totals = EpisodeTotals(count)

    def _make_pipeline(self) -> ConnectorPipelineV2:
        """Returns a user's connectors, then the algorithm's own, and the override last."""
        config = self.config
        pipeline = config.build_module_to_env_connector(env=self.env)
        # A config of format 1 names the algorithm's own connectors as if they were the user's.
        present = {type(connector) for connector in pipeline.connectors}
        for connector in config.algo_class.connectors(self.env):
            if type(connector) not in present:
                pipeline.append(connector)

        if config.override:
            settings = config.override_settings
            override = override_for(self.env, config.override, config.seed, settings)
            # The penalty's ramp is a share of the training. From Python, that may have no length.
            if "epochs" in config.given or "penalty_ramp" in config.given:
                planned_steps = self.settings.epochs * self.settings.steps_per_epoch
                override.penalty.planned_steps = planned_steps
            pipeline.append(OverrideConnector(override=override))
        return pipeline

    def _require_override_last(self) -> None:
        """Raises if a connector has been added that could change the override's safe actions."""
        connector = self._override_connector
        if connector and self.module_to_env.connectors[-1] is not connector:
            raise BypassError("the override must stay the last of the module-to-env connectors")

    def get_state(
        self, components: Any = None, *, not_components: Any = None, **kwargs: Any
    ) -> dict[str, Any]:
        """Returns the networks, the connectors' states and the episodes, or those asked for."""
        state = {}
        if self._check_component(COMPONENT_RL_MODULE, components, not_components):
            state[COMPONENT_RL_MODULE] = self.module.get_state()
        if self._check_component(COMPONENT_MODULE_TO_ENV_CONNECTOR, components, not_components):
            state[COMPONENT_MODULE_TO_ENV_CONNECTOR] = self.module_to_env.get_state()
        if self._check_component(_EPISODES, components, not_components):
            state[_EPISODES] = {
                "env": self.env.get_state(),
                "statistics": self.env.get_statistics(),
                "noise": self._action_rng.bit_generator.state,
                "totals": self._totals.get_state(),
                "made_from": self._task_digest(),
            }
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes whichever components the state has."""
        weights = state.get(COMPONENT_RL_MODULE)
        if weights:
            # A learner gives its weights by module, and another runner gives them bare.
            self.module.set_state(weights.get(DEFAULT_MODULE_ID, weights))
        self.module_to_env.set_state(state.get(COMPONENT_MODULE_TO_ENV_CONNECTOR, {}))
        episodes = state.get(_EPISODES)
        if episodes:
            self._resume(upgraded_episodes(episodes))

    def _resume(self, episodes: dict[str, Any]) -> None:
        """Goes on with the saved episodes if they fit, and otherwise with new ones."""
        self._action_rng.bit_generator.state = episodes["noise"]
        self.env.set_statistics(episodes["statistics"])
        totals = EpisodeTotals(**episodes["totals"])
        digest = self._task_digest()
        is_same_task = episodes.get("made_from", digest) == digest
        is_same_count = totals.count == self.env.num_envs
        if is_same_task and is_same_count and episodes["env"] and self.env.can_resume:
            self.env.set_state(episodes["env"])
            self._totals = totals
            return
        # The new episodes must differ from the trial's first, so their seeds depend on how far the
        # generator of actions has come.
        progress = episodes["noise"]["state"]["state"]
        purpose = f"environments at {progress}"
        with globals_for(self.config.seed, purpose):
            self._start_episodes(purpose)

    def _task_digest(self) -> str:
        """Returns a hash of the task's name and arguments, which may themselves hold a secret."""
        with np.printoptions(threshold=sys.maxsize):
            text = pprint.pformat((self.config.env, dict(self.config.env_config)))
        # An object's address in memory differs from run to run.
        text = re.sub(" at 0x[0-9a-f]+", "", text)
        return hashlib.sha256(text.encode()).hexdigest()

    # RLlib requires the remaining methods of every runner.

    def get_spaces(self) -> dict[str, Any]:
        env: VectorEnv = self.env
        single = env.single_observation_space, env.single_action_space
        return {
            INPUT_ENV_SPACES: (env.observation_space, env.action_space),
            INPUT_ENV_SINGLE_SPACES: single,
            DEFAULT_MODULE_ID: single,
        }

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}

    def assert_healthy(self) -> None:
        assert not self.env.closed

    def stop(self) -> None:
        self.env.close()


def _final_override(pipeline: ConnectorPipelineV2) -> OverrideConnector | None:
    """Returns the pipeline's last connector if that is an override."""
    if pipeline.connectors and isinstance(pipeline.connectors[-1], OverrideConnector):
        return pipeline.connectors[-1]
    return None


def _make_batch(config: OnPolicyConfig, count: int) -> Batch:
    """Makes `count` environments.

    `config.env` is a system's name, a Gymnasium id, a name from `tune.register_env`, or a class.
    """
    if config.env is None:
        raise InputError('name an environment, as in config.environment("car")')
    if isinstance(config.env, str):
        name = config.env
        creator = registered_env(name)
        if creator is None:
            return make_batch(name, count, config.env_config)
    else:
        creator = config.env
        # Any callable will do in place of a class, and not all of them have a name.
        name = getattr(creator, "__name__", str(creator))

    # A creator takes RLlib's context, which tells each copy its index.
    indices = itertools.cycle(range(count))

    def make_one() -> gymnasium.Env:
        index = next(indices)
        return creator(
            EnvContext(config.env_config, worker_index=0, vector_index=index, num_workers=0)
        )

    return GymBatch(name, count, make_one)
