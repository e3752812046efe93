"""An override for any RLlib algorithm, in a place that no later setting reaches.

RLlib's own runner gets it around the environment, where it acts after every connector.
"""

import functools
from typing import Any

from gymnasium.wrappers.vector import DictInfoToList
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from ...envs.approval import BypassError
from ...envs.inputs import InputError
from ..overrides.registry import find_override
from ..overrides.wrapper import BatchedSafeActions
from .config import OnPolicyConfig

_TRIAL_STEPS = 10


def with_override(config: Any, name: str, **settings: Any) -> Any:
    """Make any RLlib `AlgorithmConfig`, PPO's say, train behind the override `name`."""
    name, model = find_override(name)
    model.parse(settings)
    if isinstance(config, OnPolicyConfig):
        replaced = config.override_settings.keys() - config.algo_class.settings_model.model_fields
        config.given = {key: value for key, value in config.given.items() if key not in replaced}
        config.override = name
        return config.training(**settings)
    config.override, config.override_settings = name, settings
    config.__class__ = _mixed(_KeepsRunnerGuarded, config.__class__)
    config.env_runner_cls = config.env_runner_cls
    # The override clips, and actions are in [−1, 1] already.
    return config.environment(normalize_actions=False, clip_actions=False)


class _KeepsRunnerGuarded:
    def __setattr__(self, key: str, value: Any) -> None:
        if key == "env_runner_cls":
            value = value or SingleAgentEnvRunner
            if not issubclass(value, SingleAgentEnvRunner):
                raise InputError(f"an override needs a SingleAgentEnvRunner, not {value.__name__}")
            value = _mixed(_Guarded, value)
        super().__setattr__(key, value)

    __setitem__ = __setattr__


class _Remembering(BatchedSafeActions):
    bypass: BypassError | None = None

    def step(self, actions: Any) -> Any:
        try:
            return super().step(actions)
        except BypassError as error:
            self.bypass = error
            raise


class _Guarded:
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
            self.env = DictInfoToList(_Remembering(inner, config.override, **settings))

    def _try_env_step(self, actions: Any) -> Any:
        safe = self.env.env
        try:
            return super()._try_env_step(actions)  # type: ignore[misc]
        finally:
            # RLlib would drop the message, or make a new environment and try again for ever.
            if error := getattr(safe, "bypass", None):
                raise error from None


@functools.cache
def _mixed(mixin: type, base: type) -> type:
    return base if issubclass(base, mixin) else type(base.__name__, (mixin, base), {})
