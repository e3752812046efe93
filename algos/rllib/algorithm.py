"""What RLlib needs around an update rule: the epoch loop, evaluation and saved state."""

import logging
import tempfile
import time
from typing import Any, ClassVar

import numpy as np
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

from ...envs.adapters.gym_batch import GymBatch
from ...envs.simulator.system import Simulator
from ...envs.system import Array
from ..overrides import Override
from ..seeding import stream
from ..settings import LearnerSettings, Settings
from .advice import Advisor
from .config import OnPolicyConfig
from .evaluation import Episodes, play_episodes, usual_keys
from .module import ActorCritic
from .rollout import Rollout
from .runner import ColumnarRunner

EPOCH_METRICS = "epoch_metrics"
"""The key of the last epoch's metrics in what `train()` returns."""


class OnPolicy(Algorithm):
    """One `train()` is one epoch, unless one of RLlib's `min_…_per_iteration` asks for more.

    A subclass names its learner, and whatever else differs.
    """

    learner_class: ClassVar[type[TorchLearner]]
    module_class: ClassVar[type[ActorCritic]] = ActorCritic
    settings_model: ClassVar[type[LearnerSettings]] = Settings

    @classmethod
    def get_default_config(cls) -> OnPolicyConfig:
        return OnPolicyConfig(cls)

    @staticmethod
    def connectors(env: Any, spaces: Any = None, device: Any = None) -> list[ConnectorV2]:
        """What the algorithm puts between the policy and the override."""
        return []

    def setup(self, config: OnPolicyConfig) -> None:
        self.epochs_done = self.env_steps = self.episodes = self.unsafe_episodes = 0
        self.rollout: Rollout | None = None
        self._recent = np.empty((3, 0))
        """The rewards, costs and lengths of the latest episodes."""
        self._evaluation_seconds = 0.0
        super().setup(config)
        self._advisor = Advisor(self.env_runner)

    @property
    def override(self) -> Override | None:
        return self.env_runner.override

    def training_step(self) -> None:
        runner, override = self.env_runner, self.override
        policy = runner.module.policy
        spread = {} if len(policy.choices) else {"policy_std": float(policy.std().mean())}
        before = _gate_counts(override)
        self.rollout = None
        self.rollout = rollout = runner.sample()
        rollout.require_usable()
        steps = len(rollout.rewards)

        with runner.clock.nominal_update:
            if runner.module.normaliser:
                self.learner_group.set_weights({DEFAULT_MODULE_ID: runner.module.get_state()})
            columns = SampleBatch(vars(rollout) | {"rewards": self._charged(rollout)})
            batch = MultiAgentBatch({DEFAULT_MODULE_ID: columns}, steps)
            (self._learned,) = self.learner_group.update(batch=batch)
            # Not `sync_weights`, which goes through the object store even for a local runner.
            runner.module.set_state(self.learner_group.get_weights()[DEFAULT_MODULE_ID])
        of_override = {}
        if override:
            nominal = override.system.to_controls(rollout.corrected_actions)
            of_override = {k: (n - before[k]) / steps for k, n in _gate_counts(override).items()}
            of_override |= override.learn(override.known(rollout.states), nominal)

        self._count(rollout)
        self._epoch_metrics = {
            "env_steps": self.env_steps,
            "unsafe_episodes": self.unsafe_episodes,
            **spread,
            **rollout.metrics(runner.env.cost_names or ()),
            **self._learned,
            **of_override,
        }
        self._advisor.review(rollout, self._epoch_metrics)

    def step(self) -> dict[str, Any]:
        steps, episodes, self._evaluation_seconds = self.env_steps, self.episodes, 0.0
        started = time.perf_counter()
        result = super().step()
        elapsed = time.perf_counter() - started - self._evaluation_seconds
        times = self.env_runner.clock.collect()
        times |= {"time_other": elapsed - sum(times.values()), "time_epoch": elapsed}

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
        started, config = time.perf_counter(), self.evaluation_config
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
        self._evaluation_seconds += time.perf_counter() - started
        return result

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        counts = {name: getattr(self, name) for name in _COUNTS}
        return super().get_state(*args, **kwargs) | counts | {"recent": self._recent.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "training_iteration" in state:
            # Format 1 did not count steps, nor format 2 epochs.
            self.epochs_done = self.iteration
            self.env_steps = self.iteration * self.env_runner.settings.steps_per_epoch
        for name in state.keys() & _COUNTS:
            setattr(self, name, state[name])
        self._recent = state.get("recent", self._recent)

    def adopt_weights(self, weights: dict[str, Array]) -> None:
        """Take those of a module's arrays that this algorithm has too."""
        own = self.env_runner.module.get_state()
        state = own | {name: weights[name] for name in own.keys() & weights.keys()}
        self.learner_group.set_weights({DEFAULT_MODULE_ID: state})
        self.env_runner.module.set_state(state)

    def _charged(self, rollout: Rollout) -> Array:
        """The rewards that the learner gets. Only the override's corrections count, not USL's."""
        if not (self.override and self.override.settings.override_penalty):
            return rollout.rewards
        distances = np.linalg.norm(rollout.applied_actions - rollout.corrected_actions, axis=1)
        return rollout.rewards - self.override.penalty.charge(rollout.rewards, distances)

    def _count(self, rollout: Rollout) -> None:
        steps, ended = len(rollout.rewards), rollout.ended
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
        parts += [COMPONENT_MODULE_TO_ENV_CONNECTOR] * (config.override == self.config.override)
        runner.set_state(trained.get_state(parts))
        if isinstance(runner.env, GymBatch) and isinstance(trained.env, GymBatch):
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


_COUNTS = {"epochs_done", "env_steps", "episodes", "unsafe_episodes"}


def _gate_counts(override: Override | None) -> dict[str, int]:
    if override is None:
        return {}
    counts = {"outside_rate": override.outside_steps, "rejected_rate": override.rejected_steps}
    if isinstance(override.system, Simulator):
        counts["infeasible_rate"] = override._gate.infeasible_steps
    return counts


def silence_rllib() -> None:
    """It warns each time that its new API stack, the one we use, is in use."""
    for name in ("ray.rllib.algorithms", "ray._common.deprecation", "ray.tune.trainable"):
        logging.getLogger(name).setLevel(logging.ERROR)
