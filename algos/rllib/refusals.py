"""Which of RLlib's settings our algorithms honour. Any other is refused once it is changed."""

from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.utils import force_list

from ...common.inputs import Checked, InputError
from .aliases import ALIASES

_HOOKS_CALLED = (
    "on_algorithm_init",
    "on_checkpoint_loaded",
    "on_train_result",
    "on_evaluate_start",
    "on_evaluate_end",
)
"""The other hooks of a callback are about episode objects or remote workers, and we have none."""

_HONOURED = {
    # The algorithm and its task.
    *("algo_class", "_learner_class", "given", "override", "seed"),
    *("env", "env_config", "_module_to_env_connector"),
    # The config turns these into our settings, and refuses them where there is none.
    *ALIASES,
    # Callbacks.
    *("callbacks_class", *(f"callbacks_{hook}" for hook in _HOOKS_CALLED)),
    # Evaluation.
    *("evaluation_interval", "evaluation_duration", "evaluation_duration_unit"),
    "evaluation_config",
    # Reporting.
    *("metrics_num_episodes_for_smoothing", "min_time_s_per_iteration"),
    *("min_sample_timesteps_per_iteration", "min_train_timesteps_per_iteration"),
    *("log_level", "log_sys_usage", "_validate_config"),
    # What Tune reserves for a trial.
    *("num_cpus_for_main_process", "custom_resources_for_main_process", "placement_strategy"),
    # What RLlib writes into a config by itself.
    *("_is_frozen", "_is_atari", "_per_module_overrides", "_prior_exploration_config"),
    *("class", "policies", "simple_optimizer", "stats_cls_lookup", "worker_index"),
}
_HONOURED_IN_EVALUATION = {"env", "env_config", "explore", "override"}
"""What `evaluation_config` may change."""

_RELATED = {
    "lr": ("max_kl", "critic_learning_rate"),
    "clip_param": ("max_kl",),
    "grad_clip": ("max_kl", "clip_range", "stop_kl"),
    "num_epochs": ("critic_steps", "passes"),
    "minibatch_size": ("critic_batch", "minibatch"),
    "model": ("hidden_size", "hidden_layers"),
    "model_config": ("hidden_size", "hidden_layers"),
    "num_envs_per_env_runner": ("num_envs",),
    "observation_filter": ("normalise_observations",),
    "env_to_module_connector": ("normalise_observations",),
    "train_batch_size": ("steps_per_epoch",),
    "train_batch_size_per_learner": ("steps_per_epoch",),
    "rollout_fragment_length": ("steps_per_epoch",),
}
"""For each of these settings of RLlib, ours that come nearest. No learner has them all."""


def advice_for(key: str, model: type[Checked]) -> str | None:
    """Returns what to do in place of setting one of RLlib's keys, or None if we cannot say.

    Args:
        key: RLlib's name.
        model: The learner's settings.
    """
    if key in ("num_env_runners", "num_learners", "evaluation_num_env_runners"):
        return "it must be 0: run more trials instead"
    if key in ("normalize_actions", "clip_actions"):
        return "actions are always clipped and scaled"
    names = [name for name in _RELATED.get(key, ()) if name in model.model_fields]
    return f"set {' or '.join(names)}" if names else None


def refuse_ignored(config: AlgorithmConfig, default: AlgorithmConfig) -> None:
    """Raises an error that names each of RLlib's settings that was changed to no effect.

    Args:
        config: The user's config.
        default: A new config for the same algorithm.
    """
    ignored = [*_ignored_keys(config, default), *_ignored_in_evaluation(config)]
    ignored += _ignored_hooks(config)
    if not ignored:
        return
    descriptions = []
    for name in dict.fromkeys(ignored):
        advice = advice_for(name, config.algo_class.settings_model)
        descriptions.append(f"{name} ({advice})" if advice else name)
    raise InputError(f"{config.algo_class.__name__} would ignore {', '.join(descriptions)}")


def _ignored_keys(config: AlgorithmConfig, default: AlgorithmConfig) -> list[str]:
    # A checkpoint from another version of RLlib can hold settings that this one does not have.
    defaults = vars(default) | {"rl_module_spec": None}
    ignored = [
        key.lstrip("_")
        for key, value in vars(config).items()
        if key in defaults and key not in _HONOURED and not _is_same(value, defaults[key])
    ]
    if config.is_multi_agent:
        ignored.append("policies")
    return ignored


def _ignored_in_evaluation(config: AlgorithmConfig) -> list[str]:
    if config.evaluation_config is None:
        return []
    if not isinstance(config.evaluation_config, dict):
        return ["evaluation_config, unless it is a dict,"]
    keys = config.evaluation_config.keys() - _HONOURED_IN_EVALUATION
    return [f"evaluation_config[{key!r}]" for key in sorted(keys)]


def _ignored_hooks(config: AlgorithmConfig) -> list[str]:
    """Returns the hooks that a user's callback class has replaced, and that are never called."""
    ignored = []
    for callback_class in force_list(config.callbacks_class):
        for hook, default in vars(RLlibCallback).items():
            is_never_called = hook.startswith("on_") and hook not in _HOOKS_CALLED
            if is_never_called and getattr(callback_class, hook, default) != default:
                ignored.append(f"the callback {hook}")
    return ignored


def _is_same(value: Any, default: Any) -> bool:
    # An array compares entry by entry, and counts as changed.
    return value is default or (value == default) is True
