"""The entries of `envs` and `algorithms`, looked up by name, and those that `--set` picks."""

import dataclasses
from typing import Any

from ..algos.registry import find_method
from ..common.inputs import InputError, canonical
from ..envs.adapters.gym_env import builtin_name
from ..envs.systems.velocity.tasks import task_name
from .schema import Entry, Layer, choices

OVERRIDE = "override"


def _looked_up(axis: str, written: Entry) -> Entry:
    """Returns an entry with its name in our spelling, and with a label if it has none."""
    return _env_entry(written) if axis == "envs" else _algorithm_entry(written)


def _env_entry(written: Entry) -> Entry:
    name = task_name(written.name) or builtin_name(written.name) or written.name
    return Entry(name, written.label or name, written.values)


def _algorithm_entry(written: Entry) -> Entry:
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
    """Returns a learner behind each override of a list, or behind the one that is named."""
    entries = []
    for override in choices(OVERRIDE, overrides):
        # A value that is missing, as from an unset shell variable, must not take a filter away.
        if override is None:
            raise InputError(f"{OVERRIDE} is empty: name one, or write {OVERRIDE}: none")
        method = find_method(algorithm.name).behind(override)
        label = algorithm.label
        # A label of the user's own stays as it is, unless it must tell several overrides apart.
        has_own_label = label != algorithm.name
        if method.override and (not has_own_label or isinstance(overrides, list)):
            label = f"{label}+{method.override}"
        aliases = algorithm.name, algorithm.label
        entries.append(Entry(method.name, label, algorithm.values, aliases))
    return entries


def entries_of(axis: str, file: Layer, command: Layer) -> tuple[list[Entry], list[Entry]]:
    """Returns the file's entries of `envs` or `algorithms`, and those that are to be trained."""
    try:
        file_entries = [_looked_up(axis, written) for written in file.axes.get(axis, [])]
        _refuse_duplicates(axis, file_entries)
        if axis not in command.axes:
            return file_entries, file_entries
        chosen = []
        for written in command.axes[axis]:
            chosen += _picked(axis, written, file_entries)
        _refuse_duplicates(axis, chosen)
    except InputError as error:
        raise InputError(f"{axis}: {error}") from None
    return file_entries, chosen


def _refuse_duplicates(axis: str, entries: list[Entry]) -> None:
    seen = set()
    for entry in entries:
        # An override changes the label. Duplicate trials of such entries are found later.
        if axis == "algorithms" and OVERRIDE in entry.values:
            continue
        if entry.label in seen:
            kind = axis.removesuffix("s")
            raise InputError(f"duplicate {kind} {entry.label!r}; give each its own label")
        seen.add(entry.label)


def _picked(axis: str, written: Entry, file_entries: list[Entry]) -> list[Entry]:
    """Returns the file's entries that an item of `--set` names, with its values, or a new one."""
    found = _named_by(axis, written, file_entries)
    if not found:
        return [_looked_up(axis, written)]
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


def _named_by(axis: str, written: Entry, file_entries: list[Entry]) -> list[Entry]:
    """Returns the file's entries that an item of `--set` names, by the first rule to find any."""
    # 1. The entry with the item's label and its name.
    if written.label:
        labelled = _with_label(written.label, file_entries)
        found = [entry for entry in labelled if entry.answers_to(written.name)]
        if found:
            return found
    # 2. The entry that has the item's name as its label.
    found = _with_label(written.name, file_entries)
    if found:
        return found
    # 3. A learner that gets such a label from its override.
    if axis == "algorithms":
        found = _variants_called(written.name, file_entries)
        if found:
            return found
    # 4. The entries with that name, whatever their labels.
    name = _looked_up(axis, written).name
    found = [entry for entry in file_entries if entry.name == name]
    if found:
        return found
    # 5. For a name such as `ppo+bf-line`, the entries of its learner.
    if axis == "algorithms" and "+" in written.name:
        return _learners_put_behind(name, file_entries)
    return []


def _with_label(label: str, entries: list[Entry]) -> list[Entry]:
    """Returns the entries with exactly this label, or else with another spelling of it."""
    found = [entry for entry in entries if entry.label == label]
    if not found:
        found = [entry for entry in entries if canonical(entry.label) == canonical(label)]
    # Of `ppo` and `{name: ppo, override: bf-line}`, only the first ends up with the label `ppo`.
    without_override = [entry for entry in found if OVERRIDE not in entry.values]
    return without_override or found


def _variants_called(name: str, file_entries: list[Entry]) -> list[Entry]:
    """Returns the entries that one of their overrides gives this name, each with only that one.

    So `ppo+bf-line` picks a half of `{name: ppo, override: [none, bf-line]}`.
    """
    found = []
    for entry in file_entries:
        if OVERRIDE not in entry.values or not takes_override(entry):
            continue
        overrides = entry.values[OVERRIDE]
        variants = behind(entry, overrides)
        for override, variant in zip(choices(OVERRIDE, overrides), variants, strict=True):
            is_called = canonical(name) in (canonical(variant.label), canonical(variant.name))
            has_override = variant.name != entry.name
            if is_called and has_override:
                # A list stays one, since it makes the override a part of the label.
                kept = [override] if isinstance(overrides, list) else override
                found.append(entry.with_values({OVERRIDE: kept}))
    return found


def _learners_put_behind(name: str, file_entries: list[Entry]) -> list[Entry]:
    """Returns the file's `ppo` behind `bf-line`, for a name such as `ppo+bf-line`.

    The file may give it that override through a general key, which its entry does not show.
    """
    method = find_method(name)
    return [
        entry.with_values({OVERRIDE: [method.override]})
        for entry in file_entries
        if entry.name == method.learner and OVERRIDE not in entry.values
    ]
