"""Makes a system from its name and its parameters."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ..common.inputs import InputError, canonical, is_reference, load_reference, unknown
from .compiled.backup import KEY as STORED_BACKUP
from .compiled.backup import Backup
from .compiled.parameters import Parameters
from .compiled_system import CompiledSystem
from .system import System, require_well_formed
from .systems.car import Car
from .systems.double_integrator import DoubleIntegrator
from .systems.fixed_wing import FixedWing
from .systems.point import PointCircle1, PointCircle2, PointGoal1
from .uncertainty import KEY as UNCERTAINTY
from .uncertainty import Uncertainty, read_uncertainty

SYSTEMS: dict[str, type[CompiledSystem]] = {
    "fixed-wing": FixedWing,
    "car": Car,
    "double-integrator": DoubleIntegrator,
    "point-goal-1": PointGoal1,
    "point-circle-1": PointCircle1,
    "point-circle-2": PointCircle2,
}


def make_system(name: str, /, **parameters: Any) -> System:
    """Makes a system by its name.

    Args:
        name: A built-in system, such as `car`, or a user's as `module:attribute`.
        **parameters: Values in place of its defaults, and its `uncertainty`.

    Returns:
        The system.

    Raises:
        ValueError: If the parameters break an assumption of the paper's theorems.

    Examples:
        >>> make_system("fixed-wing", min_altitude=450).min_altitude
        450.0
    """
    return checked_system(name, parameters)


def checked_system(
    name: str, parameters: Mapping[str, Any], time_limit: int | None = None
) -> System:
    """Returns the system of `build_system`, if it keeps the assumptions of the paper's theorems."""
    system = build_system(name, parameters, time_limit)
    if isinstance(system, CompiledSystem):
        broken = system.broken_assumptions()
        if broken:
            raise InputError(broken[0])
    return system


def build_system(name: str, parameters: Mapping[str, Any], time_limit: int | None = None) -> System:
    """Returns a new system, which may break the assumptions of the paper's theorems.

    Args:
        name: A built-in system, or a user's as `module:attribute`.
        parameters: Values in place of its defaults, its `uncertainty`, and the backup controller
            that a stored trial derived for it.
        time_limit: The length of its episodes, in place of its `horizon`.
    """
    defaults = parameter_defaults(name)
    keywords = dict(parameters)
    stored_backup = keywords.pop(STORED_BACKUP, None)
    for key in keywords:
        if key not in defaults:
            raise unknown(f"parameter of {name}", key, defaults)
    uncertainty = keywords.pop(UNCERTAINTY, None)

    system = _construct(name, keywords)
    if time_limit:
        system._time_limit = time_limit
    if isinstance(system, CompiledSystem):
        if stored_backup:
            system._stored_backup = Backup.parse(stored_backup)
        # Reading this compiles the user's functions now, and not in the middle of something.
        _ = system.record
    system.rebuild = functools.partial(_rebuilt, name, keywords)

    numeric_names = [key for key, value in (defaults | keywords).items() if _is_number(value)]
    error_bounds = uncertainty_of(system, uncertainty, numeric_names)
    if error_bounds:
        system.error_bounds = error_bounds
    return system


def uncertainty_of(system: System, given: Any, numbers: Collection[str]) -> Uncertainty | None:
    """Returns the bounds on a system's errors, or None if it is exact.

    Args:
        system: The system.
        given: The value of the key `uncertainty`, as a user wrote it.
        numbers: The names of the system's parameters that are numbers.
    """
    # By default any number may be wrong, except those that every system has, such as `dt`.
    uncertain = system.uncertain_parameters or set(numbers) - Parameters.model_fields.keys()
    bounds = read_uncertainty(given, system.standard_uncertainty, system.names(), uncertain)
    if bounds and isinstance(system, CompiledSystem):
        integers = [name for name in bounds.parameters if system.record.dtype[name].kind != "f"]
        if integers:
            raise InputError(
                f"{UNCERTAINTY}: {integers[0]} is an integer, and so cannot be off by a share. "
                f"Declare it as `{integers[0]}: float`"
            )
    return bounds


def parameter_defaults(name: str) -> dict[str, Any]:
    """Returns the keys that a system takes with their defaults, which are None if it has none."""
    keywords = _keywords(name)
    for key in (UNCERTAINTY, STORED_BACKUP):
        if key in keywords:
            raise InputError(
                f"{name} has a parameter {key}, which is barrierbench's own: rename it"
            )
    return {UNCERTAINTY: None} | keywords


def _construct(name: str, keywords: dict[str, Any]) -> System:
    try:
        system = _factory(name)(**keywords)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot build {name}: {type(error).__name__}: {error}") from error
    if not isinstance(system, System):
        raise InputError(f"{name} must make a System, not a {type(system).__name__}")
    require_well_formed(system)
    return system


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _rebuilt(name: str, parameters: dict[str, Any], /, **factors: float) -> System:
    """Returns the system anew, with each of the named parameters multiplied by its factor."""
    values = _keywords(name) | parameters
    scaled = {key: values[key] * factor for key, factor in factors.items()}
    return _factory(name)(**parameters | scaled)


def _keywords(name: str) -> dict[str, Any]:
    """Returns the declared parameters of a compiled system, or else its constructor's keywords."""
    factory = _factory(name)
    if isinstance(factory, type) and issubclass(factory, CompiledSystem):
        return {key: getattr(factory, key, None) for key in factory.parameter_model.model_fields}

    keywords = {}
    for key, parameter in inspect.signature(factory).parameters.items():
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            has_default = parameter.default is not parameter.empty
            keywords[key] = parameter.default if has_default else None
    return keywords


def _factory(name: str) -> Callable[..., Any]:
    """Returns the class or the function that makes the system of this name."""
    if is_reference(name):
        factory = load_reference(name)
        if not callable(factory):
            raise InputError(f"{name} must be a System class, or a function that returns a System")
        return factory
    if canonical(name) not in SYSTEMS:
        raise unknown("system", name, SYSTEMS)
    return SYSTEMS[canonical(name)]
