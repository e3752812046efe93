"""Overrides by name."""

from typing import Any

from ...common.inputs import InputError, brief, canonical, is_reference, load_reference, unknown
from ...envs.simulator.system import Simulator
from ...envs.system import System
from ...envs.view import viewed
from ..settings import ON_A_SIMULATOR, LineSettings, OverrideSettings, ProposalSettings
from .base import Override

# These are references, so that only the override in use is imported.
OVERRIDES: dict[str, tuple[str, type[OverrideSettings]]] = {
    "bf-single": (f"{__package__}.single:BFSingle", OverrideSettings),
    "bf-line": (f"{__package__}.line:BFLine", LineSettings),
    "bf-lag": (f"{__package__}.lag:BFLag", ProposalSettings),
    "bf-optimal": (f"{__package__}.optimal:BFOptimal", LineSettings),
    "bf-qp": (f"{__package__}.qp:BFQP", OverrideSettings),
}


def make_override(name: str, system: System, *, seed: int | None = 0, **settings: Any) -> Override:
    """Makes an override by its name.

    Args:
        name: `bf-single`, `bf-line`, `bf-lag`, `bf-optimal`, `bf-qp`, or a user's as
            `module:attribute`.
        system: The system whose barrier it keeps.
        seed: For an override that draws random numbers, as `bf-lag` does.
        **settings: The override's settings, as in an experiment file.

    Returns:
        The override. Call it with states and nominal controls to get safe controls.

    Raises:
        ValueError: If a short search refutes the system, or its guarantee does not cover an
            episode. With `require_guarantee=False` it goes on.

    Examples:
        The cart moves towards the wall, and may not speed up.

        >>> from barrierbench.envs import make_system
        >>> override = make_override("bf-line", make_system("double-integrator"))
        >>> override([[0.7, -1.0]], [[-1.0]]) > -1
        array([[ True]])
    """
    name, model = find_override(name)
    if isinstance(viewed(system), Simulator):
        settings = model.values_in(ON_A_SIMULATOR) | settings
    override = class_of(name)(system, model.parse(settings), seed)
    override._ledger.name = name if is_reference(name) else f"{name} ({type(override).__name__})"
    return override


def find_override(name: object) -> tuple[str, type[OverrideSettings]]:
    """Returns an override's usual spelling, and the class of its settings."""
    if not isinstance(name, str):
        raise InputError(f"override: expected a name, got {brief(name)}")
    if is_reference(name):
        return name, class_of(name).settings_model
    if canonical(name) not in OVERRIDES:
        raise unknown("override", name, OVERRIDES)
    return canonical(name), OVERRIDES[canonical(name)][1]


def class_of(name: str) -> type[Override]:
    found = load_reference(OVERRIDES[name][0] if name in OVERRIDES else name)
    if not (isinstance(found, type) and issubclass(found, Override)):
        raise InputError(f"{name} must be a subclass of Override")
    return found
