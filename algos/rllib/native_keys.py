"""Which keys of an experiment's `config` act on a trial of one of RLlib's own algorithms.

An RLlib config has about 200 keys, and takes any of them in silence. Most are read only by the old
API stack, by offline learning, by evaluation or by remote workers, and a trial has none of these.
The lists below hold the keys that Ray 2.61 reads on a trial's path. Any other key is refused, so
one that a later Ray adds must be entered here.

A key inside `model_config` or `replay_buffer_config` is written with a dot.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

from ...common.inputs import InputError, unknown

GROUPS = "model_config", "replay_buffer_config"
"""The keys whose values are mappings of further keys."""


def _keys(names: str, prefix: str = "") -> set[str]:
    return {prefix + name for name in names.split()}


_INITIALIZERS = (
    "kernel_initializer kernel_initializer_kwargs bias_initializer bias_initializer_kwargs"
)
_LAYERS = f"hiddens activation {_INITIALIZERS}"
_LSTM = {"model_config.max_seq_len"} | _keys(f"cell_size {_INITIALIZERS}", "model_config.lstm_")
_HEAD_LAYERS = _keys(f"activation use_layernorm {_INITIALIZERS}", "model_config.head_fcnet_")

_EVERY_ALGORITHM = _keys("""
    gamma num_envs_per_env_runner rollout_fragment_length batch_mode explore count_steps_by
    normalize_actions clip_actions episode_lookback_horizon episodes_to_numpy callbacks
    callbacks_class log_level min_sample_timesteps_per_iteration min_train_timesteps_per_iteration
    torch_skip_nan_gradients torch_compile_learner torch_compile_learner_what_to_compile
    torch_compile_learner_dynamo_backend torch_compile_learner_dynamo_mode
