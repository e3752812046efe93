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
        """These parts `size` times as large, and none of the others."""
        factor = {part: size if part in parts else 0.0 for part in PARTS}
        errors = {name: factor["parameters"] * error for name, error in self.parameters.items()}
        if too_large := [name for name, error in errors.items() if error >= 1]:
            raise InputError(f"{size:g} times the error of {too_large[0]} is 100% or more")
        return type(self)(
            errors,
            tuple(factor["disturbance"] * bound for bound in self.disturbance),
            tuple(factor["noise"] * bound for bound in self.noise),
            math.floor(factor["delay"] * self.delay),
        )

    def written(self, names: Sequence[str]) -> dict[str, Any]:
        """As in an experiment file, with every bound spelled out."""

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
    """From `none`, `standard`, or a mapping of parts. A part may be `standard` too."""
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
        parts[part] = standard.get(part) if standard and _is_word(value, "standard") else value

    delay = parts.get("delay") or 0
    if type(delay) is not int or not 0 <= delay <= LONGEST_DELAY:
        raise InputError(f"{KEY}: delay takes 0 to {LONGEST_DELAY} whole steps, got {brief(delay)}")
    errors = _named("parameters", parts.get("parameters") or {}, parameters)
    if too_large := [name for name, error in errors.items() if error >= 1]:
        raise InputError(f"{KEY}: the error of {too_large[0]} is a share below 1, such as 0.05")
    disturbance, noise = (_of_state(part, parts.get(part), names) for part in PARTS[1:3])
    return Uncertainty(errors, disturbance, noise, delay)


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and canonical(value) == word


def _of_state(part: str, given: Any, names: Sequence[str]) -> tuple[float, ...]:
    if given is not None and not isinstance(given, Mapping | str) and hasattr(given, "__len__"):
        if len(given) != len(names):
            raise InputError(f"{KEY}: {part} needs a bound for each of {', '.join(names)}")
        given = dict(zip(names, given))
    bounds = _named(part, given or {}, [*names, *(f"{name}_deg" for name in names)])
    if twice := [name for name in names if {name, f"{name}_deg"} <= bounds.keys()]:
        raise InputError(f"{KEY}: {part} has both {twice[0]} and {twice[0]}_deg")
    return tuple(bounds.get(name, math.radians(bounds.get(f"{name}_deg", 0))) for name in names)


def _named(part: str, given: Any, known: Collection[str]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"{KEY}: {part} takes {{name: bound}}, got {brief(given)}")
    for name in given.keys() - set(known):
        raise unknown(f"name in {KEY}'s {part}", str(name), known)
    return {name: _bound(f"{part} of {name}", value) for name, value in given.items()}


def _bound(what: str, value: Any) -> float:
    try:
        is_share = isinstance(value, str) and value.endswith("%") and what.startswith("parameters")
        bound = float(value[:-1]) / 100 if is_share else float(value)
    except (TypeError, ValueError):
        bound = math.nan
    if isinstance(value, bool) or not 0 <= bound < math.inf:
        raise InputError(f"{KEY}: {what} must be a number that is not negative, got {brief(value)}")
    return bound
