"""An override for any RLlib algorithm.

RLlib's env runner gets it around the environment, where it acts after every connector.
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

_PROBE_STEPS = 10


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
        # The settings of an earlier override go with it.
        learner_keys = config.algo_class.settings_model.model_fields
        outdated = config.override_settings.keys() - learner_keys
        config.given = {key: value for key, value in config.given.items() if key not in outdated}
        config.override = name
        return config.training(**settings)

    config.override = name
    config.override_settings = settings
    # The config must change in place, or a user who drops our result would train unfiltered. And
    # only its class can reach a runner that is named later: Tune takes neither our algorithm class
    # nor callbacks that the user has replaced.
    config.__class__ = _safe_config(config.__class__)
    config.env_runners(env_runner_cls=_safe_runner(config.env_runner_cls))
    # The override clips, and actions are in [−1, 1] already.
    return config.environment(normalize_actions=False, clip_actions=False)


@functools.cache
def _safe_config(base: Any) -> type:
    """Returns a subclass of the config's class, in which every runner gets the override."""
    if hasattr(base, "keeps_safe_runner"):
        return base

    class SafeConfig(base):
        keeps_safe_runner = True

        def __setattr__(self, key: str, value: Any) -> None:
            if key == "env_runner_cls":
                value = _safe_runner(value)
            super().__setattr__(key, value)

        __setitem__ = __setattr__

        def build_algo(self, *arguments: Any, **keywords: Any) -> Any:
            # RLlib's first use of Ray would start one with Ray's defaults.
            start_ray()
            return super().build_algo(*arguments, **keywords)

    SafeConfig.__name__ = base.__name__
    return SafeConfig


class _RememberingBypass(BatchedSafeActions):
    """Keeps the error of a step that went round the override, since RLlib swallows it."""

    bypass: BypassError | None = None

    def step(self, actions: Any) -> Any:
        try:
            return super().step(actions)
        except BypassError as error:
            self.bypass = error
            raise


class _SafeRunner:
    """A mixin for RLlib's env runner, which puts the config's override around its environments."""

    config: Any
    env: Any
    worker_index: int | None

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # RLlib only logs a remote runner's errors in sampling, but raises those in its making. So
        # a remote runner takes a few steps now, and then starts afresh.
        if self.worker_index and self.env:
            self.env.reset()
            for _ in range(_PROBE_STEPS):
                self.env.step(self.env.action_space.sample())
            self.make_env()

    def make_env(self) -> None:
        super().make_env()  # type: ignore[misc]
        if not self.config.override:
            return
        # The override reads infos as a dict of arrays, and RLlib as a list of dicts.
        env = self.env.env if isinstance(self.env, DictInfoToList) else self.env
        settings = {"seed": self.config.seed} | self.config.override_settings
        self.env = DictInfoToList(_RememberingBypass(env, self.config.override, **settings))

    def _try_env_step(self, actions: Any) -> Any:
        env = self.env.env
        try:
            return super()._try_env_step(actions)  # type: ignore[misc]
        finally:
            # RLlib would drop the message, or make a new environment and try again for ever.
            if isinstance(env, _RememberingBypass) and env.bypass:
                raise env.bypass from None


@functools.cache
def _safe_runner(runner: type | None) -> type:
    """Returns a subclass of the runner, or of RLlib's default, with `_SafeRunner` mixed in."""
    base = runner or SingleAgentEnvRunner
    if not issubclass(base, SingleAgentEnvRunner):
        raise InputError(f"an override needs a SingleAgentEnvRunner, not {base.__name__}")
    if issubclass(base, _SafeRunner):
        return base
    return type(base.__name__, (_SafeRunner, base), {})
