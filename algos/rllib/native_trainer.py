"""One of RLlib's own algorithms as a trial: in epochs of a fixed length, with our metrics."""

import dataclasses
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from ray import cloudpickle
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

from ...common.inputs import InputError, unknown
from ...compiler.kernels.timer import compiling_seconds, now
from ...envs.adapters.spaces import Spaces
from ..seeding import globals_for
from ..settings import RLlibSettings
from .algorithm import EPOCH_METRICS
from .rollout import action_metrics
from .native_env import NotedStep, NativeEnv

_OURS = {
    "env": "name it under envs",
    "env_config": "put those keys into the entry under envs",
    "seed": "list it under seeds",
    "model": "that is RLlib's old API, so write model_config",
}
_ONE_PROCESS = {
    **dict.fromkeys(("num_env_runners", "num_learners", "evaluation_num_env_runners"), 0),
    **dict.fromkeys(("num_gpus_per_learner", "num_gpus_per_env_runner"), 0),
    **dict.fromkeys(("enable_rl_module_and_learner", "enable_env_runner_and_connector_v2"), True),
    "gym_env_vectorize_mode": "sync",
}
"""A trial has one core, and its steps are counted where they are taken."""


def rllib_config(algorithm: Any, values: Mapping[str, Any]) -> Any:
    """The algorithm's default config with these values. RLlib itself would take any key."""
    config = algorithm.get_default_config()
    # A subclass inherits a config that names its parent.
    config.algo_class = algorithm
    known = {"model_config", *(key.lstrip("_") for key in (*config.to_dict(), *vars(config)))}
    known &= {"lambda", *dir(config)}
    for key, value in values.items():
        if key in _OURS:
            raise InputError(f"config: {key} cannot be set here: {_OURS[key]}")
        if key not in known:
            raise unknown(f"key of {algorithm.__name__}'s config", key, known)
        if value != _ONE_PROCESS.get(key, value):
            raise InputError(f"config: {key} must be {_ONE_PROCESS[key]}: a trial has one core")
    values = dict(values)
    # By default an iteration lasts a second or more, which no seed could repeat.
    usual = _ONE_PROCESS | {"min_time_s_per_iteration": 0, "log_sys_usage": False}
    if model := values.pop("model_config", None):
        _require_model_keys(config, model)
        # RLlib fills in its defaults, all but this one, which a recurrent network needs.
        config.rl_module(model_config={"max_seq_len": DefaultModelConfig.max_seq_len} | model)
    try:
        config.update_from_dict(usual | values)
        config.environment(NativeEnv).copy().validate()
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(f"config: {' '.join(str(error).split())[:300]}") from None
    return config


def _require_model_keys(config: AlgorithmConfig, model: object) -> None:
    if not isinstance(model, dict):
        raise InputError("config: model_config must be a mapping")
    # A module of the user's own may read any key.
    if config.get_default_rl_module_spec().module_class.__module__.startswith("ray."):
        known = {*config.model_config, *(f.name for f in dataclasses.fields(DefaultModelConfig))}
        for key in model.keys() - known:
            raise unknown("key of model_config", key, known)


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
        self._compiled_before = compiling_seconds()
        with globals_for(self._seed, "the start"):
            self._algorithm = config.build_algo()
        self._envs = [env.unwrapped for env in self._algorithm.env_runner.env.unwrapped.envs]
        self._epochs = self._unsafe_episodes = 0
        self._waiting: list[NotedStep] = []
        """Steps that RLlib has taken beyond the end of the last epoch."""
        steps_of_each = self.settings.epochs * self.settings.steps_per_epoch // len(self._envs)
        for index, env in enumerate(self._envs):
            env.restart_from(f"{index} at the start")
            if env.override:
                env.override.penalty.planned_steps = steps_of_each

    @property
    def task_spaces(self) -> Spaces:
        return self._envs[0].batch.spaces

    def train(self) -> dict[str, Any]:
        started = now()
        count = self.settings.steps_per_epoch
        with globals_for(self._seed, f"epoch {self._epochs}"):
            while len(self._waiting) < count:
                self._algorithm.train()
                taken = [step for env in self._envs for step in env.noted]
                if not taken:
                    raise RuntimeError(f"{type(self._algorithm).__name__}.train() took no step")
                self._waiting += sorted(taken, key=lambda step: step.order)
                for env in self._envs:
                    env.noted.clear()
        steps = self._waiting[:count]
        del self._waiting[:count]
        self._epochs += 1
        metrics = self._metrics_of(steps) | self._update_overrides(steps)
        metrics["time_epoch"] = now() - started
        metrics["timed_compile"] = compiling_seconds() - self._compiled_before
        self._compiled_before = compiling_seconds()
        return {EPOCH_METRICS: metrics}

    def _metrics_of(self, steps: list[NotedStep]) -> dict[str, float]:
        self._unsafe_episodes += sum(step.makes_unsafe for step in steps)
        episodes = pd.DataFrame([step.episode for step in steps if step.episode])
        actions = np.array([step.action for step in steps])
        return {
            "env_steps": self._epochs * len(steps),
            "unsafe_episodes": self._unsafe_episodes,
            "episodes": len(episodes),
            **episodes.mean(),
            **action_metrics(actions, np.array([step.applied for step in steps])),
            **pd.DataFrame([step.gate for step in steps]).mean(),
        }

    def _update_overrides(self, steps: list[NotedStep]) -> dict[str, float]:
        states = np.array([step.state for step in steps])
        actions = np.array([step.action for step in steps])
        learned = [
            override.learn(override.known(states), override.system.to_controls(actions))
            for override in (env.override for env in self._envs if env.override)
        ]
        return dict(pd.DataFrame(learned).mean())

    def get_state(self) -> dict[str, Any]:
        """RLlib's own state is pickled, since its layout is RLlib's."""
        buffer = getattr(self._algorithm, "local_replay_buffer", None)
        of_rllib = {
            "algorithm": self._algorithm.get_state(),
            "replay": None if buffer is None else buffer.get_state(),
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
        of_rllib = pickle.loads(state["pickled"].tobytes())
        self._algorithm.set_state(of_rllib["algorithm"])
        if of_rllib["replay"] is not None:
            self._algorithm.local_replay_buffer.set_state(of_rllib["replay"])
        self._waiting = [NotedStep(*step) for step in of_rllib["waiting"]]
        self._epochs = state["training_iteration"]
        self._unsafe_episodes = state["unsafe_episodes"]
        for index, env in enumerate(self._envs):
            env.restart_from(f"{index} after {self._epochs} epochs")
            if env.override:
                env.override.set_state(state["overrides"][index])

    def stop(self) -> None:
        self._algorithm.stop()
