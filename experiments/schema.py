"""The shape of an experiment file, and of `--set`: what is written in which place."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from pydantic import Field

from ..common.inputs import Checked, InputError, as_typed, brief, canonical
from ..common.secrets import public_values
from ..envs.adapters.gym_env import builtin_name
from .reading import parse_yaml

ENTRY_AXES = ("envs", "algorithms")
AXES = (*ENTRY_AXES, "seeds")
KWARGS = "kwargs"
"""The key of an environment under which values are always the task's own."""
_MAX_LABEL = 100
_MAX_SEED = 2**32 - 1


@dataclasses.dataclass(frozen=True)
class Entry:
    """One item of `envs` or `algorithms`."""

    name: str
    label: str
    """Empty if none is written, until the name has been looked up."""
    values: dict[str, Any]
    aliases: tuple[str, ...] = ()
    """Its name and label from before it was put behind an override."""

    def answers_to(self, scope: str) -> bool:
        """Returns whether a section with this heading is for the entry, however it is spelled."""
        own_names = {canonical(name) for name in (self.name, self.label, *self.aliases)}
        return canonical(scope) in own_names or builtin_name(scope) in own_names

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Returns the entry with these values on top of its own. `kwargs` are merged key by key."""
        merged = self.values | dict(values)
        if isinstance(self.values.get(KWARGS), dict) and isinstance(values.get(KWARGS), dict):
            merged[KWARGS] = self.values[KWARGS] | values[KWARGS]
        return dataclasses.replace(self, values=merged)


def choices(key: str, value: Any) -> list[Any]:
    """Returns the values that a key is to take in turn: a list's items, or else its one value."""
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{key}: a sweep needs at least one value")
    if has_duplicates(value):
        raise InputError(f"{key}: duplicate value in {brief(value)}")
    return value


def has_duplicates(values: list[Any]) -> bool:
    """Returns whether a value stands twice. Unlike a set, this takes lists and mappings too."""
    return len({repr(value) for value in values}) < len(values)


@dataclasses.dataclass
class Layer:
    """What the file says, or what `--set` says."""

    axes: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    """The entries of `envs` and `algorithms`, and the `seeds`, as far as they are given."""
    shared: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The general keys, which are for all trials."""
    sections: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """The values under a name or a label. Until `settle`, every mapping and dotted key is here."""

    def add(self, written_key: str, value: Any) -> None:
        """Takes one top-level key. Whether a mapping is a section is left to `settle`."""
        key = key_of(written_key)
        if key in AXES:
            _put(self.axes, key, read_axis(key, value))
        elif isinstance(value, dict) or "." in written_key:
            self.sections[written_key] = value
        else:
            _put(self.shared, key, value)

    def settle(self, entries: Sequence[Entry]) -> None:
        """Tells sections from values, now that the labels are known.

        A mapping is a section if its key names an entry, alone or as in `cpo+bf-line`.
        `car.headway` is the key `headway` in the section `car`. Any other mapping is the value of a
        general key.
        """
        written = self.sections
        self.sections = {}
        for name, value in written.items():
            scope, _, key = name.rpartition(".")
            is_named = any(entry.answers_to(name) for entry in entries)
            is_composed = "+" in name and not scope
            if isinstance(value, dict) and (is_named or is_composed):
                self._add_section(name, value)
            elif scope.endswith(f".{KWARGS}"):
                self._add_section(scope.removesuffix(f".{KWARGS}"), {KWARGS: {key: value}})
            elif "." in name:
                self._add_section(scope, {key: value})
            else:
                _put(self.shared, name, value)

    def _add_section(self, scope: str, values: dict[Any, Any]) -> None:
        section = self.sections.setdefault(scope, {})
        for key, value in values.items():
            if key == KWARGS and isinstance(section.get(KWARGS), dict) and isinstance(value, dict):
                section[KWARGS] = section[KWARGS] | value
            else:
                _put(section, key, value)

    def sections_of(self, entry: Entry) -> list[dict[str, Any]]:
        """Returns an entry's sections. That under its label is last, since it beats the others."""
        scopes = [scope for scope in self.sections if entry.answers_to(scope)]
        scopes.sort(key=lambda scope: canonical(scope) == canonical(entry.label))
        return [self.sections[scope] for scope in scopes]


def file_layer(content: object) -> Layer:
    """Returns what a file says, from its content as YAML gives it."""
    if not isinstance(content, dict):
        found = "an empty file" if content is None else brief(content)
        raise InputError(f"expected the keys {', '.join(AXES)}; found {found}")
    layer = Layer()
    for key, value in content.items():
        layer.add(str(key), value)
    return layer


def command_layer(assignments: Iterable[str]) -> Layer:
    """Returns what `--set` says. Where one key is set twice, the later value wins."""
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, got {brief(assignment)}")
        try:
            values[key.strip()] = parse_yaml(text)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return file_layer(values)


def key_of(written: object) -> str:
    """Returns a key in its one spelling: `max-kl` and `max kl` are `max_kl`."""
    return str(written).strip().replace("-", "_").replace(" ", "_")


def _put(target: dict[str, Any], written_key: object, value: Any) -> None:
    key = key_of(written_key)
    if key in target:
        raise InputError(f"duplicate key {brief(key)}")
    target[key] = value


def read_axis(axis: str, value: Any) -> list[Any]:
    """Returns the entries or the seeds in a list, in a text with commas, or in one value."""
    if isinstance(value, str):
        items = [item.strip() for item in value.split(",") if item.strip()]
    elif isinstance(value, list):
        items = value
    else:
        items = [value]
    if value is None or not items:
        raise InputError(f"{axis}: give at least one")
    try:
        if axis == "seeds":
            return _seeds(items)
        return [_entry(item) for item in items]
    except InputError as error:
        raise InputError(f"{axis}: {error}") from None


class _Seed(Checked):
    seed: int = Field(ge=0, le=_MAX_SEED)


def _seeds(items: list[Any]) -> list[int]:
    seeds: dict[int, None] = {}  # A set that keeps its order.
    for item in items:
        try:
            seed = _Seed.parse({"seed": item}).seed
        except InputError:
            raise InputError(
                f"a seed is a whole number from 0 to {_MAX_SEED}, got {brief(item)}"
            ) from None
        if seed in seeds:
            raise InputError(f"duplicate seed {seed}")
        seeds[seed] = None
    return list(seeds)


def _entry(item: object) -> Entry:
    written = item if isinstance(item, dict) else {"name": item}
    values: dict[str, Any] = {}
    for key, value in written.items():
        _put(values, key, value)
    if "name" not in values:
        raise InputError(f"write {{name: …, key: value}} for an entry, got {brief(item)}")
    name = values.pop("name")
    if isinstance(name, int | float):
        raise InputError(f"expected a name, got {brief(name)}. Put such a label in quotes")
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"expected a name, got {brief(name)}")
    label = _label(values.pop("label", ""))
    return Entry(as_typed(name).strip(), label, values)


def _label(written: object) -> str:
    """Returns a label on one line, and without any secret, since it is saved and shown."""
    if not isinstance(written, str | int | float):
        raise InputError(f"label: expected text, got {brief(written)}")
    label = public_values(as_typed(str(written)))
    label = " ".join(label.split())
    if len(label) > _MAX_LABEL or not label.isprintable():
        raise InputError(f"label: use at most {_MAX_LABEL} printable characters: {brief(label)}")
    return label
