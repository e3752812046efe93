"""Makes an update rule into an RLlib algorithm, with epochs, evaluation and a saved state."""

import functools
import logging
import tempfile
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete, Space
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core import (
    ALL_MODULES,
    COMPONENT_MODULE_TO_ENV_CONNECTOR,
    COMPONENT_RL_MODULE,
    DEFAULT_MODULE_ID,
)
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.policy.sample_batch import MultiAgentBatch, SampleBatch
from ray.rllib.utils.metrics import (
    ENV_RUNNER_RESULTS,
    LEARNER_RESULTS,
    NUM_ENV_STEPS_SAMPLED,
    NUM_ENV_STEPS_SAMPLED_LIFETIME,
    NUM_ENV_STEPS_TRAINED_LIFETIME,
    NUM_EPISODES,
    NUM_EPISODES_LIFETIME,
)

from ...common.upgrades import upgraded_algorithm
from ...compiler.kernels.timer import compiling_seconds, now
from ...envs.adapters.batch import Batch
from ...envs.adapters.spaces import Spaces
from ...envs.system import Array
from ..networks.policies import GaussianHead
from ..overrides import Override
from ..seeding import globals_for, seed_for, stream
from ..settings import CommonSettings, LearnerSettings, Settings
from .advice import Advisor
from .config import OnPolicyConfig
from .embedded import start_ray
from .evaluation import evaluation_results, usual_keys
from .module import ActorCritic, PolicyModule
from .overriding import gate_counts, gate_counts_since
from .rollout import Rollout
from .runner import ColumnarRunner

EPOCH_METRICS = "epoch_metrics"
"""The key of the last epoch's metrics in what `train()` returns."""

Metrics = dict[str, float]


