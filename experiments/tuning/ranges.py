"""The range of one setting in a search."""

import math
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pydantic import Field

from ...common.inputs import Checked, InputError, brief, canonical
from ..schema import has_duplicates

KINDS = "uniform", "log_uniform", "choice"
MAX_CHOICES = 100
"""Each is tried out before training."""


class Range(NamedTuple):
    """The values that one key may take in a search."""

    kind: str
    """One of `KINDS`."""
    values: list[Any]
    """The two ends, or all the choices."""

    def rounded(self, value: float) -> float:
        """Returns a drawn number, cut to digits that a paper can print as they were used.

        Four digits tell thousands of values apart. A range such as [0.9999, 0.99999] gets as many
        more as its ends have in common.
        """
        low, high = self.values
        magnitude = max(abs(low), abs(high))
        common_digits = math.floor(math.log10(magnitude / (high - low)))
        digits = 4 + max(0, common_digits)
        rounded = float(f"{value:.{digits}g}")
        # Rounding may step over an end that has more digits.
        return min(max(rounded, low), high)


def ranges_in(values: Mapping[Any, Any], prefix: str = "") -> dict[str, Range]:
    """Returns the ranges among these values. One in a mapping is named like `config.clip_param`."""
    found = {}
    for key, written in values.items():
        name = f"{prefix}{key}"
        if _is_range(written):
            found[name] = _parsed(name, written)
        elif isinstance(written, dict):
            found |= ranges_in(written, f"{name}.")
    return found


def filled_in(values: Mapping[Any, Any], drawn: Mapping[str, Any], prefix: str = "") -> Any:
    """Returns the values with a drawn value in the place of each range.

    Args:
        values: A mapping that may hold ranges, at any depth.
        drawn: A value for each range, under the name that `ranges_in` gives it.
        prefix: The start of those names, where `values` is inside another mapping.
    """
    filled = {}
    for key, written in values.items():
        name = f"{prefix}{key}"
        if _is_range(written):
            # Directly in an entry, a list would be a sweep over its items.
            needs_brackets = isinstance(drawn[name], list) and not prefix
            filled[key] = [drawn[name]] if needs_brackets else drawn[name]
        elif isinstance(written, dict):
            filled[key] = filled_in(written, drawn, f"{name}.")
        else:
            filled[key] = written
    return filled


def is_whole_type(annotation: Any) -> bool:
    """Returns whether the only numbers that a declared type takes are whole ones."""
    kinds = set(_alternatives(annotation))
    return int in kinds and float not in kinds


def _alternatives(annotation: Any) -> Iterator[Any]:
    """Yields each type that an annotation allows, as `int | None` allows two."""
    origin = typing.get_origin(annotation)
    if origin is typing.Annotated:
        yield from _alternatives(typing.get_args(annotation)[0])
    elif origin in (typing.Union, types.UnionType):
        for alternative in typing.get_args(annotation):
            yield from _alternatives(alternative)
    elif isinstance(annotation, str):
        # With `from __future__ import annotations`, a signature holds its types as text.
        yield from (kind for kind in (int, float) if kind.__name__ in annotation)
    else:
        yield annotation


def _kind_of(written_key: object) -> str:
    return canonical(str(written_key)).replace("-", "_")


def _is_range(written: object) -> bool:
    return isinstance(written, dict) and any(_kind_of(key) in KINDS for key in written)


def _parsed(key: str, written: dict[Any, Any]) -> Range:
    written_kind, values = next(iter(written.items()))
    if len(written) > 1 or not isinstance(values, list):
        raise InputError(f"{key}: write a range as {{uniform: [LOW, HIGH]}}, got {brief(written)}")
    kind = _kind_of(written_kind)
    if kind == "choice":
        _check_choices(key, values)
        return Range(kind, values)
    return Range(kind, _parsed_ends(key, kind, values))


def _check_choices(key: str, values: list[Any]) -> None:
    if len(values) > MAX_CHOICES:
        raise InputError(
            f"{key}: a choice of {len(values):,} values is over the limit of {MAX_CHOICES}. "
            "For numbers, write uniform or log_uniform"
        )
    if len(values) < 2 or has_duplicates(values):
        raise InputError(f"{key}: a choice needs two or more different values")


class _End(Checked):
    # A whole number stays one, since an end is tried out and RLlib takes no 2.0 for a count.
    value: int | float = Field(gt=-1e300, lt=1e300)


def _parsed_ends(key: str, kind: str, values: list[Any]) -> list[float]:
    refusal = InputError(f"{key}: {kind} needs two numbers, the lower first, got {brief(values)}")
    try:
        ends = [_End.parse({"value": value}).value for value in values]
    except InputError:
        raise refusal from None
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise refusal
    if kind == "log_uniform" and ends[0] <= 0:
        raise InputError(f"{key}: log_uniform needs positive ends, got {brief(values)}")
    return ends
