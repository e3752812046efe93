"""An override for any RLlib algorithm, in a place that no later setting reaches.

RLlib's own runner gets it around the environment, where it acts after every connector.
"""

import functools
from typing import Any

from gymnasium.wrappers.vector import DictInfoToList
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from ...common.inputs import InputError
from ...envs.adapters.approval import BypassError
from ..overrides.registry import find_override
from ..overrides.wrapper import BatchedSafeActions
from .config import OnPolicyConfig
from .embedded import start_ray

_TRIAL_STEPS = 10


def with_override(config: AlgorithmConfig, name: str, **settings: Any) -> AlgorithmConfig:
    """Makes any RLlib algorithm train behind an override.

    Args:
        config: An RLlib `AlgorithmConfig`, one of ours or one of RLlib's own. It is changed in
            place.
        name: The override, by a name that `make_override` takes.
        **settings: The override's settings.

    Returns:
        The same config.

    Examples:
        >>> from ray.rllib.algorithms.ppo import PPOConfig
        >>> config = with_override(PPOConfig(), "bf-line", scan_points=8)
        >>> config.override
        'bf-line'
    """
    name, model = find_override(name)
    model.parse(settings)
    if isinstance(config, OnPolicyConfig):
        replaced = config.override_settings.keys() - config.algo_class.settings_model.model_fields
        config.given = {key: value for key, value in config.given.items() if key not in replaced}
        config.override = name
        return config.training(**settings)
    config.override = name
    config.override_settings = settings
    config.__class__ = _keeping_safe_runner(config.__class__)
    config.env_runner_cls = config.env_runner_cls
    # The override clips, and actions are in [−1, 1] already.
    return config.environment(normalize_actions=False, clip_actions=False)


@functools.cache
def _keeping_safe_runner(base: Any) -> type:
    """Not a mixin: Python lets an object change only to a class with the same first base."""

    def set_value(config: Any, key: str, value: Any) -> None:
        if key == "env_runner_cls":
            value = _safe_runner(value or SingleAgentEnvRunner)
        base.__setattr__(config, key, value)

    def build_algo(config: Any, *arguments: Any, **keywords: Any) -> Any:
        start_ray()
        return base.build_algo(config, *arguments, **keywords)

    members = {
        "__setattr__": set_value,
        "__setitem__": set_value,
        "build_algo": build_algo,
        "keeps_safe_runner": True,
    }
    return base if hasattr(base, "keeps_safe_runner") else type(base.__name__, (base,), members)


class _KeepingError(BatchedSafeActions):
    bypass: BypassError | None = None

    def step(self, actions: Any) -> Any:
        try:
            return super().step(actions)
        except BypassError as error:
            self.bypass = error
            raise


class _SafeRunner:
    config: Any
    env: Any
    worker_index: int | None

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # RLlib only logs a remote runner's errors in sampling, but raises those in its making.
        if self.worker_index and self.env:
            self.env.reset()
            for _ in range(_TRIAL_STEPS):
                self.env.step(self.env.action_space.sample())
            self.make_env()

    def make_env(self) -> None:
        super().make_env()  # type: ignore[misc]
        config = self.config
        if config.override:
            inner = self.env.env if isinstance(self.env, DictInfoToList) else self.env
            settings = {"seed": config.seed} | config.override_settings
            self.env = DictInfoToList(_KeepingError(inner, config.override, **settings))

    def _try_env_step(self, actions: Any) -> Any:
        safe = self.env.env
        try:
            return super()._try_env_step(actions)  # type: ignore[misc]
        finally:
            # RLlib would drop the message, or make a new environment and try again for ever.
            if error := getattr(safe, "bypass", None):
                raise error from None


@functools.cache
def _safe_runner(runner: type) -> type:
    if not issubclass(runner, SingleAgentEnvRunner):
        raise InputError(f"an override needs a SingleAgentEnvRunner, not {runner.__name__}")
    return (
        runner
        if issubclass(runner, _SafeRunner)
        else type(runner.__name__, (_SafeRunner, runner), {})
    )


# The names by which RLlib's checkpoints of format 2 know them.
_Guarded, _guarded = _SafeRunner, _safe_runner
