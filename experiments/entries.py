"""The entries of `envs` and `algorithms`, looked up by name, and those that `--set` picks."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..algos.registry import find_method
from ..common.inputs import InputError, canonical
from ..envs.adapters.gym_env import builtin_name
from ..envs.systems.velocity.tasks import task_name
from .schema import Entry, Layer, choices

OVERRIDE = "override"


def env_entry(written: Entry) -> Entry:
    name = task_name(written.name) or builtin_name(written.name) or written.name
    return Entry(name, written.label or name, written.values)


def algorithm_entry(written: Entry) -> Entry:
    method = find_method(written.name)
    if OVERRIDE in method.keys:
        raise InputError(
            f"{method.name} has a setting called {OVERRIDE}, which is the key that names an "
            "override: rename the setting"
        )
    label = method.name
    if "+" in written.name and method.override:
        # `trpo+bf-line` keeps that spelling as its label, though its name is `bf-line`.
        label = f"{method.learner}+{method.override}"
    return Entry(method.name, written.label or label, written.values)


def takes_override(algorithm: Entry) -> bool:
    """Returns whether this is a learner alone, which the key `override` can put behind one."""
    return not find_method(algorithm.name).override


def behind(algorithm: Entry, overrides: Any) -> list[Entry]:
    """A learner behind each override of a list, or behind the one that is named."""
    entries = []
    for override in choices(OVERRIDE, overrides):
        method = find_method(algorithm.name).behind(override)
        label = algorithm.label
        if method.override and (label == algorithm.name or isinstance(overrides, list)):
            label = f"{label}+{method.override}"
        aliases = algorithm.name, algorithm.label
        entries.append(Entry(method.name, label, algorithm.values, aliases))
    return entries


_LOOK_UP: dict[str, Callable[[Entry], Entry]] = {"envs": env_entry, "algorithms": algorithm_entry}


def entries_of(axis: str, file: Layer, command: Layer) -> tuple[list[Entry], list[Entry]]:
    """The file's entries of an axis, and those that are to be trained."""
    try:
        of_file = [_LOOK_UP[axis](written) for written in file.axes.get(axis, [])]
        _refuse_duplicates(axis, of_file)
        if axis not in command.axes:
            return of_file, of_file
        chosen = []
        for written in command.axes[axis]:
            chosen += _picked(axis, written, of_file)
        _refuse_duplicates(axis, chosen)
    except InputError as error:
        raise InputError(f"{axis}: {error}") from None
    return of_file, chosen


def _refuse_duplicates(axis: str, entries: list[Entry]) -> None:
    seen = set()
    for entry in entries:
        # An override changes the label. Duplicate trials of such entries are found later.
        if axis == "algorithms" and OVERRIDE in entry.values:
            continue
        if entry.label in seen:
            raise InputError(f"duplicate {axis[:-1]} {entry.label!r}; give each its own label")
        seen.add(entry.label)


def _picked(axis: str, written: Entry, of_file: list[Entry]) -> list[Entry]:
    """The file's entries that an item of `--set` names, with its values on top. Else a new one."""
    found = []
    if written.label:
        found = [e for e in _with_label(written.label, of_file) if e.answers_to(written.name)]
    found = found or _with_label(written.name, of_file)
    if not found and axis == "algorithms":
        found = _variants_called(written.name, of_file)
    if not found:
        new = _LOOK_UP[axis](written)
        found = [entry for entry in of_file if entry.name == new.name]
        if not found and axis == "algorithms" and "+" in written.name:
            found = _learners_put_behind(new, of_file)
        if not found:
            return [new]

    picked = [entry.with_values(written.values) for entry in found]
    if not written.label:
        return picked
    if len(picked) > 1:
        labels = ", ".join(entry.label for entry in picked)
        raise InputError(
            f"{written.label} could take its values from several entries of the file ({labels}): "
            "give one of those labels as its name, or add it to the file"
        )
    return [dataclasses.replace(picked[0], label=written.label)]


def _with_label(label: str, entries: list[Entry]) -> list[Entry]:
    found = [entry for entry in entries if entry.label == label]
    found = found or [entry for entry in entries if canonical(entry.label) == canonical(label)]
    # Of `ppo` and `{name: ppo, override: bf-line}`, only the first ends up with the label `ppo`.
    return [entry for entry in found if OVERRIDE not in entry.values] or found


def _variants_called(name: str, of_file: list[Entry]) -> list[Entry]:
    """For `ppo+bf-line`, the file's `{name: ppo, override: [none, bf-line]}` with only that."""
    found = []
    for entry in of_file:
        if OVERRIDE not in entry.values or not takes_override(entry):
            continue
        overrides = entry.values[OVERRIDE]
        variants = behind(entry, overrides)
        for override, variant in zip(choices(OVERRIDE, overrides), variants, strict=True):
            is_called = canonical(name) in (canonical(variant.label), canonical(variant.name))
            if is_called and variant.name != entry.name:
                # A list stays one, since it makes the override a part of the label.
                kept = [override] if isinstance(overrides, list) else override
                found.append(entry.with_values({OVERRIDE: kept}))
    return found


def _learners_put_behind(wanted: Entry, of_file: list[Entry]) -> list[Entry]:
    """For `ppo+bf-line`, the file's `ppo`, which may have that override from a general key."""
    method = find_method(wanted.name)
    learners = [e for e in of_file if e.name == method.learner and OVERRIDE not in e.values]
    return [entry.with_values({OVERRIDE: [method.override]}) for entry in learners]
