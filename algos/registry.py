"""Training methods by name. Built-in ones are looked up without importing Ray or torch."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..envs.inputs import Checked, InputError, canonical, is_reference, load_reference, unknown
from . import settings
from .overrides import Override
from .overrides.registry import OVERRIDES

_TRPO = f"{__package__}.learners.trpo:TRPO"
BASELINES: dict[str, tuple[str, type[settings.Settings]]] = {
    "trpo": (_TRPO, settings.Settings),
    "lag": (f"{__package__}.learners.lag:Lag", settings.LagSettings),
    "fac": (f"{__package__}.learners.fac:FAC", settings.FACSettings),
    "cpo": (f"{__package__}.learners.cpo:CPO", settings.ConstrainedSettings),
    "usl": (f"{__package__}.learners.usl:USL", settings.USLSettings),
}
METHOD_NAMES = [*BASELINES, *OVERRIDES]


@dataclasses.dataclass(frozen=True)
class Method:
    """An algorithm, or TRPO behind an override."""

    name: str
    algorithm: str
    algorithm_settings: type[Checked]
    override_settings: type[Checked] | None = None

    @property
    def keys(self) -> list[str]:
        models = filter(None, (self.algorithm_settings, self.override_settings))
        return [key for model in models for key in model.model_fields]

    def resolve(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Every setting of this method, checked, with defaults filled in."""
        resolved: dict[str, Any] = {}
        for model in filter(None, (self.algorithm_settings, self.override_settings)):
            resolved |= model.parse(_known_to(model, values)).model_dump(mode="json")
        return resolved

    def config(
        self, env: str, parameters: Mapping[str, Any], seed: int, values: Mapping[str, Any]
    ) -> Any:
        """The RLlib config of one trial."""
        from .rllib.connectors import with_override

        config = load_reference(self.algorithm).get_default_config()
        config.environment(env, env_config=dict(parameters)).debugging(seed=seed)
        config.training(**_known_to(self.algorithm_settings, values))
        if self.override_settings:
            with_override(config, self.name, **_known_to(self.override_settings, values))
        return config


def find_method(name: str) -> Method:
    """A built-in method by any spelling, or a user's algorithm or override by reference."""
    if not is_reference(name):
        key = canonical(name)
        if key in BASELINES:
            return Method(key, *BASELINES[key])
        if key in OVERRIDES:
            return Method(key, *BASELINES["trpo"], OVERRIDES[key][1])
        raise unknown("algorithm", name, METHOD_NAMES)

    found = load_reference(name)
    if isinstance(found, type):
        if issubclass(found, Override):
            return Method(name, *BASELINES["trpo"], found.settings_model)
        from .learners.trpo import TRPO

        if issubclass(found, TRPO):
            return Method(name, name, found.settings_model)
    raise InputError(f"{name} must be a subclass of TRPO or of Override")


def _known_to(model: type[Checked], values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in model.model_fields}
