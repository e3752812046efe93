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


class OnPolicyConfig(AlgorithmConfig):
    """One process samples and learns. Scale by trials, not by runners."""

    def __init__(self, algo_class: Any = None) -> None:
        super().__init__(algo_class=algo_class)
        self.env_runners(
            add_default_connectors_to_env_to_module_pipeline=False,
            add_default_connectors_to_module_to_env_pipeline=False,
        )
        if algo_class:
            self.env_runners(env_runner_cls=algo_class.runner_class)
        self.learners(add_default_connectors_to_learner_pipeline=False)
        self.debugging(log_sys_usage=False)
        self.override: Any = None
        self.given: dict[str, Any] = {}
        """The learner's and the override's settings as they were set, search spaces included."""

    @property
    def settings(self) -> Any:
        return self._model.parse(self._model.values_in(self.given))

    @property
    def override_settings(self) -> dict[str, Any]:
        return find_override(self.override)[1].values_in(self.given) if self.override else {}

    def training(self, **settings: Any) -> Self:
        """Takes `override` and the settings, by their names in experiment files or in RLlib."""
        settings = translated(settings, self._model)
        if "override" not in self._model.model_fields:
            self.override = settings.pop("override", self.override)
        kept = self.given.keys() - (SOLVERS["fast"] if "solver" in settings else ())
        given = {key: value for key, value in self.given.items() if key in kept} | settings
        if not any(map(_is_search, (self.override, *given.values()))):
            self._check(given)
        self.given = given
        return self

    def validate(self) -> None:
        for key, value in (self.given | {"override": self.override}).items():
            if _is_search(value):
                raise InputError(f"{key} is a search space: pass the config to tune.Tuner")
        # RLlib derives the evaluation's config from one that has been checked.
        if not self.in_evaluation:
            self._check(self.given)
            refuse_ignored(self, type(self)(self.algo_class))
        super().validate()

    def to_dict(self) -> dict[str, Any]:
        config = super().to_dict()
        # These defaults would count as set: against a later solver, and as Tune's time to stop.
        unsaid = {"epochs", *SOLVERS["fast"], *SCALE_FREE_DEFAULTS}
        fields = {k: f for k, f in self._model.model_fields.items() if not f.is_required()}
        defaults = {k: f.get_default(call_default_factory=True) for k, f in fields.items()}
        given = config.pop("given")
        for key in ALIASES:
            config.pop(key, None)
        return config | {k: v for k, v in defaults.items() if k not in unsaid} | given

    def update_from_dict(self, config_dict: dict[str, Any]) -> Self:
        rest = translated(config_dict, self._model, has_defaults=True)
        ours = {key: rest.pop(key) for key in list(rest) if key in self._model.model_fields}
        # RLlib passes these two through `training`, which takes only our settings.
        for key in rest.keys() & {"model", "optimizer"}:
            setattr(self, key, vars(self)[key] | rest.pop(key))
        self.given = self.given | ours
        return super().update_from_dict(rest)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return super().from_state(upgraded_config(state))

    def get_default_learner_class(self) -> type:
        return self.algo_class.learner_class

    def get_default_rl_module_spec(self) -> RLModuleSpec:
        return RLModuleSpec(module_class=self.algo_class.module_class)

    @property
    def _model_config_auto_includes(self) -> dict[str, Any]:
        return {"settings": self.settings, "seed": self.seed, "learner_class": self.learner_class}

    @property
    def _model(self) -> type[Checked]:
        # RLlib copies a config by making one without a class, and names the class later.
        return getattr(self.algo_class, "settings_model", Settings)

    def _check(self, given: Mapping[str, Any]) -> None:
        models = [self._model, *([find_override(self.override)[1]] if self.override else [])]
        known = {key for model in models for key in model.model_fields}
        for key in given.keys() - known:
            if key == START_FROM:
                raise InputError(f"{key} is a key of experiment files: here, use RLlib's restore")
            if advice := advice_for(key, self._model):
                raise InputError(f"{key} is RLlib's setting, and would be ignored: {advice}")
            if any(key in model.model_fields for _, model in OVERRIDES.values()):
                raise InputError(f"{key} is a setting of an override that is not in use")
            raise unknown("key", key, known)
        for model in models:
            model.parse(model.values_in(given))

    def __setattr__(self, key: str, value: Any) -> None:
        """A name that RLlib does not have is one of our settings, or is refused in `validate`."""
        if key in ALIASES and "given" in vars(self):
            self.given = self.given | translated({key: value}, self._model)
        elif "given" not in vars(self) or key in vars(self) or key in _SET_LATER or key[0] == "_":
            super().__setattr__(key, value)
        else:
            self.given = self.given | {key: value}

    __setitem__ = __setattr__

    def __getattribute__(self, key: str) -> Any:
        """RLlib's name for one of our settings reads that setting."""
        if key in ALIASES and "given" in vars(self):
            model = self._model
            for name in (key,) if key in model.model_fields else our_names(key, model):
                return self.given.get(name, model.model_fields[name].default)
        return super().__getattribute__(key)

    def __getattr__(self, key: str) -> Any:
        if key in vars(self).get("given", ()):
            return self.given[key]
        if "given" in vars(self) and key in self._model.model_fields:
            return getattr(self.settings, key)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {key!r}")


_SET_LATER = {"worker_index", "rl_module_spec"}
"""Attributes that RLlib gives a config after making it."""


def _is_search(value: Any) -> bool:
    return isinstance(value, Domain) or (isinstance(value, dict) and "grid_search" in value)
