"""Bounds on how a plant may differ from its model, and how they are written."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

from ..common.inputs import InputError, brief, canonical, unknown

KEY = "uncertainty"
PARTS = ("parameters", "disturbance", "noise", "delay")
LONGEST_DELAY = 20


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """Each figure is a bound, plus or minus, in the state's own units."""

    parameters: dict[str, float]
    """Relative errors of the plant, fixed for an episode."""
    disturbance: tuple[float, ...]
    """Added to each coordinate of the state after each step."""
    noise: tuple[float, ...]
    """Added to each coordinate of the state that is measured."""
    delay: int
    """Steps before a control acts."""

    def scaled(self, size: float, parts: Collection[str] = PARTS) -> Self:
        """Returns bounds in which these parts are `size` times as large, and the others are 0."""
        factor = {part: size if part in parts else 0.0 for part in PARTS}
        errors = {name: factor["parameters"] * error for name, error in self.parameters.items()}
        for name, error in errors.items():
            if error >= 1:
                raise InputError(f"{size:g} times the error of {name} is 100% or more")
        return type(self)(
            parameters=errors,
            disturbance=tuple(factor["disturbance"] * bound for bound in self.disturbance),
            noise=tuple(factor["noise"] * bound for bound in self.noise),
            delay=math.floor(factor["delay"] * self.delay),
        )

    def written(self, names: Sequence[str]) -> dict[str, Any]:
        """Returns the bounds as an experiment file has them, given the coordinates' names."""

        def by_name(bounds: Sequence[float]) -> dict[str, float]:
            return {name: bound for name, bound in zip(names, bounds) if bound}

        parts = self.parameters, by_name(self.disturbance), by_name(self.noise), self.delay
        return dict(zip(PARTS, parts))


def read_uncertainty(
    given: Any,
    standard: Mapping[str, Any] | None,
    names: Sequence[str],
    parameters: Collection[str],
) -> Uncertainty | None:
    """Reads the key `uncertainty`. Returns None if there is none.

    Args:
        given: `none`, `standard`, or a mapping of parts. A part may be `standard` too.
        standard: The system's `standard_uncertainty`.
        names: The names of the state's coordinates.
        parameters: The names of the parameters that may have an error.
    """
    if given is None or _is_word(given, "none"):
        return None
    if _is_word(given, "standard"):
        given = dict.fromkeys(PARTS, given)
    if not isinstance(given, Mapping):
        raise InputError(
            f"{KEY}: expected standard, or some of {', '.join(PARTS)}; got {brief(given)}"
        )
    parts = {}
    for part, value in given.items():
        if part not in PARTS:
            raise unknown(f"part of {KEY}", str(part), PARTS)
        if _is_word(value, "standard") and standard is None:
            raise InputError(f"{KEY}: this system has no standard_uncertainty, so give the bounds")
        if _is_word(value, "standard") and standard:
            value = standard.get(part)
        parts[part] = value

    delay = parts.get("delay") or 0
    if type(delay) is not int or not 0 <= delay <= LONGEST_DELAY:
        raise InputError(f"{KEY}: delay takes 0 to {LONGEST_DELAY} whole steps, got {brief(delay)}")
    errors = _named_bounds("parameters", parts.get("parameters") or {}, parameters)
    for name, error in errors.items():
        if error >= 1:
            raise InputError(f"{KEY}: the error of {name} is a share below 1, such as 0.05")
    disturbance = _state_bounds("disturbance", parts.get("disturbance"), names)
    noise = _state_bounds("noise", parts.get("noise"), names)
    return Uncertainty(errors, disturbance, noise, delay)


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and canonical(value) == word


def _state_bounds(part: str, given: Any, names: Sequence[str]) -> tuple[float, ...]:
    """Reads a bound for each coordinate, from a list or by name. `_deg` names are in degrees."""
    if isinstance(given, Collection) and not isinstance(given, Mapping | str):
        if len(given) != len(names):
            raise InputError(f"{KEY}: {part} needs a bound for each of {', '.join(names)}")
        given = dict(zip(names, given))
    written = _named_bounds(part, given or {}, [*names, *(f"{name}_deg" for name in names)])
    bounds = []
    for name in names:
        in_degrees = f"{name}_deg"
        if name in written and in_degrees in written:
            raise InputError(f"{KEY}: {part} has both {name} and {in_degrees}")
        if in_degrees in written:
            bounds.append(math.radians(written[in_degrees]))
        else:
            bounds.append(written.get(name, 0.0))
    return tuple(bounds)


def _named_bounds(part: str, given: Any, allowed: Collection[str]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"{KEY}: {part} takes {{name: bound}}, got {brief(given)}")
    for name in given:
        if name not in allowed:
            raise unknown(f"name in {KEY}'s {part}", str(name), allowed)
    return {name: _bound(f"{part} of {name}", value) for name, value in given.items()}


def _bound(what: str, value: Any) -> float:
    """Reads one bound. That of a parameter may be a percentage."""
    try:
        is_share = isinstance(value, str) and value.endswith("%") and what.startswith("parameters")
        bound = float(value[:-1]) / 100 if is_share else float(value)
    except (TypeError, ValueError):
        bound = math.nan
    if isinstance(value, bool) or not 0 <= bound < math.inf:
        raise InputError(f"{KEY}: {what} must be a number that is not negative, got {brief(value)}")
    return bound