""")
_MODEL_FREE = (
    _keys("train_batch_size train_batch_size_per_learner grad_clip grad_clip_by")
    | _keys(f"{_LAYERS} use_layernorm", "model_config.fcnet_")
    | _keys("use_lstm head_fcnet_hiddens head_fcnet_activation", "model_config.")
    | _LSTM
)
_MINIBATCHES = _keys("lr num_epochs minibatch_size shuffle_batch_per_epoch")
_ACTOR_CRITIC = (
    _MODEL_FREE
    | _MINIBATCHES
    | _keys("vf_loss_coeff entropy_coeff")
    | _keys("vf_share_layers free_log_std log_std_clip_param", "model_config.")
    | {"model_config.head_fcnet_use_layernorm"}
)
_CLIPPED = _keys("clip_param use_kl_loss kl_coeff kl_target")
_TARGET_NETWORKS = _keys("tau target_network_update_freq")
_VTRACE = _keys("vtrace_clip_rho_threshold vtrace_clip_pg_rho_threshold broadcast_interval")
_REPLAY = (
    _MODEL_FREE
    | _TARGET_NETWORKS
    | _keys("n_step training_intensity num_steps_sampled_before_learning_starts")
    | _keys("type capacity alpha beta", "replay_buffer_config.")
)
_SOFT = (
    _REPLAY
    | _keys("actor_lr critic_lr alpha_lr initial_alpha target_entropy")
    | _keys(_LAYERS, "model_config.fusionnet_")
)

_BY_CONFIG_CLASS = {
    "AlgorithmConfig": _MODEL_FREE | _MINIBATCHES,
    "PPOConfig": _ACTOR_CRITIC | _CLIPPED | _keys("lambda lambda_ use_critic vf_clip_param"),
    "IMPALAConfig": _ACTOR_CRITIC | _VTRACE,
    "APPOConfig": (
        _ACTOR_CRITIC
        | _VTRACE
        | _CLIPPED
        | _TARGET_NETWORKS
        | {"use_circular_buffer"}
        | _keys("num_batches iterations_per_batch", "circular_buffer_")
    ),
    "DQNConfig": (
        _REPLAY
        | _keys("lr epsilon dueling double_q num_atoms v_min v_max td_error_loss_fn burn_in_len")
        | _keys(_INITIALIZERS, "model_config.head_fcnet_")
    ),
    "SACConfig": _SOFT | {"twin_q"},
    "TQCConfig": _SOFT | _keys("n_critics n_quantiles top_quantiles_to_drop_per_net"),
    "DreamerV3Config": _keys("""
        model_size training_ratio batch_size_B batch_length_T horizon_H gae_lambda entropy_scale
        return_normalization_decay train_actor symlog_obs world_model_lr actor_lr critic_lr
        world_model_grad_clip_by_global_norm actor_grad_clip_by_global_norm
        critic_grad_clip_by_global_norm replay_buffer_config.capacity
    """),
}
"""What each algorithm reads beside `_EVERY_ALGORITHM`. The others of RLlib learn offline."""

_SWITCHES = {
    "use_kl_loss": _keys("kl_coeff kl_target"),
    "use_critic": _keys("vf_loss_coeff vf_clip_param"),
    "grad_clip": {"grad_clip_by"},
    "explore": {"epsilon"},
    "torch_compile_learner": _keys(
        "what_to_compile dynamo_backend dynamo_mode", "torch_compile_learner_"
    ),
    "model_config.use_lstm": _LSTM | {"burn_in_len"},
    "model_config.head_fcnet_hiddens": _HEAD_LAYERS,
}
"""For each of these keys, those that are read only while it is true, or not empty."""

_ONE_CORE = "a trial has one core"
_NEW_STACK = "a trial runs on RLlib's new API stack"
FIXED: dict[str, tuple[Any, str]] = {
    "num_env_runners": (0, _ONE_CORE),
    "num_learners": (0, _ONE_CORE),
    "evaluation_num_env_runners": (0, _ONE_CORE),
    "num_aggregator_actors_per_learner": (0, _ONE_CORE),
    "num_gpus": (0, _ONE_CORE),
    "num_gpus_per_learner": (0, _ONE_CORE),
    "num_gpus_per_env_runner": (0, _ONE_CORE),
    "gym_env_vectorize_mode": ("sync", _ONE_CORE),
    "enable_rl_module_and_learner": (True, _NEW_STACK),
    "enable_env_runner_and_connector_v2": (True, _NEW_STACK),
    "framework": ("torch", _NEW_STACK),
    "min_time_s_per_iteration": (0, "no seed repeats an iteration that ends by the clock"),
    "restart_failed_sub_environments": (False, "a trial that fails goes on from its checkpoint"),
    "log_sys_usage": (False, "a trial does not keep RLlib's own results"),
}
"""The keys that have one value in every trial, with that value and the reason."""

_ADVICE = {
    "env": "name it under envs",
    "env_config": "put those keys into the entry under envs",
    "seed": "list it under seeds",
    "model": "that is RLlib's old API, so write model_config",
    "hiddens": "that is RLlib's old API, so write model_config",
    "q_model_config": "that is RLlib's old API, so write model_config",
    "policy_model_config": "that is RLlib's old API, so write model_config",
    "optimization": "that is RLlib's old API, so write actor_lr, critic_lr and alpha_lr",
    "lr_schedule": "that is RLlib's old API, so give the schedule as lr",
    "entropy_coeff_schedule": "that is RLlib's old API, so give the schedule as entropy_coeff",
    "observation_filter": (
        "that is RLlib's old API, so add its MeanStdFilter connector in a subclass's "
        "get_default_config"
    ),
    "evaluation_interval": "a trial records only the episodes of its training",
}


def refused_keys(default: AlgorithmConfig, values: Mapping[str, Any]) -> dict[str, str]:
    """Finds the keys that would not do what they say.

    Args:
        default: The algorithm's default config.
        values: An experiment's `config`.

    Returns:
        A message for each such key. A key that RLlib does not have at all raises an InputError.
    """
    name = default.algo_class.__name__
    given = _flattened(values)
    defaults = _default_values(default)
    honoured = _honoured_keys(default)
    switched_off = _switched_off(defaults | given)
    if _has_own_module(default):
        # The user's module may read any key, whatever the others say.
        given = {key: given[key] for key in given if not key.startswith("model_config.")}

    refused = {}
    for key, value in given.items():
        if key in FIXED:
            required, reason = FIXED[key]
            if value != required:
                refused[key] = f"{key} must be {required}: {reason}"
        elif key in honoured:
            if key in switched_off:
                refused[key] = f"{name} would ignore {key} {switched_off[key]}"
        elif key in defaults or key.startswith("replay_buffer_config."):
            advice = _ADVICE.get(key, "RLlib does not read it in a trial")
            refused[key] = f"{name} would ignore {key}: {advice}"
        else:
            raise unknown(f"key of {name}'s config", key, honoured)
    return refused


def _flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the values, with a dotted key for each one in a group."""
    flat = {}
    for key, value in values.items():
        if key not in GROUPS:
            flat[key] = value
        elif isinstance(value, dict):
            flat |= {f"{key}.{inner_key}": inner for inner_key, inner in value.items()}
        elif value is not None:
            raise InputError(f"config: {key} must be a mapping")
    return flat


