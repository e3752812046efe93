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


def our_names(key: str, model: type[Checked]) -> tuple[str, ...]:
    """Returns the settings of a learner that a key stands for. Often there are none.

    Args:
        key: One of our names, or one of RLlib's.
        model: The learner's settings. One of them keeps its name, even if RLlib has that too.
    """
    if key in model.model_fields:
        return (key,)
    names = ALIASES.get(key, ())
    if all(name in model.model_fields for name in names):
        return names
    return ()


def translated(
    values: Mapping[str, Any], model: type[Checked], has_defaults: bool = False
) -> dict[str, Any]:
    """Returns the values under our names. It raises if two names of one setting disagree.

    Args:
        values: By our names or by RLlib's.
        model: The learner's settings.
        has_defaults: Whether the values include defaults that nobody set, as a config's dict does.
            Those give way to a value under RLlib's name.
    """
    aliases = [key for key in values if key not in model.model_fields and our_names(key, model)]
    result = {key: value for key, value in values.items() if key not in aliases}
    for alias in aliases:
        for name in our_names(alias, model):
            if name in result and result[name] != values[alias]:
                is_unset = has_defaults and result[name] == model.model_fields[name].default
                if not is_unset:
                    raise InputError(
                        f"{alias} stands for {name}, and the two have different values"
                    )
            result[name] = values[alias]
    return result
