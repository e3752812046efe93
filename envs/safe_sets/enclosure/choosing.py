"""Which robust model a system gets: its own, or else the derived one."""

from typing import Any

from ...compiled_system import CompiledSystem
from ...system import System, episode_length
from ..robust import RobustModel
from .fitting import derive
from .model import NoEnclosure

_DERIVED: dict[Any, RobustModel | str] = {}
_REMEMBERED = 32


def robust_model_of(system: System) -> RobustModel | None:
    """Returns the robust model for the system's uncertainty, if any. Too large bounds raise."""
    found = model_or_reason(system)
    return found if isinstance(found, RobustModel) else None


def model_or_reason(system: System) -> RobustModel | str | None:
    """Returns the model, or why none can be derived, or None if there is no uncertainty."""
    bounds = system.error_bounds
    if not bounds:
        return None
    written = system.robust_model(bounds)
    if isinstance(written, RobustModel):
        return written
    if written is not None:
        raise TypeError(f"robust_model must give a RobustModel, not a {type(written).__name__}")
    if not isinstance(system, CompiledSystem):
        return "it is not a CompiledSystem"
    # Every environment and override of a trial asks, and deriving takes about a second.
    numbers = system.record.dtype, system.record.tobytes()
    key = type(system), *numbers, episode_length(system), repr((bounds, system.limits))
    if key not in _DERIVED:
        if len(_DERIVED) >= _REMEMBERED:
            _DERIVED.clear()
        try:
            _DERIVED[key] = derive(system, bounds)
        except NoEnclosure as error:
            _DERIVED[key] = str(error)
    return _DERIVED[key]
