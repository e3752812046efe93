"""Which robust model a system gets: its own, or else the derived one."""

from typing import Any

from ...inputs import Caution, SafetyWarning
from ..compiled.system import CompiledSystem
from ..robust import RobustModel
from ..system import System
from .fitting import derive
from .model import NoEnclosure

_DERIVED: dict[Any, RobustModel | str] = {}
_REMEMBERED = 32


def robust_model_of(system: System) -> RobustModel | None:
    """For the system's own uncertainty, if it has one. Bounds that are too large raise an error."""
    found = _model_or_reason(system)
    return found if isinstance(found, RobustModel) else None


def model_and_limitation(system: System, name: str) -> tuple[RobustModel | None, Warning | None]:
    """Also what a user of a robust override on this system must know."""
    found = _model_or_reason(system)
    return found if isinstance(found, RobustModel) else None, _limitation(found, system, name)


def _limitation(found: RobustModel | str | None, system: System, name: str) -> Warning | None:
    if isinstance(found, str):
        return SafetyWarning(
            f"safety is not guaranteed: {name} has an uncertainty, and no robust_model for it. "
            f"None can be derived: {found}. Its overrides take the measured state for the true one"
        )
    if found is None or (steps := found.guaranteed_steps) is None:
        return None
    is_enough = steps >= system.horizon
    return (Caution if is_enough else SafetyWarning)(
        f"under these errors the backup controller of {name} drifts, so the guarantee holds for "
        f"{steps} steps from each step that is `guaranteed`, and not for ever. That is "
        + ("a whole episode" if is_enough else f"less than an episode of {system.horizon} steps")
    )


def _model_or_reason(system: System) -> RobustModel | str | None:
    if not (bounds := system.error_bounds):
        return None
    if isinstance(own := system.robust_model(bounds), RobustModel):
        return own
    if own is not None:
        raise TypeError(f"robust_model must give a RobustModel, not a {type(own).__name__}")
    if not isinstance(system, CompiledSystem):
        return "it is not a CompiledSystem"
    # Every environment and override of a trial asks, and deriving takes about a second.
    replaced = [(name, id(own)) for name, own in vars(system).items() if _is_method(system, name)]
    numbers = system.record.dtype, system.record.tobytes()
    key = type(system), *replaced, *numbers, repr((bounds, system.limits))
    if key not in _DERIVED:
        if len(_DERIVED) >= _REMEMBERED:
            _DERIVED.clear()
        try:
            _DERIVED[key] = derive(system, bounds)
        except NoEnclosure as error:
            _DERIVED[key] = str(error)
    return _DERIVED[key]


def _is_method(system: System, name: str) -> bool:
    return callable(getattr(type(system), name, None))
