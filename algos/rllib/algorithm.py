"""What RLlib needs around an update rule: the epoch loop, evaluation and saved state."""

import functools
import logging
import tempfile
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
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
from .evaluation import Episodes, play_episodes, usual_keys
from .module import ActorCritic, PolicyModule
from .overriding import gate_counts, gate_counts_since
from .rollout import Rollout
from .runner import ColumnarRunner

EPOCH_METRICS = "epoch_metrics"
"""The key of the last epoch's metrics in what `train()` returns."""


class EpochAlgorithm(Algorithm):
    """One `train()` is one epoch, unless one of RLlib's `min_…_per_iteration` asks for more.

    A subclass names its learner, and whatever else differs.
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
        """What the algorithm puts between the policy and the override."""
        return []

    @staticmethod
    def task_for_learner(env: Batch, settings: Any) -> Batch:
        """The batch as the policy sees it. The metrics stay those of the task itself."""
        return env

    @classmethod
    def trial_module(cls, settings: CommonSettings, spaces: Spaces) -> PolicyModule:
        """New networks for these spaces. It raises if the learner could not train as it reads."""
        cls.learner_class.require_no_ignored_hook()
        outputs = spaces.outputs
        module = cls.module_class(
            observation_space=Box(-np.inf, np.inf, (spaces.inputs + cls.extra_inputs,)),
            action_space=MultiDiscrete([outputs]) if spaces.is_discrete else Box(-1, 1, (outputs,)),
            model_config={"settings": settings, "seed": 0, "learner_class": cls.learner_class},
        )
        module.require_fit()
        return module

    def __init__(self, config: Any = None, *arguments: Any, **keywords: Any) -> None:
        # RLlib's first use of Ray would start one with Ray's defaults.
        start_ray()
        super().__init__(config, *arguments, **keywords)

    def setup(self, config: OnPolicyConfig) -> None:
        self.epochs_done = self.env_steps = self.episodes = self.unsafe_episodes = 0
        self.rollout: Rollout | None = None
        self._recent = np.empty((3, 0))
        """The rewards, costs and lengths of the latest episodes."""
        self._evaluation_seconds = 0.0
        self._compiled_before = compiling_seconds()
        super().setup(config)
        self._advisor = Advisor(self.env_runner)

    @property
    def override(self) -> Override | None:
        return self.env_runner.override

    @functools.cached_property
    def settings(self) -> Any:
        """Cached, and not a plain property, so that a subclass may assign to the name."""
        return self.env_runner.settings

    @property
    def task_spaces(self) -> Spaces:
        return self.env_runner.env.spaces

    def training_step(self) -> None:
        seed, epoch = self.config.seed, f"epoch {self.epochs_done}"
        self.env_runner.env.seed_shared_spaces(seed_for(seed, f"spaces in {epoch}"))
        with globals_for(seed, epoch):
            self._train_epoch()

    def _train_epoch(self) -> None:
        runner = self.env_runner
        policy = runner.module.policy
        has_one_std = isinstance(policy, GaussianHead)
        of_policy = {"policy_std": float(policy.std().mean())} if has_one_std else {}
        counts_before = gate_counts(self.override)

        # The last epoch's arrays are freed before the next are made.
        self.rollout = None
        rollout, self._learned = self._collect_and_learn()
        self.rollout = rollout
        of_override = self._update_override(rollout, counts_before)

        self._count(rollout)
        self._epoch_metrics = {
            "env_steps": self.env_steps,
            "unsafe_episodes": self.unsafe_episodes,
            **of_policy,
            **rollout.metrics(runner.env.cost_names or ()),
            **self._learned,
            **of_override,
        }
        self._advisor.review(rollout, self._epoch_metrics)

    def _collect_and_learn(self) -> tuple[Rollout, dict[str, float]]:
        """The epoch's steps, and the learner's metrics."""
        raise NotImplementedError

    def _update_override(self, rollout: Rollout, counts_before: dict[str, int]) -> dict[str, float]:
        """Lets the override learn from the epoch. Returns its metrics and those of its gate."""
        override = self.override
        if override is None:
            return {}
        counts = gate_counts_since(override, counts_before)
        rates = {name: count / len(rollout.rewards) for name, count in counts.items()}
        nominal = override.system.to_controls(rollout.corrected_actions)
        return rates | override.learn(override.known(rollout.states), nominal)

    def step(self) -> dict[str, Any]:
        steps = self.env_steps
        episodes = self.episodes
        self._evaluation_seconds = 0.0
        started = now()
        result = super().step()
        elapsed = now() - started - self._evaluation_seconds
        times = self.env_runner.clock.collect()
        times |= {"time_other": elapsed - sum(times.values()), "time_epoch": elapsed}
        times["timed_compile"] = compiling_seconds() - self._compiled_before
        self._compiled_before = compiling_seconds()

        result[ENV_RUNNER_RESULTS] |= usual_keys(*self._recent) | {
            NUM_ENV_STEPS_SAMPLED: self.env_steps - steps,
            NUM_ENV_STEPS_SAMPLED_LIFETIME: self.env_steps,
            NUM_EPISODES: self.episodes - episodes,
            NUM_EPISODES_LIFETIME: self.episodes,
        }
        result[LEARNER_RESULTS][DEFAULT_MODULE_ID] = self._learned
        is_over = self.epochs_done >= self.env_runner.settings.epochs
        return result | {
            EPOCH_METRICS: self._epoch_metrics | times,
            NUM_ENV_STEPS_SAMPLED_LIFETIME: self.env_steps,
            "done": is_over and "epochs" in self.config.given,
        }

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, Any]:
        """Fresh episodes behind the override, which leave training as it would have been."""
        started = now()
        config = self.evaluation_config
        self._call_back("on_evaluate_start")
        runner = self.evaluation_runner()
        rng = stream(config.seed, f"evaluation after {self.env_steps} steps")
        by_episode = config.evaluation_duration_unit == "episodes"
        played: list[Episodes] = []
        while not played or (
            not by_episode and sum(p.lengths.sum() for p in played) < config.evaluation_duration
        ):
            count = config.evaluation_duration if by_episode else 1
            played.append(play_episodes(runner, count, rng, sample=config.explore))
        runner.stop()

        episodes = Episodes(*np.concatenate(played, axis=1))
        steps = int(episodes.lengths.sum())
        found = usual_keys(episodes.rewards, episodes.costs, episodes.lengths) | {
            NUM_ENV_STEPS_SAMPLED: steps,
            NUM_EPISODES: len(episodes.lengths),
            "unsafe_episodes": int(np.count_nonzero(episodes.violations)),
            "override_rate": episodes.overrides.sum() / steps,
        }
        if runner.override:
            found["outside_rate"] = episodes.outside.sum() / steps
        result = {ENV_RUNNER_RESULTS: found}
        self._call_back("on_evaluate_end", evaluation_metrics=result)
        self._evaluation_seconds += now() - started
        return result

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        counts = {name: getattr(self, name) for name in _COUNTS}
        return super().get_state(*args, **kwargs) | counts | {"recent": self._recent.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        state = upgraded_algorithm(state, self.env_runner.settings.steps_per_epoch)
        for name in state.keys() & _COUNTS:
            setattr(self, name, state[name])
        self._recent = state.get("recent", self._recent)

    def adopt_weights(self, weights: dict[str, Array]) -> None:
        """Take those of a module's arrays that this algorithm has too."""
        state = self.env_runner.module.get_state()
        state |= {name: weights[name] for name in state.keys() & weights.keys()}
        self.learner_group.set_weights({DEFAULT_MODULE_ID: state})
        self.env_runner.module.set_state(state)

    def _charged(self, rewards: Array, corrected: Array, applied: Array) -> Array:
        """The rewards that the learner gets. Only the override's corrections count, not USL's."""
        if self.override is None:
            return rewards
        return self.override.penalty.charged(rewards, corrected, applied)

    def _count(self, rollout: Rollout) -> None:
        steps = len(rollout.rewards)
        ended = rollout.ended
        self.epochs_done += 1
        self.env_steps += steps
        self.episodes += int(ended.sum())
        self.unsafe_episodes += rollout.newly_unsafe_episodes()
        totals = rollout.episode_rewards, rollout.episode_costs, rollout.episode_lengths
        recent = np.hstack([self._recent, [total[ended] for total in totals]])
        self._recent = recent[:, -self.config.metrics_num_episodes_for_smoothing :]
        # RLlib reads these two to tell when an iteration is long enough.
        for key in (
            (ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME),
            (LEARNER_RESULTS, ALL_MODULES, NUM_ENV_STEPS_TRAINED_LIFETIME),
        ):
            self.metrics.log_value(key, steps, reduce="lifetime_sum")

    def evaluation_runner(self) -> ColumnarRunner:
        """A runner of its own, with what the one of training has learned."""
        config, trained = self.evaluation_config, self.env_runner
        runner = ColumnarRunner(config=config)
        parts = [COMPONENT_RL_MODULE]
        if config.override == self.config.override:
            parts.append(COMPONENT_MODULE_TO_ENV_CONNECTOR)
        runner.set_state(trained.get_state(parts))
        runner.env.adopt_statistics(trained.env)
        return runner

    def _call_back(self, name: str, **arguments: Any) -> None:
        functions = getattr(self.config, f"callbacks_{name}")
        arguments |= {"algorithm": self, "metrics_logger": self.metrics}
        make_callback(name, self.callbacks, functions, kwargs=arguments)

    @classmethod
    def _should_create_evaluation_env_runners(cls, eval_config: Any) -> bool:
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

    def _collect_and_learn(self) -> tuple[Rollout, dict[str, float]]:
        rollout = self.env_runner.sample()
        rollout.require_usable()
        with self.env_runner.clock.nominal_update:
            return rollout, self._update_policy(rollout)

    def _update_policy(self, rollout: Rollout) -> dict[str, float]:
        """Hands the epoch to the learner, and its new weights to the runner. Returns its
        metrics."""
        module = self.env_runner.module
        if module.normaliser:
            # The statistics of the observations change in the runner, and not in the learner.
            self.learner_group.set_weights({DEFAULT_MODULE_ID: module.get_state()})
        rewards = self._charged(rollout.rewards, rollout.corrected_actions, rollout.applied_actions)
        columns = SampleBatch(vars(rollout) | {"rewards": rewards})
        batch = MultiAgentBatch({DEFAULT_MODULE_ID: columns}, len(rollout.rewards))
        (metrics,) = self.learner_group.update(batch=batch)
        # `sync_weights` would go through Ray's object store, even for a runner in this process.
        module.set_state(self.learner_group.get_weights()[DEFAULT_MODULE_ID])
        return metrics


_COUNTS = {"epochs_done", "env_steps", "episodes", "unsafe_episodes"}


def silence_rllib() -> None:
    """RLlib would warn for every algorithm that its new API stack is in use."""
    for name in ("ray.rllib.algorithms", "ray._common.deprecation", "ray.tune.trainable"):
        logging.getLogger(name).setLevel(logging.ERROR)