def _default_values(default: AlgorithmConfig) -> dict[str, Any]:
    """Returns every key that the config has, with its default."""
    # A key with a leading underscore is set through a property without one.
    values = {key.lstrip("_"): value for key, value in (vars(default) | default.to_dict()).items()}
    values["model_config"] = dataclasses.asdict(DefaultModelConfig()) | default.model_config
    return _flattened(values)


def _honoured_keys(default: AlgorithmConfig) -> set[str]:
    """Returns the keys that RLlib reads for this algorithm, or that the user's own code may."""
    rllib_class = next(parent for parent in type(default).__mro__ if _is_from_ray(parent))
    if rllib_class.__name__ not in _BY_CONFIG_CLASS:
        raise InputError(
            f"{default.algo_class.__name__} cannot be a trial, which needs an algorithm that "
            "learns from its own steps: PPO, APPO, IMPALA, DQN, SAC, TQC or DreamerV3"
        )
    honoured = _EVERY_ALGORITHM | _BY_CONFIG_CLASS[rllib_class.__name__]

    # The keys that a user's subclass of the config has added.
    honoured |= vars(default).keys() - vars(rllib_class()).keys()
    if not _is_from_ray(default.learner_class):
        honoured.add("learner_config_dict")
    return honoured


def _has_own_module(default: AlgorithmConfig) -> bool:
    """Returns whether the user's code builds the networks, in a module or in its catalog."""
    spec = default.rl_module_spec
    classes = [kind for kind in (spec.module_class, spec.catalog_class) if kind]
    return not all(_is_from_ray(kind) for kind in classes)


def _is_from_ray(kind: type) -> bool:
    return kind.__module__.startswith("ray.")


def _switched_off(values: Mapping[str, Any]) -> dict[str, str]:
    """Returns the keys that have no effect beside these values, each with the cause."""
    causes: dict[str, str] = {}
    for switch, keys in _SWITCHES.items():
        if switch in values and not values[switch]:
            causes |= dict.fromkeys(keys, f"without {switch}")
    if values["train_batch_size_per_learner"] is not None:
        causes["train_batch_size"] = "since train_batch_size_per_learner has a value"
    if values["num_epochs"] == 1:
        causes["shuffle_batch_per_epoch"] = "while num_epochs is 1"
    # IMPALA and APPO also cut their batches into fragments for V-trace.
    if values["batch_mode"] == "complete_episodes" and "vtrace" not in values:
        causes["rollout_fragment_length"] = "while batch_mode is complete_episodes"
    if values.get("num_atoms") == 1:
        causes |= dict.fromkeys(("v_min", "v_max"), "while num_atoms is 1")
    else:
        causes["td_error_loss_fn"] = "unless num_atoms is 1"
    if values.get("replay_buffer_config.type") == "EpisodeReplayBuffer":
        priorities = _keys("alpha beta", "replay_buffer_config.")
        causes |= dict.fromkeys(priorities, "in a buffer without priorities")
    return causes
