"""Runs one of RLlib's own algorithms as a trial: in epochs of a fixed length, with our metrics."""

import dataclasses
import pickle
from typing import Any

import numpy as np
import pandas as pd
from ray import cloudpickle
from ray.rllib.core import COMPONENT_ENV_RUNNER
from ray.rllib.utils.replay_buffers.episode_replay_buffer import EpisodeReplayBuffer

from ...common.upgrades import upgraded_native_algorithm
from ...compiler.kernels.timer import compiling_seconds, now
from ...envs.adapters.spaces import Spaces
from ..seeding import globals_for, seed_for, stream
from ..settings import RLlibSettings
from .algorithm import EPOCH_METRICS
from .native_config import rllib_config
from .native_env import StepRecord
from .native_learner import get_variables, set_variables, without_thread
from .rollout import action_metrics


@dataclasses.dataclass
class NativeConfig:
    """Builds such a trial, as RLlib's config builds a trial of one of our learners."""

    algorithm: Any
    """One of RLlib's algorithms, or a subclass of one."""
    settings: RLlibSettings
    env_config: dict[str, Any]
    """What `NativeEnv` is made from."""

    def build_algo(self) -> "NativeTrainer":
        return NativeTrainer(self)


class NativeTrainer:
    """Wraps RLlib's algorithm in the methods that a trial calls on one of ours.

    RLlib's iterations have a length of their own. So the environments record each step, and an
    epoch's metrics are made from the next `steps_per_epoch` records.
    """

    override = None
    """Each environment has its own, which is not played with and without at the end."""

    def __init__(self, trial: NativeConfig) -> None:
        self.settings = trial.settings
        self._seed = trial.env_config["seed"]
        self._epochs = 0
        self._unsafe_episodes = 0
        self._waiting: list[StepRecord] = []
        """Steps that RLlib has taken beyond the end of the last epoch."""
        self._compiling_before = compiling_seconds()

        config = rllib_config(trial.algorithm, trial.settings.config)
        config.environment(env_config=trial.env_config).debugging(seed=self._seed)
        config.learners(learner_class=without_thread(config.learner_class))
        with globals_for(self._seed, "the start"):
            self._algorithm = config.build_algo()

        # The learner, the buffers and the environments are all in this process.
        (answer,) = self._algorithm.learner_group.foreach_learner(lambda learner: learner)
        self._learner = answer.get()
        # They are found by their type, since DreamerV3 has its buffer under a name of its own.
        self._buffers = {
            name: value
            for name, value in vars(self._algorithm).items()
            if isinstance(value, EpisodeReplayBuffer)
        }
        self._envs = [env.unwrapped for env in self._algorithm.env_runner.env.unwrapped.envs]
        self._overrides = [env.override for env in self._envs if env.override]

        for index, env in enumerate(self._envs):
            env.reseed(f"{index} at the start")
        trial_steps = self.settings.epochs * self.settings.steps_per_epoch
        for override in self._overrides:
            override.penalty.planned_steps = trial_steps // len(self._envs)

    @property
    def task_spaces(self) -> Spaces:
        return self._envs[0].batch.spaces

    def train(self) -> dict[str, Any]:
        """Trains for one epoch, and returns its metrics."""
        started = now()
        steps_per_epoch = self.settings.steps_per_epoch
        self._seed_generators()
        with globals_for(self._seed, f"epoch {self._epochs}"):
            while len(self._waiting) < steps_per_epoch:
                self._waiting += self._run_iteration()
        steps = self._waiting[:steps_per_epoch]
        del self._waiting[:steps_per_epoch]

        self._epochs += 1
        self._unsafe_episodes += sum(step.is_first_violation for step in steps)
        metrics = self._epoch_metrics(steps) | self._update_overrides(steps)
        metrics["time_epoch"] = now() - started
        metrics["timed_compile"] = compiling_seconds() - self._compiling_before
        self._compiling_before = compiling_seconds()
        return {EPOCH_METRICS: metrics}

    def _seed_generators(self) -> None:
        """Seeds the generators that RLlib's `seed` does not reach.

        They start anew in each epoch, and so need no place in a checkpoint.
        """
        for buffer in self._buffers.values():
            buffer.rng = stream(self._seed, f"replay in epoch {self._epochs}")
        action_space = self._algorithm.env_runner.env.action_space
        action_space.seed(seed_for(self._seed, f"random actions in epoch {self._epochs}"))

    def _run_iteration(self) -> list[StepRecord]:
        """Has RLlib train once, and returns the steps that it took, in their order."""
        self._algorithm.train()
        steps = []
        for env in self._envs:
            steps += env.records
            env.records.clear()
        if not steps:
            raise RuntimeError(f"{type(self._algorithm).__name__}.train() took no step")
        return sorted(steps, key=lambda step: step.order)

    def _epoch_metrics(self, steps: list[StepRecord]) -> dict[str, float]:
        episodes = pd.DataFrame([step.episode_metrics for step in steps if step.episode_metrics])
        gate_counts = pd.DataFrame([step.gate_counts for step in steps])
        actions = np.array([step.action for step in steps])
        applied = np.array([step.applied for step in steps])
        return {
            "env_steps": self._epochs * len(steps),
            "unsafe_episodes": self._unsafe_episodes,
            "episodes": len(episodes),
            **episodes.mean(),
            **action_metrics(actions, applied),
            **gate_counts.mean(),
        }

    def _update_overrides(self, steps: list[StepRecord]) -> dict[str, float]:
        """Lets each override learn from all of the epoch's steps. Returns their mean metrics."""
        states = np.array([step.state for step in steps])
        actions = np.array([step.action for step in steps])
        metrics = [
            override.learn(override.model_states(states), override.system.to_controls(actions))
            for override in self._overrides
        ]
        return dict(pd.DataFrame(metrics).mean())

    def get_state(self) -> dict[str, Any]:
        """Returns what a checkpoint holds."""
        rllib_state = {
            "algorithm": self._algorithm.get_state(),
            "buffers": {name: buffer.get_state() for name, buffer in self._buffers.items()},
            "variables": get_variables(self._learner),
            "waiting": [tuple(step) for step in self._waiting],
        }
        return {
            # A checkpoint takes only plain data, and RLlib's state holds objects of its own.
            "pickled": np.frombuffer(cloudpickle.dumps(rllib_state), np.uint8),
            "overrides": [override.get_state() for override in self._overrides],
            "training_iteration": self._epochs,
            "unsafe_episodes": self._unsafe_episodes,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Goes on from what `get_state` returned, with new episodes."""
        rllib_state = upgraded_native_algorithm(pickle.loads(state["pickled"].tobytes()))
        self._algorithm.set_state(rllib_state["algorithm"])
        # RLlib has just reset the runner's count of steps, from which DQN takes its ε.
        self._algorithm.env_runner.set_state(rllib_state["algorithm"][COMPONENT_ENV_RUNNER])
        set_variables(self._learner, rllib_state["variables"])
        for name, saved in rllib_state["buffers"].items():
            self._buffers[name].set_state(saved)

        self._waiting = [StepRecord(*step) for step in rllib_state["waiting"]]
        self._epochs = state["training_iteration"]
        self._unsafe_episodes = state["unsafe_episodes"]
        for override, saved in zip(self._overrides, state["overrides"], strict=True):
            override.set_state(saved)
        for index, env in enumerate(self._envs):
            env.reseed(f"{index} after {self._epochs} epochs")

    def stop(self) -> None:
        self._algorithm.stop()
