"""An RLlib env runner that fills preallocated columns instead of building episode objects."""

import hashlib
import itertools
import pprint
import re
import sys
from collections.abc import Callable
from typing import Any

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


class ColumnarRunner(EnvRunner, Checkpointable):
    """Collects an epoch: at each step the policy acts, then the connectors, then the batch."""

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
            self._noise = stream(config.seed, "actions")
            self._start_episodes("environments")

    def _new_batch(self, count: int) -> Batch:
        batch = _make_batch(self.config, count)
        return self.config.algo_class.task_for_learner(batch, self.settings)

    def _start_episodes(self, purpose: str) -> None:
        count = self.env.num_envs
        self.env.reset(seed=stream(self.config.seed, purpose).integers(2**31, size=count).tolist())
        self._totals = EpisodeTotals(count)

    @property
    def override(self) -> Override | None:
        return self._override_connector.override if self._override_connector else None

    def guaranteed(self) -> Array:
        """For each row of the last call of `connect`. Only with an override."""
        assert self._override_connector
        return self._override_connector.guaranteed

    def check_plant(self, info: Info) -> None:
        """Tells the override, if there is one, what became of the last call of `connect`."""
        connector = self._override_connector
        if connector:
            connector.guaranteed = connector.override._check_plant(connector.guaranteed, info)

    def fresh_episodes(self, count: int) -> Batch:
        """New environments for playing, which have yet to be reset."""
        env = self._new_batch(count)
        env.adopt_statistics(self.env)
        return env

    def copy_totals(self) -> EpisodeTotals:
        """Returns a copy of the totals of the episodes that are under way, between two epochs."""
        return EpisodeTotals(**self._totals.get_state())

    def sample(
        self, after_step: Callable[[Steps, int], None] | None = None, **kwargs: Any
    ) -> Rollout:
        """One epoch's steps, shared evenly among the environments.

        An off-policy learner gets its turn in `after_step`, with the index of the latest step.
        """
        if (
            self._override_connector
            and self.module_to_env.connectors[-1] is not self._override_connector
        ):
            raise BypassError("the override must stay the last of the module-to-env connectors")
        env, module, clock = self.env, self.module, self.clock
        shape = self.settings.steps_per_epoch // env.num_envs, env.num_envs
        observations = env.observe()
        states = env.states()
        steps = Steps(shape, observations.shape[1], states.shape[1], module.action_size)
        # Under errors, the override is given the measured state and not the info's true one.
        is_uncertain = bool(env.system and env.system.error_bounds)
        with clock.policy:
            noises = module.policy.noise(self._noise, *shape)

        for step, noise in enumerate(noises):
            with clock.policy:
                inputs = module.inputs(observations, learn=True)
                actions = module.policy.act(module.policy.predict(inputs), noise)
            steps.observations[step] = inputs
            steps.states[step] = states
            steps.actions[step] = actions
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
                if env.any_ended:
                    observations, info = env.reset_ended()
                states = env.states() if is_uncertain else info["state"]
            if after_step:
                after_step(steps, step)

        cost_names = env.cost_names or ()
        self.settings.require_costs(cost_names)
        return steps.as_rollout(self._totals, cost_names)

    def connect(self, inputs: Array, states: Array | None, actions: Array) -> tuple[Array, Array]:
        """The policy's actions after the other connectors, and then after the override."""
        batch = {Columns.OBS: inputs, STATES: states, Columns.ACTIONS: actions}
        batch = self.module_to_env(
            rl_module=self.module, batch=batch, episodes=(), shared_data={CLOCK: self.clock}
        )
        applied = actions_so_far(batch)
        return batch.get(CORRECTED, applied), applied

    def _make_pipeline(self) -> ConnectorPipelineV2:
        """A user's connectors, then the algorithm's own, and the override last."""
        config = self.config
        pipeline = config.build_module_to_env_connector(env=self.env)
        # A config of format 1 names the algorithm's own connectors as if they were the user's.
        present = set(map(type, pipeline.connectors))
        for connector in config.algo_class.connectors(self.env):
            if type(connector) not in present:
                pipeline.append(connector)
        if config.override:
            override = override_for(
                self.env, config.override, config.seed, config.override_settings
            )
            if config.given.keys() & {"epochs", "penalty_ramp"}:
                override.penalty.planned_steps = (
                    self.settings.epochs * self.settings.steps_per_epoch
                )
            pipeline.append(OverrideConnector(override=override))
        return pipeline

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
                "totals": self._totals.get_state(),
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
            self._resume(upgraded_episodes(episodes))

    def _resume(self, episodes: dict[str, Any]) -> None:
        totals = EpisodeTotals(**episodes["totals"])
        is_same = episodes.get("made_from", self._made_from()) == self._made_from()
        if (
            is_same
            and totals.count == self.env.num_envs
            and episodes["env"]
            and self.env.can_resume
        ):
            self.env.set_state(episodes["env"])
            self._totals = totals
            return
        # Other environments than the saved ones go on with new episodes, and so do those that
        # could not be saved. The generator's state tells this point of the run from its start.
        purpose = f"environments at {episodes['noise']['state']['state']}"
        with globals_for(self.config.seed, purpose):
            self._start_episodes(purpose)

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


def _final_override(pipeline: ConnectorPipelineV2) -> OverrideConnector | None:
    last = pipeline.connectors[-1] if pipeline.connectors else None
    return last if isinstance(last, OverrideConnector) else None


def _make_batch(config: OnPolicyConfig, count: int) -> Batch:
    """From a system's name, a Gymnasium id, a name from `tune.register_env`, or a class."""
    env = creator = config.env
    if env is None:
        raise InputError('name an environment, as in config.environment("car")')
    if isinstance(env, str) and (creator := registered_env(env)) is None:
        return make_batch(env, count, config.env_config)
    contexts = (
        EnvContext(config.env_config, worker_index=0, vector_index=index, num_workers=0)
        for index in itertools.cycle(range(count))
    )
    return GymBatch(getattr(env, "__name__", env), count, lambda: creator(next(contexts)))
