"""The shape of an experiment file, and of `--set`: which value is meant for whom."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from ..algos.registry import find_method
from ..algos.settings import START_FROM
from ..envs.adapters.batches import names_system
from ..envs.adapters.gym_env import TIME_LIMIT, builtin_name
from ..envs.registry import parameter_defaults
from ..envs.systems.velocity.tasks import task_name
from ..envs.uncertainty import KEY as UNCERTAINTY
from ..inputs import InputError, as_typed, brief, canonical, unknown
from .reading import parse_yaml
from .secrets import public_values

ENTRY_AXES = ("envs", "algorithms")
AXES = (*ENTRY_AXES, "seeds")
OVERRIDE = "override"
_TAKE_MAPPINGS = (UNCERTAINTY, "cost_limit", START_FROM)
_MAX_LABEL = 100
_MAX_SEED = 2**32 - 1


@dataclasses.dataclass(frozen=True)
class Entry:
    """One item of `envs` or `algorithms`."""

    name: str
    label: str
    values: dict[str, Any]
    keys: list[str] | None
    """Its own parameters or settings. None for a Gymnasium id, whose keywords are not known."""
    aliases: tuple[str, ...] = ()
    """Its name and label from before it was put behind an override."""

    def answers_to(self, scope: str) -> bool:
        spellings = {canonical(scope), builtin_name(scope)}
        return not spellings.isdisjoint(map(canonical, (self.name, self.label, *self.aliases)))

    @property
    def takes_override(self) -> bool:
        """Whether it is a learner alone, for which `override` is no setting of its own."""
        return OVERRIDE not in (self.keys or ()) and not find_method(self.name).override

    def behind(self, overrides: Any) -> list["Entry"]:
        """This learner behind each override of a list, or behind the one that is named."""
        entries = []
        for override in choices(OVERRIDE, overrides):
            method = find_method(self.name).behind(override)
            label = self.label
            if method.override and (label == self.name or isinstance(overrides, list)):
                label = f"{label}+{method.override}"
            entries.append(
                Entry(method.name, label, self.values, method.keys, (self.name, self.label))
            )
        return entries


def choices(key: str, value: Any) -> list[Any]:
    """What a key sweeps over."""
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{key}: a sweep needs at least one value")
    if len(set(map(repr, value))) < len(value):
        raise InputError(f"{key}: duplicate value in {brief(value)}")
    return value


@dataclasses.dataclass
class Layer:
    """What the file says, or what `--set` says."""

    axes: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    shared: dict[str, Any] = dataclasses.field(default_factory=dict)
    sections: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    dotted: dict[str, dict[Any, Any]] = dataclasses.field(default_factory=dict)
    """Mappings under a key with a dot, until `settle_dotted` knows the labels."""

    def add(self, written_key: str, value: Any) -> None:
        scope, _, key = written_key.rpartition(".")
        if isinstance(value, dict) and key_of(key) not in (*AXES, *_TAKE_MAPPINGS):
            if scope:
                self.dotted[written_key] = value
            else:
                self._add_section(written_key, value)
        elif scope:
            _put(self.sections.setdefault(scope, {}), key, value)
        elif key_of(key) in AXES:
            _put(self.axes, key, _read_axis(key_of(key), value))
        else:
            _put(self.shared, key, value)

    def settle_dotted(self, entries: list[Entry]) -> None:
        """`task.zones: {…}` is the argument `zones` of the entry `task`, or a label's section."""
        for written_key, value in self.dotted.items():
            scope, _, key = written_key.rpartition(".")
            is_label = any(entry.answers_to(written_key) for entry in entries)
            if not is_label and any(entry.answers_to(scope) for entry in entries):
                self._add_section(scope, {key: value})
            else:
                self._add_section(written_key, value)

    def _add_section(self, scope: str, values: dict[Any, Any]) -> None:
        section = self.sections.setdefault(scope, {})
        for key, value in values.items():
            _put(section, key, value)

    def scoped(self, entry: Entry) -> dict[str, Any]:
        """The values in the sections for this entry. One under its label beats one under its
        name."""
        scopes = sorted(filter(entry.answers_to, self.sections), key=entry.label.__eq__)
        return {key: value for scope in scopes for key, value in self.sections[scope].items()}


