"""Systems by name."""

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
    """`make_system`, for episodes of `time_limit` steps in place of the system's `horizon`."""
    system = build_system(name, parameters, time_limit)
    if isinstance(system, CompiledSystem) and (broken := system.broken_assumptions()):
        raise InputError(broken[0])
    return system


def build_system(name: str, parameters: Mapping[str, Any], time_limit: int | None = None) -> System:
    """`checked_system` without the check of the theorems' assumptions."""
    known = parameter_defaults(name)
    parameters = dict(parameters)
    stored = parameters.pop(STORED_BACKUP, None)
    for key in parameters:
        if key not in known:
            raise unknown(f"parameter of {name}", key, known)
    given = parameters.pop(UNCERTAINTY, None)
    try:
        system = _factory(name)(**parameters)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot build {name}: {type(error).__name__}: {error}") from error
    if not isinstance(system, System):
        raise InputError(f"{name} must make a System, not a {type(system).__name__}")
    require_well_formed(system)
    if time_limit:
        system._time_limit = time_limit
    if isinstance(system, CompiledSystem):
        if stored:
            system._stored_backup = Backup.parse(stored)
        _ = system.record  # Compiles the user's functions now, and not in the middle of something.
    values = {key: value for key, value in (known | parameters).items() if _is_number(value)}
    system.rebuild = functools.partial(_rebuilt, name, dict(parameters))
    if bounds := uncertainty_of(system, given, values):
        system.error_bounds = bounds
    return system


def uncertainty_of(system: System, given: Any, numbers: Collection[str]) -> Uncertainty | None:
    """Reads the key `uncertainty`. `numbers` names the parameters that could be wrong."""
    uncertain = system.uncertain_parameters or set(numbers) - Parameters.model_fields.keys()
    bounds = read_uncertainty(given, system.standard_uncertainty, system.names(), uncertain)
    if bounds and isinstance(system, CompiledSystem):
        for name in (name for name in bounds.parameters if system.record.dtype[name].kind != "f"):
            raise InputError(
                f"{UNCERTAINTY}: {name} is an integer, and so cannot be off by a share. Declare it "
                f"as `{name}: float`"
            )
    return bounds


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _rebuilt(name: str, parameters: dict[str, Any], /, **factors: float) -> System:
    values = _keywords(name) | parameters
    return _factory(name)(**parameters | {key: values[key] * f for key, f in factors.items()})


def parameter_defaults(name: str) -> dict[str, Any]:
    """A system's parameters. Those of a user's system are its constructor's keywords."""
    keywords = _keywords(name)
    for key in (UNCERTAINTY, STORED_BACKUP):
        if key in keywords:
            raise InputError(
                f"{name} has a parameter {key}, which is barrierbench's own: rename it"
            )
    return {UNCERTAINTY: None} | keywords


def _keywords(name: str) -> dict[str, Any]:
    factory = _factory(name)
    if isinstance(factory, type) and issubclass(factory, CompiledSystem):
        fields = factory.parameter_model.model_fields
        return {key: getattr(factory, key, None) for key in fields}
    return {
        key: None if parameter.default is parameter.empty else parameter.default
        for key, parameter in inspect.signature(factory).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def _factory(name: str) -> Callable[..., Any]:
    if canonical(name) not in SYSTEMS and not is_reference(name):
        raise unknown("system", name, SYSTEMS)
    factory = load_reference(name) if is_reference(name) else SYSTEMS[canonical(name)]
    if not callable(factory):
        raise InputError(f"{name} must be a System class, or a function that returns a System")
    return factory
