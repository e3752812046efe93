"""Our algorithms' RLlib config. Their settings are top-level keys, as Tune expects."""

from collections.abc import Mapping
from typing import Any, Self

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.tune.search.sample import Domain

from ...common.inputs import Checked, InputError, unknown
from ...common.upgrades import upgraded_config
from ..overrides.registry import OVERRIDES, find_override
from ..settings import SCALE_FREE_DEFAULTS, SOLVERS, START_FROM, Settings
from .aliases import ALIASES, our_names, translated
from .refusals import advice_for, refuse_ignored

_SET_LATER = {"worker_index", "rl_module_spec"}
"""Attributes that RLlib gives a config after making it."""
_SET_BY_SOLVER = SOLVERS["fast"].keys()
"""The settings whose defaults depend on `solver`."""
_WITHOUT_FIXED_DEFAULT = {"epochs", *_SET_BY_SOLVER, *SCALE_FREE_DEFAULTS}
"""In a dict, their defaults would count as set. Tune would stop at `epochs`, and the others would
no longer follow the solver or the cost limit."""


class OnPolicyConfig(AlgorithmConfig):
    """The config of each of our algorithms. One process samples and learns, so scale by trials.

    RLlib's settings are attributes, as usual. Ours are kept in `given` as the user set them, since
    they may be search spaces of Tune. `settings` parses them.
    """

    model: dict[str, Any]
    optimizer: dict[str, Any]

    def __init__(self, algo_class: Any = None) -> None:
        # RLlib copies a config by making one without a class, and fills it in afterwards.
        super().__init__(algo_class=algo_class)
        if algo_class:
            self.env_runners(env_runner_cls=algo_class.runner_class)
        # RLlib's connectors work on episode objects, which our runner does not build.
        self.env_runners(
            add_default_connectors_to_env_to_module_pipeline=False,
            add_default_connectors_to_module_to_env_pipeline=False,
        )
        self.learners(add_default_connectors_to_learner_pipeline=False)
        self.debugging(log_sys_usage=False)
        self.override: Any = None
        # This comes last, since `__setattr__` tells by it that the config is complete.
        self.given: dict[str, Any] = {}

    @property
    def settings(self) -> Any:
        """The learner's settings, checked and with their defaults."""
        return self._settings_model.parse(self._settings_model.values_in(self.given))

    @property
    def override_settings(self) -> dict[str, Any]:
        """The values that were set for the override."""
        if not self.override:
            return {}
        _, model = find_override(self.override)
        return model.values_in(self.given)

    def training(self, **settings: Any) -> Self:
        """Sets `override` and our settings, by their names in experiment files or in RLlib."""
        settings = translated(settings, self._settings_model)
        if "override" in settings and "override" not in self._settings_model.model_fields:
            self.override = settings.pop("override")

        earlier = self.given
        if "solver" in settings:
            earlier = {key: earlier[key] for key in earlier if key not in _SET_BY_SOLVER}
        given = earlier | settings

        # Values that Tune has yet to draw are checked in its trials.
        if not any(_is_search_space(value) for value in (self.override, *given.values())):
            self._check(given)
        self.given = given
        return self

    def validate(self) -> None:
        """Raises for a bad setting, and for one that would be ignored."""
        for key, value in (self.given | {"override": self.override}).items():
            if _is_search_space(value):
                raise InputError(f"{key} is a search space: pass the config to tune.Tuner")
        # RLlib derives the evaluation's config from one that has been checked.
        if not self.in_evaluation:
            self._check(self.given)
            refuse_ignored(self, default=type(self)(self.algo_class))
        super().validate()

    def to_dict(self) -> dict[str, Any]:
        """Returns a flat dict for Tune, in which our settings stand under our names alone."""
        config = super().to_dict()
        given = config.pop("given")
        for alias in ALIASES:
            config.pop(alias, None)
        for key, field in self._settings_model.model_fields.items():
            if key not in _WITHOUT_FIXED_DEFAULT and not field.is_required():
                config[key] = field.get_default(call_default_factory=True)
        return config | given

    def update_from_dict(self, config_dict: dict[str, Any]) -> Self:
        """Takes a flat dict, such as `to_dict` returns and Tune hands to a trial."""
        values = translated(config_dict, self._settings_model, has_defaults=True)
        ours = self._settings_model.values_in(values)
        self.given = self.given | ours

        others = {key: value for key, value in values.items() if key not in ours}
        # RLlib would pass these two through `training`, which takes only our settings.
        self.model = self.model | others.pop("model", {})
        self.optimizer = self.optimizer | others.pop("optimizer", {})
        return super().update_from_dict(others)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return super().from_state(upgraded_config(state))

    def get_default_learner_class(self) -> type:
        return self.algo_class.learner_class

    def get_default_rl_module_spec(self) -> RLModuleSpec:
        return RLModuleSpec(module_class=self.algo_class.module_class)

    @property
    def _model_config_auto_includes(self) -> dict[str, Any]:
        """What RLlib hands to the module as its `model_config`."""
        return {"settings": self.settings, "seed": self.seed, "learner_class": self.learner_class}

    @property
    def _settings_model(self) -> type[Checked]:
        if self.algo_class is None:
            return Settings
        return self.algo_class.settings_model

    def _check(self, given: Mapping[str, Any]) -> None:
        """Raises unless each key is the learner's or the override's, and has a valid value."""
        models = [self._settings_model]
        if self.override:
            _, override_model = find_override(self.override)
            models.append(override_model)
        valid_keys = {key for model in models for key in model.model_fields}
        for key in given:
            if key not in valid_keys:
                raise self._error_for(key, valid_keys)
        for model in models:
            model.parse(model.values_in(given))

    def _error_for(self, key: str, valid_keys: set[str]) -> InputError:
        """Returns the most helpful error for a key that is not among the valid ones."""
        if key == START_FROM:
            return InputError(f"{key} is a key of experiment files: here, use RLlib's restore")
        advice = advice_for(key, self._settings_model)
        if advice:
            return InputError(f"{key} is RLlib's setting, and would be ignored: {advice}")
        if any(key in model.model_fields for _, model in OVERRIDES.values()):
            return InputError(f"{key} is a setting of an override that is not in use")
        return unknown("key", key, valid_keys)

    def _update_rllib_names(self) -> None:
        """Makes `gamma` and its like show the values of the settings that they stand for."""
        model = self._settings_model
        for alias in ALIASES:
            names = our_names(alias, model)
            if names:
                value = self.given.get(names[0], model.model_fields[names[0]].default)
                # Plain assignment would count as the user's.
                object.__setattr__(self, alias, value)

    def __setattr__(self, key: str, value: Any) -> None:
        """Puts a name that is not RLlib's into `given`, where it is used or else refused."""
        is_complete = "given" in vars(self)
        is_attribute = key in vars(self) or key in _SET_LATER or key.startswith("_")
        if is_complete and (key in ALIASES or not is_attribute):
            self.given = self.given | translated({key: value}, self._settings_model)
        else:
            super().__setattr__(key, value)
        if key == "given":
            self._update_rllib_names()

    __setitem__ = __setattr__

    def __getattr__(self, key: str) -> Any:
        """Reads one of our settings. Python calls this only for a name that is no attribute."""
        if "given" in vars(self):
            if key in self.given:
                return self.given[key]
            if key in self._settings_model.model_fields:
                return getattr(self.settings, key)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {key!r}")


def _is_search_space(value: Any) -> bool:
    is_grid = isinstance(value, dict) and "grid_search" in value
    return is_grid or isinstance(value, Domain)
