"""Training methods by name. Built-in ones are looked up without importing Ray or torch."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from pydantic.fields import FieldInfo

from ..common.folder_format import method_name
from ..common.inputs import Checked, InputError, canonical, is_reference, load_reference, unknown
from ..envs.adapters.spaces import Spaces
from . import settings
from .overrides import Override
from .overrides.registry import OVERRIDES, find_override

_IN = f"{__package__}.learners"
LEARNERS: dict[str, tuple[str, type[settings.EpochSettings]]] = {
    "trpo": (f"{_IN}.trpo:TRPO", settings.Settings),
    "lag": (f"{_IN}.lag:Lag", settings.LagSettings),
    "fac": (f"{_IN}.fac:FAC", settings.FACSettings),
    "cpo": (f"{_IN}.cpo:CPO", settings.CPOSettings),
    "usl": (f"{_IN}.usl:USL", settings.USLSettings),
    "ppo": (f"{_IN}.ppo:PPO", settings.PPOSettings),
    "ppo-lag": (f"{_IN}.lag:PPOLag", settings.PPOLagSettings),
    "ppo-pid": (f"{_IN}.lag:PPOPID", settings.PPOPIDSettings),
    "focops": (f"{_IN}.focops:FOCOPS", settings.FOCOPSSettings),
    "cup": (f"{_IN}.cup:CUP", settings.CUPSettings),
    "p3o": (f"{_IN}.p3o:P3O", settings.P3OSettings),
    "ppo-saute": (f"{_IN}.saute:PPOSaute", settings.SauteSettings),
    "sac": (f"{_IN}.sac:SAC", settings.SACSettings),
    "sac-lag": (f"{_IN}.sac:SACLag", settings.SACLagSettings),
}
METHOD_NAMES = [*LEARNERS, *OVERRIDES]
_OF_OUR_LEARNERS = {"final_episodes", "gap_states"}


@dataclasses.dataclass(frozen=True)
class Method:
    """A learner, alone or behind an override."""

    learner: str
    learner_settings: type[settings.EpochSettings]
    override: str | None = None

    @property
    def name(self) -> str:
        return method_name(self.learner, self.override)

    @property
    def is_stock(self) -> bool:
        """Whether the learner is one of RLlib's own algorithms, or a subclass of one."""
        return self.learner_settings is settings.RLlibSettings

    @property
    def algorithm_class(self) -> Any:
        is_built_in = self.learner in LEARNERS
        return load_reference(LEARNERS[self.learner][0] if is_built_in else self.learner)

    @property
    def keys(self) -> list[str]:
        return [key for model in self._models for key in model.model_fields]

    @property
    def override_keys(self) -> list[str]:
        return list(find_override(self.override)[1].model_fields) if self.override else []

    def behind(self, override: object) -> Self:
        """The same learner behind this override, or alone for None or `none`."""
        is_none = override is None or (isinstance(override, str) and canonical(override) == "none")
        return dataclasses.replace(self, override=None if is_none else find_override(override)[0])

    def field(self, key: str) -> FieldInfo | None:
        """The declaration of one setting, or None if this method has no such setting."""
        fields = (model.model_fields[key] for model in self._models if key in model.model_fields)
        return next(fields, None)

    def default(self, key: str) -> Any:
        """The default of one setting, or None if this method has no such setting."""
        field = self.field(key)
        return field.default if field else None

    def resolve(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Every setting of this method, checked, with defaults filled in."""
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
        # Folders from before there were warm starts have no such key.
        return {k: v for k, v in resolved.items() if k != settings.START_FROM or v}

    def config(
        self, env: str, parameters: Mapping[str, Any], seed: int, values: Mapping[str, Any]
    ) -> Any:
        """The RLlib config of one trial."""
        if self.is_stock:
            return self._stock_config(env, parameters, seed, values)
        config = self.algorithm_class.get_default_config()
        config.environment(env, env_config=dict(parameters)).debugging(seed=seed)
        config.override = self.override or config.override
        keys = (key for key in self.keys if key in values and key != settings.START_FROM)
        return config.training(**{key: values[key] for key in keys})

    def _stock_config(
        self, env: str, parameters: Mapping[str, Any], seed: int, values: Mapping[str, Any]
    ) -> Any:
        from .rllib.native_trainer import NativeConfig

        of_override = find_override(self.override)[1].values_in(values) if self.override else {}
        env_config = {"name": env, "parameters": dict(parameters), "seed": seed}
        env_config |= {"override": self.override, "override_settings": of_override}
        chosen = settings.RLlibSettings.parse(settings.RLlibSettings.values_in(values))
        return NativeConfig(self.algorithm_class, chosen, env_config)

    def require_trainable(self, values: Mapping[str, Any], spaces: Spaces) -> None:
        """Raises if it cannot train on these spaces, or not as a user's code reads."""
        chosen = self.learner_settings.parse(self.learner_settings.values_in(values))
        chosen.require_actions(spaces.is_discrete)
        if self.is_stock:
            from .rllib.native_config import require_trainable

            require_trainable(self.algorithm_class, chosen)
            for key in _OF_OUR_LEARNERS & values.keys():
                if values[key] not in (0, self.default(key)):
                    raise InputError(f"{key} is not measured for RLlib's own algorithms")
        elif self.learner not in LEARNERS:
            self.algorithm_class.trial_module(chosen, spaces)

    @property
    def _models(self) -> list[type[Checked]]:
        return [
            self.learner_settings,
            *([] if self.is_stock else [settings.StartSettings]),
            *([find_override(self.override)[1]] if self.override else []),
        ]


def find_method(name: str) -> Method:
    """A learner, an override or `learner+override`: built in by any spelling, or by reference."""
    first, plus, override = (part.strip() for part in name.partition("+"))
    method = _find_one(first)
    if plus and method.override:
        raise InputError(f"{first} is an override, and only a learner can stand before the +")
    return method.behind(override) if plus else method


def _find_one(name: str) -> Method:
    trpo = Method("trpo", LEARNERS["trpo"][1])
    if not is_reference(name):
        if (key := canonical(name)) in LEARNERS:
            return Method(key, LEARNERS[key][1])
        if key in OVERRIDES:
            return trpo.behind(key)
        raise unknown("algorithm", name, METHOD_NAMES)

    found = load_reference(name)
    if isinstance(found, type):
        if issubclass(found, Override):
            return trpo.behind(name)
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