class EpochAlgorithm(Algorithm):
    """The base class of our algorithms. A subclass names its learner, and whatever else differs.

    One `train()` is one epoch, unless one of RLlib's `min_…_per_iteration` asks for more.
    """

    learner_class: ClassVar[type[TorchLearner]]
    module_class: ClassVar[type[PolicyModule]]
    settings_model: ClassVar[type[CommonSettings]]
    runner_class: ClassVar[type[ColumnarRunner]] = ColumnarRunner
    extra_inputs: ClassVar[int] = 0
    """How many numbers `task_for_learner` adds to an observation."""

    @classmethod
    def get_default_config(cls) -> OnPolicyConfig:
        return OnPolicyConfig(cls)

    @staticmethod
    def connectors(env: Any, spaces: Any = None, device: Any = None) -> list[ConnectorV2]:
        """Returns the connectors that the algorithm puts between the policy and the override."""
        return []

    @staticmethod
    def task_for_learner(env: Batch, settings: Any) -> Batch:
        """Returns the batch as the policy sees it. The metrics stay those of the task itself."""
        return env

    @classmethod
    def trial_module(cls, settings: CommonSettings, spaces: Spaces) -> PolicyModule:
        """Builds new networks without Ray, and raises if the learner could not train as it reads.

        Args:
            settings: The learner's.
            spaces: The task's.
        """
        cls.learner_class.require_no_ignored_hook()
        action_space: Space[Any] = Box(-1, 1, (spaces.outputs,))
        if spaces.is_discrete:
            action_space = MultiDiscrete([spaces.outputs])
        module = cls.module_class(
            observation_space=Box(-np.inf, np.inf, (spaces.inputs + cls.extra_inputs,)),
            action_space=action_space,
            model_config={"settings": settings, "seed": 0, "learner_class": cls.learner_class},
        )
        module.require_fit()
        return module

    def __init__(self, config: Any = None, *arguments: Any, **keywords: Any) -> None:
        # RLlib's first use of Ray would start one with Ray's defaults.
        start_ray()
        super().__init__(config, *arguments, **keywords)

    def setup(self, config: OnPolicyConfig) -> None:
        self.epochs_done = 0
        self.env_steps = 0
        self.episodes = 0
        self.unsafe_episodes = 0
        self.rollout: Rollout | None = None
        """The last epoch's steps."""
        self._learner_metrics: Metrics = {}
        self._epoch_metrics: Metrics = {}
        self._recent_episodes = np.empty((3, 0))
        """Their rewards, costs and lengths, as rows. RLlib's usual keys average over these."""
        self._evaluation_seconds = 0.0
        self._compiling_before = compiling_seconds()
        # RLlib builds `self.env_runner` and `self.learner_group` here, both in this process.
        super().setup(config)
        self.env_runner.env.require_separate_copies()
        self._advisor = Advisor(self.env_runner)

    @property
    def override(self) -> Override | None:
        return self.env_runner.override

    @functools.cached_property
    def settings(self) -> Any:
        """The learner's settings. It is cached so that a subclass may assign to the name."""
        return self.env_runner.settings

    @property
    def task_spaces(self) -> Spaces:
        return self.env_runner.env.spaces

    def step(self) -> dict[str, Any]:
        """Runs one iteration, and returns RLlib's usual results with our metrics added."""
        steps_before = self.env_steps
        episodes_before = self.episodes
        self._evaluation_seconds = 0.0
        started = now()
        # RLlib calls `training_step`, and then `evaluate` if that is due.
        result = super().step()
        training_seconds = now() - started - self._evaluation_seconds

        result[EPOCH_METRICS] = self._epoch_metrics | self._time_metrics(training_seconds)
        result[ENV_RUNNER_RESULTS] |= usual_keys(*self._recent_episodes)
        result[ENV_RUNNER_RESULTS] |= {
            NUM_ENV_STEPS_SAMPLED: self.env_steps - steps_before,
            NUM_ENV_STEPS_SAMPLED_LIFETIME: self.env_steps,
            NUM_EPISODES: self.episodes - episodes_before,
            NUM_EPISODES_LIFETIME: self.episodes,
        }
        result[LEARNER_RESULTS][DEFAULT_MODULE_ID] = self._learner_metrics
        result[NUM_ENV_STEPS_SAMPLED_LIFETIME] = self.env_steps
        # Tune stops a trial that is done. Only a length that the user has set may do that.
        has_length = "epochs" in self.config.given
        result["done"] = has_length and self.epochs_done >= self.env_runner.settings.epochs
        return result

    def training_step(self) -> None:
        """Trains for one epoch."""
        seed = self.config.seed
        epoch = f"epoch {self.epochs_done}"
        # A user's task may draw from generators that no checkpoint holds. Seeded anew for each
        # epoch, they give a resumed trial the same numbers.
        self.env_runner.env.seed_shared_spaces(seed_for(seed, f"spaces in {epoch}"))
        with globals_for(seed, epoch):
            self._train_epoch()

    def _train_epoch(self) -> None:
        runner = self.env_runner
        # σ is read before the update, so it is that of the policy that collects this epoch.
        policy_metrics = {}
        if isinstance(runner.module.policy, GaussianHead):
            policy_metrics["policy_std"] = float(runner.module.policy.std().mean())
        counts_before = gate_counts(self.override)

        # The last epoch's arrays are freed before the next are made.
        self.rollout = None
        rollout, self._learner_metrics = self._collect_and_learn()
        self.rollout = rollout
        override_metrics = self._update_override(rollout, counts_before)

        self._count(rollout)
        self._epoch_metrics = {
            "env_steps": self.env_steps,
            "unsafe_episodes": self.unsafe_episodes,
            **policy_metrics,
            **rollout.metrics(runner.env.cost_names or ()),
            **self._learner_metrics,
            **override_metrics,
        }
        self._advisor.review(rollout, self._epoch_metrics)

    def _collect_and_learn(self) -> tuple[Rollout, Metrics]:
        """Takes an epoch's steps and learns from them. Returns them, and the learner's metrics."""
        raise NotImplementedError

    def _charged(self, rewards: Array, corrected: Array, applied: Array) -> Array:
        """Returns the rewards less the override's penalty. USL's corrections are not charged."""
        if self.override is None:
            return rewards
        return self.override.penalty.charged(rewards, corrected, applied)

    def _update_override(self, rollout: Rollout, counts_before: dict[str, int]) -> Metrics:
        """Lets the override learn from the epoch. Returns its metrics and those of its gate."""
        override = self.override
        if override is None:
            return {}
        counts = gate_counts_since(override, counts_before)
        rates = {name: count / len(rollout.rewards) for name, count in counts.items()}
        nominal = override.system.to_controls(rollout.corrected_actions)
        return rates | override.learn(override.model_states(rollout.states), nominal)

    def _count(self, rollout: Rollout) -> None:
        """Adds an epoch to the counts of the whole training."""
        steps = len(rollout.rewards)
        ended = rollout.ended
        self.epochs_done += 1
        self.env_steps += steps
        self.episodes += int(ended.sum())
        self.unsafe_episodes += rollout.newly_unsafe_episodes()

        totals = rollout.episode_rewards, rollout.episode_costs, rollout.episode_lengths
        episodes = np.hstack([self._recent_episodes, [total[ended] for total in totals]])
        window = self.config.metrics_num_episodes_for_smoothing
        self._recent_episodes = episodes[:, -window:]

        # RLlib reads these two to tell when an iteration is long enough.
        sampled = ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME
        trained = LEARNER_RESULTS, ALL_MODULES, NUM_ENV_STEPS_TRAINED_LIFETIME
        self.metrics.log_value(sampled, steps, reduce="lifetime_sum")
        self.metrics.log_value(trained, steps, reduce="lifetime_sum")

    def _time_metrics(self, seconds: float) -> Metrics:
        """Returns where an iteration's seconds went. Compiling is in none of the `time_…` keys."""
        times = self.env_runner.clock.collect()
        times["time_other"] = seconds - sum(times.values())
        times["time_epoch"] = seconds
        times["timed_compile"] = compiling_seconds() - self._compiling_before
        self._compiling_before = compiling_seconds()
        return times

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, Any]:
        """Plays fresh episodes behind the override, and leaves training as it would have been."""
        started = now()
        self._call_back("on_evaluate_start")
        runner = self.evaluation_runner()
        rng = stream(self.evaluation_config.seed, f"evaluation after {self.env_steps} steps")
        result = {ENV_RUNNER_RESULTS: evaluation_results(runner, rng)}
        runner.stop()
        self._call_back("on_evaluate_end", evaluation_metrics=result)
        self._evaluation_seconds += now() - started
        return result

    def evaluation_runner(self) -> ColumnarRunner:
        """Returns a new runner, with what the runner of training has learned."""
        runner = self.runner_class(config=self.evaluation_config)
        components = [COMPONENT_RL_MODULE]
        # What one override has learned would not fit another.
        if self.evaluation_config.override == self.config.override:
            components.append(COMPONENT_MODULE_TO_ENV_CONNECTOR)
        runner.set_state(self.env_runner.get_state(components))
        runner.env.adopt_statistics(self.env_runner.env)
        return runner

    def _call_back(self, hook: str, **arguments: Any) -> None:
        """Calls the user's callbacks, both the classes and the plain functions."""
        functions = self.config[f"callbacks_{hook}"]
        arguments |= {"algorithm": self, "metrics_logger": self.metrics}
        make_callback(hook, self.callbacks, functions, kwargs=arguments)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Returns RLlib's state, which includes the runner's and the learner's, and our counts."""
        return super().get_state(*args, **kwargs) | {
            "epochs_done": self.epochs_done,
            "env_steps": self.env_steps,
            "episodes": self.episodes,
            "unsafe_episodes": self.unsafe_episodes,
            "recent": self._recent_episodes.copy(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Goes on from a state. RLlib may pass a part of one, and the rest then stays as it is."""
        super().set_state(state)
        state = upgraded_algorithm(state, self.env_runner.settings.steps_per_epoch)
        self.epochs_done = state.get("epochs_done", self.epochs_done)
        self.env_steps = state.get("env_steps", self.env_steps)
        self.episodes = state.get("episodes", self.episodes)
        self.unsafe_episodes = state.get("unsafe_episodes", self.unsafe_episodes)
        self._recent_episodes = state.get("recent", self._recent_episodes)

    def adopt_weights(self, weights: dict[str, Array]) -> None:
        """Starts from another trial's networks.

        Args:
            weights: The state of that trial's module. Arrays that this one lacks are left out.
        """
        state = self.env_runner.module.get_state()
        state |= {name: weights[name] for name in state if name in weights}
        self.learner_group.set_weights({DEFAULT_MODULE_ID: state})
        self.env_runner.module.set_state(state)

    @classmethod
    def _should_create_evaluation_env_runners(cls, eval_config: Any) -> bool:
        # `evaluate` makes a runner when it needs one.
        return False

    def _setup_logdir(self) -> None:
        # Outside Tune, RLlib would leave an empty folder in ~/ray_results for every algorithm.
        if self._storage:
            super()._setup_logdir()
        else:
            self._logdir = tempfile.gettempdir()


class OnPolicy(EpochAlgorithm):
    """Collects an epoch with one policy, and then updates that policy."""

    module_class: ClassVar[type[ActorCritic]] = ActorCritic
    settings_model: ClassVar[type[LearnerSettings]] = Settings

    def _collect_and_learn(self) -> tuple[Rollout, Metrics]:
        rollout = self.env_runner.sample()
        rollout.require_usable()
        with self.env_runner.clock.nominal_update:
            metrics = self._update_policy(rollout)
        return rollout, metrics

    def _update_policy(self, rollout: Rollout) -> Metrics:
        """Has the learner update its networks from the epoch, and returns its metrics.

        The runner and the learner each have a copy of the module, and this keeps the two alike.
        """
        module = self.env_runner.module
        if module.normaliser:
            # The statistics of the observations change in the runner, and not in the learner.
            self.learner_group.set_weights({DEFAULT_MODULE_ID: module.get_state()})

        # A learner takes RLlib's kind of batch, and makes a `Rollout` of its columns again.
        rewards = self._charged(rollout.rewards, rollout.corrected_actions, rollout.applied_actions)
        columns = SampleBatch(rollout.columns() | {"rewards": rewards})
        batch = MultiAgentBatch({DEFAULT_MODULE_ID: columns}, len(rewards))
        (metrics,) = self.learner_group.update(batch=batch)

        # `sync_weights` would go through Ray's object store, even for a runner in this process.
        module.set_state(self.learner_group.get_weights()[DEFAULT_MODULE_ID])
        return metrics


def silence_rllib() -> None:
    """Stops RLlib from warning, for every algorithm, that its new API stack is in use."""
    for name in ("ray.rllib.algorithms", "ray._common.deprecation", "ray.tune.trainable"):
        logging.getLogger(name).setLevel(logging.ERROR)
