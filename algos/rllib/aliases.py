"""RLlib's names for the settings that mean the same here."""

from collections.abc import Mapping
from typing import Any

from ...common.inputs import Checked, InputError

ALIASES = {
    "gamma": ("discount",),
    "lambda": ("gae_lambda",),
    "lambda_": ("gae_lambda",),
    "clip_param": ("clip_range",),
    # RLlib's PPO has one optimiser for the policy and the critic.
    "lr": ("learning_rate", "critic_learning_rate"),
}


def our_names(alias: str, model: type[Checked]) -> tuple[str, ...]:
    """The settings of this learner that one of RLlib's stands for. Often there are none."""
    names = ALIASES.get(alias, ())
    return names if all(name in model.model_fields for name in names) else ()


def translated(
    values: Mapping[str, Any], model: type[Checked], has_defaults: bool = False
) -> dict[str, Any]:
    """The values under our names. A learner's own setting keeps its name, even if RLlib has it.

    A config's dict also `has_defaults` that nobody set, and those give way.
    """
    aliases = [key for key in values if our_names(key, model) and key not in model.model_fields]
    result = {key: value for key, value in values.items() if key not in aliases}
    for alias in aliases:
        for name in our_names(alias, model):
            ours = result.get(name, values[alias])
            is_unset = has_defaults and ours == model.model_fields[name].default
            if ours != values[alias] and not is_unset:
                raise InputError(f"{alias} stands for {name}, and the two have different values")
            result[name] = values[alias]
    return result