def file_layer(content: object) -> Layer:
    if not isinstance(content, dict):
        found = "an empty file" if content is None else brief(content)
        raise InputError(f"expected the keys {', '.join(AXES)}; found {found}")
    layer = Layer()
    for key, value in content.items():
        layer.add(str(key), value)
    return layer


def command_layer(assignments: Iterable[str]) -> Layer:
    """The values of `--set`. Where one key is set twice, the later value wins."""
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
    return str(written).strip().replace("-", "_").replace(" ", "_")


def _put(target: dict[str, Any], written_key: object, value: Any) -> None:
    if (key := key_of(written_key)) in target:
        raise InputError(f"duplicate key {brief(key)}")
    target[key] = value


def _read_axis(axis: str, value: Any) -> list[Any]:
    if isinstance(value, str):
        value = [item.strip() for item in value.split(",") if item.strip()]
    items = value if isinstance(value, list) else [] if value is None else [value]
    if not items:
        raise InputError(f"{axis}: give at least one")
    readers: dict[str, Callable[[Any], Any]] = {"envs": _env, "algorithms": _algorithm}
    try:
        read = [readers.get(axis, _seed)(item) for item in items]
    except InputError as error:
        raise InputError(f"{axis}: {error}") from None
    seen = set()
    for item in read:
        identity = item.label if isinstance(item, Entry) else item
        if axis == "algorithms" and OVERRIDE in item.values:
            continue  # Its labels are not known yet. Duplicate trials are found later.
        if identity in seen:
            hint = "" if axis == "seeds" else "; give each its own label"
            raise InputError(f"{axis}: duplicate {axis[:-1]} {identity!r}{hint}")
        seen.add(identity)
    return read


def _seed(item: object) -> int:
    if isinstance(item, str) and item.strip().isdecimal() and len(item) < 20:
        item = int(item)
    if isinstance(item, bool) or not isinstance(item, int) or not 0 <= item <= _MAX_SEED:
        raise InputError(f"a seed is a whole number from 0 to {_MAX_SEED}, got {brief(item)}")
    return item


def _env(item: object) -> Entry:
    name, label, values = _parts(item)
    if task := task_name(name):
        return Entry(task, label or task, values, [TIME_LIMIT])
    name = builtin_name(name) or name
    keys = [*parameter_defaults(name), TIME_LIMIT] if names_system(name) else None
    return Entry(name, label or name, values, keys)


def _algorithm(item: object) -> Entry:
    name, label, values = _parts(item)
    method = find_method(name)
    written = f"{method.learner}+{method.override}" if "+" in name and method.override else ""
    return Entry(method.name, label or written or method.name, values, method.keys)


def _parts(item: object) -> tuple[str, str, dict[str, Any]]:
    values: dict[str, Any] = {}
    for key, value in (item if isinstance(item, dict) else {"name": item}).items():
        _put(values, key, value)
    if "name" not in values:
        raise InputError(f"write {{name: …, key: value}} for an entry, got {brief(item)}")
    name = values.pop("name")
    label = values.pop("label", "")
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"expected a name, got {brief(name)}")
    if not isinstance(label, str | int | float):
        raise InputError(f"label: expected text, got {brief(label)}")
    label = " ".join(public_values(as_typed(str(label))).split())
    if len(label) > _MAX_LABEL or not label.isprintable():
        raise InputError(f"label: use at most {_MAX_LABEL} printable characters: {brief(label)}")
    return name.strip(), label, values


def require_known(keys: Iterable[str], known: Iterable[str], where: str = "") -> None:
    known = set(known)
    for key in keys:
        if key not in known:
            raise unknown(f"key of {where}" if where else "key for these trials", key, known)
