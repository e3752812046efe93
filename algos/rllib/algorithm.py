"""What RLlib needs around an update rule: the config, the epoch loop and saved state."""

import tempfile
import time
from typing import Any, ClassVar, Self

from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.policy.sample_batch import MultiAgentBatch, SampleBatch
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME

from ..learners.base import CriticLearner
from ..networks.modules import require_finite
from ..overrides import Override
from ..settings import SOLVERS, Settings
from .connectors import OverrideConnector
from .module import ActorCritic
from .rollout import Rollout
from .runner import ColumnarRunner

EPOCH_METRICS = "epoch_metrics"
"""The key of the epoch's metrics in what `train()` returns."""


class OnPolicyConfig(AlgorithmConfig):
    """One process samples and learns. Scale by trials, not by runners."""

    def __init__(self, algo_class: type["OnPolicy"] | None = None) -> None:
        super().__init__(algo_class=algo_class)
        # RLlib copies a config by making one without a class and filling in the attributes.
        defaults = algo_class or OnPolicy
        self.settings = defaults.settings_model()
        self.env_runners(
            num_env_runners=0,
            env_runner_cls=ColumnarRunner,
            module_to_env_connector=defaults.connectors,
            add_default_connectors_to_env_to_module_pipeline=False,
            add_default_connectors_to_module_to_env_pipeline=False,
        )
        self.learners(add_default_connectors_to_learner_pipeline=False)
        self.debugging(log_sys_usage=False)

    def training(self, **settings: Any) -> Self:
        """Takes the algorithm's settings, by the names they have in experiment files."""
        changed = self.settings.model_dump(exclude_unset=True)
        if "solver" in settings:
            changed = {k: v for k, v in changed.items() if k not in SOLVERS["fast"]}
        self.settings = type(self.settings).parse(changed | settings)
        return self

    def validate(self) -> None:
        super().validate()
        if self.num_env_runners or self.num_learners:
            raise ValueError("num_env_runners and num_learners must be 0: run more trials instead")

    def get_default_learner_class(self) -> type[CriticLearner]:
        return self.algo_class.learner_class

    def get_default_rl_module_spec(self) -> RLModuleSpec:
        return RLModuleSpec(module_class=self.algo_class.module_class)

    @property
    def _model_config_auto_includes(self) -> dict[str, Any]:
        return {"settings": self.settings, "seed": self.seed}


class OnPolicy(Algorithm):
    """One `train()` is one epoch. A subclass names its learner, and whatever else differs."""

    learner_class: ClassVar[type[CriticLearner]] = CriticLearner
    module_class: ClassVar[type[ActorCritic]] = ActorCritic
    settings_model: ClassVar[type[Settings]] = Settings

    @classmethod
    def get_default_config(cls) -> OnPolicyConfig:
        return OnPolicyConfig(cls)

    @staticmethod
    def connectors(env: Any, spaces: Any = None, device: Any = None) -> list[ConnectorV2]:
        """What stands between the policy and the environment."""
        return []

    def setup(self, config: OnPolicyConfig) -> None:
        super().setup(config)
        self.unsafe_episodes = 0
        self.rollout: Rollout | None = None

    @property
    def override(self) -> Override | None:
        connectors = self.env_runner.module_to_env.connectors
        return next((c.override for c in connectors if isinstance(c, OverrideConnector)), None)

    def training_step(self) -> None:
        runner = self.env_runner
        policy_std = float(runner.module.policy.std().mean())
        self.rollout = None
        self.rollout = rollout = runner.sample()
        require_finite("the environment's observations", rollout.observations)
        require_finite("the environment's rewards", rollout.rewards)
        require_finite("the environment's costs", rollout.costs)
        steps = len(rollout.rewards)
        self.unsafe_episodes += rollout.newly_unsafe_episodes()

        with runner.clock.nominal_update:
            batch = MultiAgentBatch({DEFAULT_MODULE_ID: SampleBatch(vars(rollout))}, steps)
            (learned,) = self.learner_group.update(batch=batch)
            # Not `sync_weights`, which goes through the object store even for a local runner.
            runner.module.set_state(self.learner_group.get_weights()[DEFAULT_MODULE_ID])
        if override := self.override:
            learned |= override.learn(rollout.states, override.system.to_controls(rollout.actions))

        key = ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME
        self.metrics.log_value(key, steps, reduce="lifetime_sum")
        self._epoch_metrics = {
            "env_steps": (self.iteration + 1) * steps,
            "unsafe_episodes": self.unsafe_episodes,
            "policy_std": policy_std,
            **rollout.metrics(),
            **learned,
        }

    def step(self) -> dict[str, Any]:
        started = time.perf_counter()
        result = super().step()
        elapsed = time.perf_counter() - started
        times = self.env_runner.clock.collect()
        times |= {"time_other": elapsed - sum(times.values()), "time_epoch": elapsed}
        return result | {EPOCH_METRICS: self._epoch_metrics | times}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return super().get_state(*args, **kwargs) | {"unsafe_episodes": self.unsafe_episodes}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.unsafe_episodes = state.get("unsafe_episodes", self.unsafe_episodes)

    def _setup_logdir(self) -> None:
        # Outside Tune, RLlib would leave an empty folder in ~/ray_results for every algorithm.
        if self._storage:
            super()._setup_logdir()
        else:
            self._logdir = tempfile.gettempdir()
