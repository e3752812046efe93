"""Overrides by name."""

from typing import Any

from ...envs.inputs import InputError, canonical, is_reference, load_reference, unknown
from ...envs.system import System
from ..settings import LineSettings, OverrideSettings, ProposalSettings
from .base import Override

# References, so that torch is loaded for BF Lag only.
OVERRIDES: dict[str, tuple[str, type[OverrideSettings]]] = {
    "bf-single": (f"{__package__}.single:BFSingle", OverrideSettings),
    "bf-line": (f"{__package__}.line:BFLine", LineSettings),
    "bf-lag": (f"{__package__}.lag:BFLag", ProposalSettings),
    "bf-optimal": (f"{__package__}.optimal:BFOptimal", LineSettings),
}


def make_override(name: str, system: System, *, seed: int | None = 0, **settings: Any) -> Override:
    """A built-in override, or a user's as `module:attribute`, with settings as keywords."""
    if not is_reference(name) and canonical(name) not in OVERRIDES:
        raise unknown("override", name, OVERRIDES)
    found = load_reference(name if is_reference(name) else OVERRIDES[canonical(name)][0])
    if not (isinstance(found, type) and issubclass(found, Override)):
        raise InputError(f"{name} must be a subclass of Override")
    return found(system, found.settings_model.parse(settings), seed)
