"""The range of one setting in a search."""

import math
from typing import Any, NamedTuple

from ..inputs import InputError, brief, canonical

KINDS = "uniform", "log_uniform", "choice"


class Range(NamedTuple):
    kind: str
    values: list[Any]
    """The two ends, or all the choices."""


def range_in(key: str, written: object) -> Range | None:
    """The range that is written as `{uniform: [0.1, 0.3]}`, or None for any other value."""
    if not isinstance(written, dict):
        return None
    kinds = [canonical(str(kind)).replace("-", "_") for kind in written]
    if not set(kinds) & set(KINDS):
        return None
    (kind, *others), values = kinds, next(iter(written.values()))
    if others or not isinstance(values, list):
        raise InputError(f"{key}: write a range as {{uniform: [LOW, HIGH]}}, got {brief(written)}")
    if kind == "choice":
        if len(set(map(repr, values))) < max(2, len(values)):
            raise InputError(f"{key}: a choice needs two or more different values")
        return Range(kind, values)
    ends = list(map(_number, values))
    if len(ends) != 2 or not all(map(math.isfinite, ends)) or ends[0] >= ends[1]:
        raise InputError(f"{key}: {kind} needs two numbers, the lower first, got {brief(values)}")
    if kind == "log_uniform" and ends[0] <= 0:
        raise InputError(f"{key}: log_uniform needs positive ends, got {brief(values)}")
    return Range(kind, ends)


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan
