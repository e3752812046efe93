"""Checking what users type: names, `module:attribute` references and groups of settings."""

import difflib
import importlib
import os
import re
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, Self

import pydantic
from pydantic.fields import FieldInfo


class InputError(ValueError):
    """Bad input. The message names the cause and is fit to show without a traceback."""


class Caution(UserWarning):
    """Work goes on, but its result may mislead. The command line shows each on one line."""


class SafetyWarning(Caution, RuntimeWarning):
    """An override's guarantee does not hold."""


def canonical(name: str) -> str:
    """Spell `BF Lag` and `bf_lag` as `bf-lag`."""
    return re.sub(r"[\s_-]+", "-", name.strip().lower())


def as_typed(text: str) -> str:
    """Under an ASCII locale, Python leaves the accents in a command's arguments undecoded."""
    return re.sub(
        "[\udc80-\udcff]+", lambda run: os.fsencode(run[0]).decode(errors="replace"), text
    )


def slug(text: str) -> str:
    """A short part of a file name that is safe everywhere. Different texts may share one."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:40].strip("-") or "x"


def brief(value: object) -> str:
    """A value's repr, cut short enough for a one-line message."""
    shortener = reprlib.Repr()
    shortener.maxstring = shortener.maxother = 80
    shortener.maxlevel = 2
    return shortener.repr(value)


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with its nearest matches."""
    choices = sorted(set(known))
    typed = name[:80].lower()
    nearest = difflib.get_close_matches(typed, choices, n=1)
    nearest = nearest if typed not in nearest else []
    containing = [choice for choice in choices if len(typed) > 2 and typed in choice]
    matches = list(dict.fromkeys(nearest + containing))[:3]
    if matches:
        hint = f"did you mean {' or '.join(map(repr, matches))}?"
    elif len(choices) > 12:
        hint = f"the nearest is {difflib.get_close_matches(typed, choices, 1, 0)[0]!r}"
    else:
        hint = f"choose from {', '.join(choices)}" if choices else "there are none to set"
    return InputError(f"unknown {kind} {brief(name)}; {hint}")


def is_reference(name: str) -> bool:
    """Whether a name has the form `module:attribute`."""
    module, colon, attribute = name.partition(":")
    return (
        bool(colon) and attribute.isidentifier() and all(map(str.isidentifier, module.split(".")))
    )


def load_reference(reference: str) -> Any:
    """Import `module:attribute`."""
    module_name, _, attribute = reference.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"cannot import {module_name!r}: {cause}") from error
    if not hasattr(module, attribute):
        public = (name for name in vars(module) if not name.startswith("_"))
        raise unknown(f"attribute of {module_name}", attribute, public)
    return getattr(module, attribute)


class Checked(pydantic.BaseModel):
    """A frozen group of named values with ranges."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans_as_numbers(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        field: FieldInfo = cls.model_fields[str(info.field_name)]
        if isinstance(value, bool) and field.annotation is not bool:
            raise ValueError("true and false are not values of this key")
        return value

    @classmethod
    def values_in(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the values whose keys belong to this group."""
        return {key: value for key, value in values.items() if key in cls.model_fields}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate, turning pydantic's report into one short message."""
        for key in values:
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        try:
            return cls.model_validate(dict(values))
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            message = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if first["loc"]:
                message = f"{first['loc'][0]}: {message}, got {brief(first['input'])}"
            raise InputError(message) from None
