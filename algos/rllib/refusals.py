"""Which of RLlib's settings our algorithms honour. Any other is refused once it is changed."""

from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.utils import force_list

from ...common.inputs import Checked, InputError

_CALLBACKS = (
    *("on_algorithm_init", "on_checkpoint_loaded", "on_train_result"),
    *("on_evaluate_start", "on_evaluate_end"),
)
_HONOURED = {
    *("algo_class", "given", "override", "env", "env_config", "seed", "_module_to_env_connector"),
    *("callbacks_class", *(f"callbacks_{name}" for name in _CALLBACKS)),
    *("evaluation_interval", "evaluation_duration", "evaluation_duration_unit"),
    *("evaluation_config", "metrics_num_episodes_for_smoothing", "min_time_s_per_iteration"),
    *("min_sample_timesteps_per_iteration", "min_train_timesteps_per_iteration"),
    *("num_cpus_for_main_process", "custom_resources_for_main_process", "placement_strategy"),
    *("log_level", "log_sys_usage", "_learner_class", "_validate_config"),
    # RLlib's own notes.
    *("_is_frozen", "_is_atari", "_per_module_overrides", "_prior_exploration_config"),
    *("class", "policies", "simple_optimizer", "stats_cls_lookup", "worker_index"),
}
_IN_EVALUATION = {"env", "env_config", "explore", "override"}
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
    """What to do in place of setting this key of RLlib's, for a learner with these settings."""
    if key in ("num_env_runners", "num_learners", "evaluation_num_env_runners"):
        return "it must be 0: run more trials instead"
    if key in ("normalize_actions", "clip_actions"):
        return "actions are always clipped and scaled"
    names = [name for name in _RELATED.get(key, ()) if name in model.model_fields]
    return f"set {' or '.join(names)}" if names else None


def refuse_ignored(config: AlgorithmConfig, default: AlgorithmConfig) -> None:
    # A checkpoint from another version of RLlib can hold settings that this one does not have.
    known = {*vars(default), "rl_module_spec"}
    changed = [
        key.lstrip("_")
        for key, value in vars(config).items()
        if key in known - _HONOURED and not _same(value, vars(default).get(key))
    ]
    changed += ["policies"] * config.is_multi_agent
    if isinstance(config.evaluation_config, dict | None):
        others = (config.evaluation_config or {}).keys() - _IN_EVALUATION
        changed += [f"evaluation_config[{key!r}]" for key in sorted(others)]
    else:
        changed.append("evaluation_config, unless it is a dict,")
    for kind in force_list(config.callbacks_class):
        hooks = (n for n in vars(RLlibCallback) if n.startswith("on_") and n not in _CALLBACKS)
        stock = vars(RLlibCallback)
        changed += [f"the callback {n}" for n in hooks if getattr(kind, n, stock[n]) != stock[n]]
    if changed:
        advice = {key: advice_for(key, config.algo_class.settings_model) for key in changed}
        named = (f"{key} ({text})" if text else key for key, text in advice.items())
        raise InputError(f"{config.algo_class.__name__} would ignore {', '.join(named)}")


def _same(value: Any, default: Any) -> bool:
    return value is default or (isinstance(equal := value == default, bool) and equal)
