"""Training methods by name. Built-in ones are looked up without importing Ray or torch."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from pydantic.fields import FieldInfo

from ..common.built_in_learners import LEARNERS
from ..common.folder_format import method_name
from ..common.inputs import Checked, InputError, canonical, is_reference, load_reference, unknown
from ..envs.adapters.spaces import Spaces
from . import settings
from .overrides import Override
from .overrides.registry import OVERRIDES, find_override

METHOD_NAMES = [*LEARNERS, *OVERRIDES]
_MEASURED_BY_OUR_LEARNERS = "final_episodes", "gap_states"
"""Settings of an override that RLlib's own algorithms do nothing with."""


@dataclasses.dataclass(frozen=True)
class Method:
    """A learner, alone or behind an override."""

    learner: str
    """A built-in name, or a reference `module:Class`."""
    learner_settings: type[settings.EpochSettings]
    override: str | None = None

    @property
    def name(self) -> str:
        return method_name(self.learner, self.override)

    @property
    def is_native(self) -> bool:
        """Whether the learner is one of RLlib's own algorithms, or a subclass of one."""
        return self.learner_settings is settings.RLlibSettings

    @property
    def algorithm_class(self) -> Any:
        if self.learner in LEARNERS:
            return load_reference(f"{__package__}:{LEARNERS[self.learner].algorithm}")
        return load_reference(self.learner)

    @property
    def keys(self) -> list[str]:
        """The names of all its settings."""
        return [key for model in self._models for key in model.model_fields]

    @property
    def override_keys(self) -> list[str]:
        """The names of its override's settings."""
        if self.override is None:
            return []
        _, model = find_override(self.override)
        return list(model.model_fields)

    def behind(self, override: object) -> Self:
        """Returns the same learner behind this override, or alone for None or `none`."""
        if override is None or (isinstance(override, str) and canonical(override) == "none"):
            return dataclasses.replace(self, override=None)
        name, _ = find_override(override)
        return dataclasses.replace(self, override=name)

    def field(self, key: str) -> FieldInfo | None:
        """Returns the declaration of one setting, or None if this method has no such setting."""
        for model in self._models:
            if key in model.model_fields:
                return model.model_fields[key]
        return None

    def default(self, key: str) -> Any:
        """Returns the default of one setting, or None if this method has no such setting."""
        field = self.field(key)
        return field.default if field else None

    def resolve(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Checks the settings in `values`, and returns all settings, with defaults filled in."""
        if values.get(settings.START_FROM) and "initial_log_std" in values:
            raise InputError("initial_log_std has no effect with start_from")
        shared = [key for key in self.override_keys if key in self.learner_settings.model_fields]
        if shared:
            raise InputError(
                f"{shared[0]} is a setting of both {self.learner} and {self.override}: rename one"
            )
        resolved: dict[str, Any] = {}
        for model in self._models:
            resolved |= model.parse(model.values_in(values)).model_dump(mode="json")
        # Only a trial with a warm start records this key.
        if not resolved.get(settings.START_FROM):
            resolved.pop(settings.START_FROM, None)
        return resolved

    def config(
        self, env: str, parameters: Mapping[str, Any], seed: int, values: Mapping[str, Any]
    ) -> Any:
        """Returns the RLlib config of one trial.

        Args:
            env: The task's name.
            parameters: The task's parameters.
            seed: The trial's seed.
            values: The learner's and the override's settings.
        """
        if self.is_native:
            return self._native_config(env, parameters, seed, values)
        config = self.algorithm_class.get_default_config()
        config.environment(env, env_config=dict(parameters))
        config.debugging(seed=seed)
        # Without one here, a user's class may bring an override in its default config.
        if self.override:
            config.override = self.override
        given = {key: values[key] for key in self.keys if key in values}
        # The trial copies a warm start's weights itself.
        given.pop(settings.START_FROM, None)
        return config.training(**given)

    def _native_config(
        self, env: str, parameters: Mapping[str, Any], seed: int, values: Mapping[str, Any]
    ) -> Any:
        from .rllib.native_trainer import NativeConfig

        env_config = {
            "name": env,
            "parameters": dict(parameters),
            "seed": seed,
            "override": self.override,
            "override_settings": {key: values[key] for key in values if key in self.override_keys},
        }
        return NativeConfig(self.algorithm_class, self._parsed(values), env_config)

    def require_trainable(self, values: Mapping[str, Any], spaces: Spaces) -> None:
        """Raises if, with these settings, it would not train on these spaces as it is written."""
        learner_settings = self._parsed(values)
        learner_settings.require_actions(spaces.is_discrete)
        if self.is_native:
            from .rllib.native_config import require_trainable

            require_trainable(self.algorithm_class, learner_settings)
            for key in _MEASURED_BY_OUR_LEARNERS:
                if values.get(key, 0) not in (0, self.default(key)):
                    raise InputError(f"{key} is not measured for RLlib's own algorithms")
        elif self.learner not in LEARNERS:
            # Building a user's networks checks them.
            self.algorithm_class.trial_module(learner_settings, spaces)

    def _parsed(self, values: Mapping[str, Any]) -> Any:
        """Returns the learner's settings among these values."""
        return self.learner_settings.parse(self.learner_settings.values_in(values))

    @property
    def _models(self) -> list[type[Checked]]:
        """The classes that declare its settings."""
        models: list[type[Checked]] = [self.learner_settings]
        if not self.is_native:
            models.append(settings.StartSettings)
        if self.override:
            _, model = find_override(self.override)
            models.append(model)
        return models


def find_method(name: str) -> Method:
    """Returns the method that a name stands for.

    Args:
        name: A learner, an override, or `learner+override`. Each is a built-in name in any
            spelling, or a reference `module:Class`. An override alone stands behind TRPO.
    """
    first, plus, override = (part.strip() for part in name.partition("+"))
    method = _find_reference(first) if is_reference(first) else _find_built_in(first)
    if not plus:
        return method
    if method.override:
        raise InputError(f"{first} is an override, and only a learner can stand before the +")
    return method.behind(override)


def _find_built_in(name: str) -> Method:
    key = canonical(name)
    if key in LEARNERS:
        return Method(key, getattr(settings, LEARNERS[key].settings))
    if key in OVERRIDES:
        return _find_built_in("trpo").behind(key)
    raise unknown("algorithm", name, METHOD_NAMES)


def _find_reference(name: str) -> Method:
    found = load_reference(name)
    if isinstance(found, type):
        if issubclass(found, Override):
            return _find_built_in("trpo").behind(name)

        # Imported late, since an override needs no Ray.
        from ray.rllib.algorithms.algorithm import Algorithm

        from .rllib.algorithm import EpochAlgorithm

        if issubclass(found, EpochAlgorithm):
            return Method(name, found.settings_model)
        if issubclass(found, Algorithm):
            return Method(name, settings.RLlibSettings)
    raise InputError(
        f"{name} must be a subclass of TRPO or of Override, of another learner such as PPO, or of "
        "one of RLlib's algorithms"
    )
