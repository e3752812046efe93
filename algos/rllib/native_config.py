"""Builds RLlib's config for a trial of one of its own algorithms, and checks it before training."""

import copy
from collections.abc import Mapping
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.algorithms.dqn import DQN
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

from ...common.inputs import InputError
from .native_env import NativeEnv
from .native_keys import FIXED, GROUPS, refused_keys

_LONGEST_MESSAGE = 300


def rllib_config(algorithm: Any, values: Mapping[str, Any]) -> AlgorithmConfig:
    """Returns the algorithm's default config with these values, set up for one process.

    It refuses no key, so that a stored trial goes on with the values that it began with.

    Args:
        algorithm: One of RLlib's algorithms, or a subclass of one.
        values: An experiment's `config`.
    """
    config = _default_config(algorithm)
    # RLlib writes into the mappings that it is given.
    values = copy.deepcopy(dict(values))
    model = values.pop("model_config", None)
    if model:
        # RLlib fills in its defaults, all but this one, which a recurrent network needs.
        config.rl_module(model_config={"max_seq_len": DefaultModelConfig.max_seq_len} | model)
    fixed = {key: value for key, (value, _) in FIXED.items()}
    try:
        config.update_from_dict(fixed | values)
        config.environment(NativeEnv)
        config.copy().validate()
    except (ValueError, TypeError, AssertionError) as error:
        message = " ".join(str(error).split())
        raise InputError(f"config: {message[:_LONGEST_MESSAGE]}") from None
    return config


def require_trainable(algorithm: Any, settings: Any) -> None:
    """Raises if a key of the config would be ignored, or if the trial would end untrained.

    Args:
        algorithm: One of RLlib's algorithms, or a subclass of one.
        settings: The trial's `RLlibSettings`.
    """
    refused = refused_keys(_default_config(algorithm), settings.config)
    if refused:
        raise InputError(f"config: {'; '.join(refused.values())}")

    config = rllib_config(algorithm, settings.config)
    trial_steps = settings.epochs * settings.steps_per_epoch
    # Some step must follow the first update, or no epoch would show it. A trial of one epoch shows
    # the untrained policy with any learner, so there the update may come last.
    latest_update = max(trial_steps - 1, settings.steps_per_epoch)
    for key, steps in _steps_before_first_update(config).items():
        if steps > latest_update:
            raise InputError(
                f"config: {algorithm.__name__} takes {steps:,} steps before its first update, and "
                f"the trial has only {trial_steps:,}: lower {key}, or train for longer"
            )


def without_refused_keys(algorithm: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a stored trial's `config` as an experiment file must give it today.

    Args:
        algorithm: One of RLlib's algorithms, or a subclass of one.
        values: The `config` that the trial began with.
    """
    refused = refused_keys(_default_config(algorithm), values)
    kept = {key: value for key, value in values.items() if key not in refused}
    for group in GROUPS:
        if kept.get(group):
            inner = kept[group]
            kept[group] = {key: inner[key] for key in inner if f"{group}.{key}" not in refused}
            if not kept[group]:
                del kept[group]
    return kept


def _default_config(algorithm: Any) -> AlgorithmConfig:
    config = algorithm.get_default_config()
    # A subclass inherits a config that names its parent.
    config.algo_class = algorithm
    return config


def _steps_before_first_update(config: Any) -> dict[str, int]:
    """Returns the numbers of steps that the first update waits for, by the key that sets each."""
    if "batch_length_T" in config:
        # DreamerV3 first fills its buffer with one batch of sequences.
        waits = {"batch_size_B or batch_length_T": config.batch_size_B * config.batch_length_T}
    elif issubclass(config.algo_class, DQN):
        # DQN, SAC and TQC draw their batches with replacement, from a buffer of any size.
        warm_up = "num_steps_sampled_before_learning_starts"
        waits = {warm_up: config[warm_up]}
    else:
        waits = {"train_batch_size_per_learner": config.total_train_batch_size}
    fragments = config.get_rollout_fragment_length() * config.num_envs_per_env_runner
    return waits | {"rollout_fragment_length": fragments}
