"""One of RLlib's own algorithms as a trial: in epochs of a fixed length, with our metrics."""

import dataclasses
import pickle
from typing import Any

import numpy as np
import pandas as pd
from ray import cloudpickle
from ray.rllib.core import COMPONENT_ENV_RUNNER
from ray.rllib.utils.replay_buffers.episode_replay_buffer import EpisodeReplayBuffer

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
    """Stands where a trial of our own learners has their RLlib config."""

    algorithm: Any
    settings: RLlibSettings
    env_config: dict[str, Any]

    def build_algo(self) -> "NativeTrainer":
        return NativeTrainer(self)


class NativeTrainer:
    """Has the methods of our algorithms that a trial uses."""

    override = None
    """Each environment has its own, which is not played with and without at the end."""

    def __init__(self, given: NativeConfig) -> None:
        self.settings = given.settings
        self._seed = given.env_config["seed"]
        config = rllib_config(given.algorithm, given.settings.config)
        config.environment(env_config=given.env_config).debugging(seed=self._seed)
        config.learners(learner_class=without_thread(config.learner_class))
        self._compiled_before = compiling_seconds()
        with globals_for(self._seed, "the start"):
            self._algorithm = config.build_algo()
        (answer,) = self._algorithm.learner_group.foreach_learner(lambda learner: learner)
        self._learner = answer.get()
        # DreamerV3 has its buffer under a name of its own.
        self._buffers = {
            name: value
            for name, value in vars(self._algorithm).items()
            if isinstance(value, EpisodeReplayBuffer)
        }
        self._envs = [env.unwrapped for env in self._algorithm.env_runner.env.unwrapped.envs]
        self._epochs = self._unsafe_episodes = 0
        self._waiting: list[StepRecord] = []
        """Steps that RLlib has taken beyond the end of the last epoch."""
        steps_of_each = self.settings.epochs * self.settings.steps_per_epoch // len(self._envs)
        for index, env in enumerate(self._envs):
            env.reseed(f"{index} at the start")
            if env.override:
                env.override.penalty.planned_steps = steps_of_each

    @property
    def task_spaces(self) -> Spaces:
        return self._envs[0].batch.spaces

    def train(self) -> dict[str, Any]:
        started = now()
        count = self.settings.steps_per_epoch
        self._seed_generators()
        with globals_for(self._seed, f"epoch {self._epochs}"):
            while len(self._waiting) < count:
                self._algorithm.train()
                taken = [step for env in self._envs for step in env.records]
                if not taken:
                    raise RuntimeError(f"{type(self._algorithm).__name__}.train() took no step")
                self._waiting += sorted(taken, key=lambda step: step.order)
                for env in self._envs:
                    env.records.clear()
        steps = self._waiting[:count]
        del self._waiting[:count]
        self._epochs += 1
        metrics = self._metrics_of(steps) | self._update_overrides(steps)
        metrics["time_epoch"] = now() - started
        metrics["timed_compile"] = compiling_seconds() - self._compiled_before
        self._compiled_before = compiling_seconds()
        return {EPOCH_METRICS: metrics}

    def _seed_generators(self) -> None:
        """Seeds the generators that RLlib's `seed` does not reach.

        They start anew in each epoch, and so need no place in a checkpoint.
        """
        for buffer in self._buffers.values():
            buffer.rng = stream(self._seed, f"replay in epoch {self._epochs}")
        action_space = self._algorithm.env_runner.env.action_space
        action_space.seed(seed_for(self._seed, f"random actions in epoch {self._epochs}"))

    def _metrics_of(self, steps: list[StepRecord]) -> dict[str, float]:
        self._unsafe_episodes += sum(step.is_first_violation for step in steps)
        episodes = pd.DataFrame([step.episode_metrics for step in steps if step.episode_metrics])
        actions = np.array([step.action for step in steps])
        return {
            "env_steps": self._epochs * len(steps),
            "unsafe_episodes": self._unsafe_episodes,
            "episodes": len(episodes),
            **episodes.mean(),
            **action_metrics(actions, np.array([step.applied for step in steps])),
            **pd.DataFrame([step.gate_counts for step in steps]).mean(),
        }

    def _update_overrides(self, steps: list[StepRecord]) -> dict[str, float]:
        states = np.array([step.state for step in steps])
        actions = np.array([step.action for step in steps])
        learned = [
            override.learn(override.known(states), override.system.to_controls(actions))
            for override in (env.override for env in self._envs if env.override)
        ]
        return dict(pd.DataFrame(learned).mean())

    def get_state(self) -> dict[str, Any]:
        """RLlib's own state is pickled, since its layout is RLlib's."""
        of_rllib = {
            "algorithm": self._algorithm.get_state(),
            "buffers": {name: buffer.get_state() for name, buffer in self._buffers.items()},
            "variables": get_variables(self._learner),
            "waiting": [tuple(step) for step in self._waiting],
        }
        return {
            "pickled": np.frombuffer(cloudpickle.dumps(of_rllib), np.uint8),
            "overrides": [env.override.get_state() for env in self._envs if env.override],
            "training_iteration": self._epochs,
            "unsafe_episodes": self._unsafe_episodes,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Goes on with new episodes."""
        of_rllib = _upgraded(pickle.loads(state["pickled"].tobytes()))
        self._algorithm.set_state(of_rllib["algorithm"])
        # RLlib has just reset the runner's count of steps, from which DQN takes its ε.
        self._algorithm.env_runner.set_state(of_rllib["algorithm"][COMPONENT_ENV_RUNNER])
        set_variables(self._learner, of_rllib["variables"])
        for name, saved in of_rllib["buffers"].items():
            self._buffers[name].set_state(saved)
        self._waiting = [StepRecord(*step) for step in of_rllib["waiting"]]
        self._epochs = state["training_iteration"]
        self._unsafe_episodes = state["unsafe_episodes"]
        for index, env in enumerate(self._envs):
            env.reseed(f"{index} after {self._epochs} epochs")
            if env.override:
                env.override.set_state(state["overrides"][index])

    def stop(self) -> None:
        self._algorithm.stop()


def _upgraded(of_rllib: dict[str, Any]) -> dict[str, Any]:
    """Up to format 4, a checkpoint held one replay buffer, and none of the learner's variables."""
    if "buffers" in of_rllib:
        return of_rllib
    buffers = {"local_replay_buffer": of_rllib["replay"]} if of_rllib["replay"] else {}
    return of_rllib | {"buffers": buffers, "variables": {}}
