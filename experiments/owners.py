"""Gives each value of an experiment its one owner: the task, the learner or the override.

A value is `Given` in some `Scope`: for all trials, for one environment or for one algorithm. The
`Grid` first checks that each key has one owner. It then makes a `Pair` of each environment and each
algorithm, which holds the value that counts there for each key.
"""

import dataclasses
import enum
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..algos.registry import Method, find_method
from ..common.inputs import InputError, brief, unknown
from ..envs.adapters.batches import names_system
from ..envs.adapters.gym_env import TIME_LIMIT
from .entries import OVERRIDE, behind, entries_of, takes_override
from .keywords import Keywords, keywords_of
from .schema import AXES, KWARGS, Entry, Layer, choices
from .trials import MAX_TRIALS, RunOptions, too_many_trials


class Scope(enum.Enum):
    """For whom a value is written. Each of these takes precedence over those before it."""

    ALL = enum.auto()
    ENV = enum.auto()
    ALGORITHM = enum.auto()


class Given(NamedTuple):
    """One value, and the place in which it is written."""

    key: str
    value: Any
    scope: Scope
    is_from_command: bool = False
    is_in_kwargs: bool = False

    @property
    def is_swept(self) -> bool:
        """Whether it is a list of values to try. Under `kwargs` a list is one value."""
        return isinstance(self.value, list) and not self.is_in_kwargs

    @property
    def choices(self) -> list[Any]:
        """The values to try in turn."""
        return choices(self.key, self.value) if self.is_swept else [self.value]

    @property
    def precedence(self) -> tuple[bool, int]:
        """`--set` beats the file, and within each a narrower scope beats a wider one."""
        return self.is_from_command, self.scope.value


@dataclasses.dataclass(frozen=True)
class Task:
    """An environment's entry, with all that is written for it, and the keywords that it takes."""

    entry: Entry
    given: list[Given]
    keywords: Keywords

    @functools.cached_property
    def kwargs(self) -> set[str]:
        """The keys that are written under its `kwargs`."""
        return {given.key for given in self.given if given.is_in_kwargs}

    def takes(self, given: Given) -> bool:
        """Returns whether a value, in the place where it is written, goes to this task."""
        if given.key in self.kwargs:
            return given.is_in_kwargs
        if given.scope is Scope.ENV:
            return given.key in self.keywords.types or self.keywords.takes_any
        if given.key == TIME_LIMIT:
            return True
        # From any other place only a system takes its parameters. A Gymnasium task's keywords are
        # not ours, so one of them may have the name of a setting.
        return self.declares(given) and names_system(self.entry.name)

    def declares(self, given: Given) -> bool:
        """Returns whether the task has such a keyword, and does not get it from its `kwargs`."""
        return given.key in self.keywords.types and given.key not in self.kwargs


class Pair(NamedTuple):
    """An environment and an algorithm, with the value that counts for each of their keys."""

    task: Task
    algorithm: Entry
    """It is behind its override, if it has one here."""
    method: Method
    override: Given | None
    """The value of the key `override` that counts here, if there is one."""
    parameters: dict[str, Given]
    """The values that the task takes."""
    settings: dict[str, Given]
    """The values that the learner or the override takes."""
    received: list[Given]
    """All that reached the pair, also where a narrower scope then beat it."""

    @property
    def env(self) -> Entry:
        return self.task.entry

    @property
    def in_effect(self) -> list[Given]:
        """The value that counts, for each key of the task and of the algorithm."""
        return [*self.parameters.values(), *self.settings.values()]

    def takes(self, key: str) -> bool:
        """Returns whether a value of this key is in effect here."""
        return key in self.settings or key in self.parameters

    def declared_type(self, key: str) -> Any:
        """Returns the annotation that a key has in its owner, or None if it has none."""
        field = self.method.field(key)
        if field is not None and key in self.settings:
            return field.annotation
        return self.task.keywords.types.get(key)


class Grid:
    """An experiment file with `--set` on top. Making one checks that each key has one owner.

    The file's entries that `--set` leaves out count in that check. So a key of the file stays
    valid, and keeps its owner, whichever entries are trained.
    """

    def __init__(self, file: Layer, command: Layer) -> None:
        self._file = file
        self._command = command
        _require_axes(file, command)
        self.seeds: list[int] = (file.axes | command.axes)["seeds"]
        file_envs, envs = entries_of("envs", file, command)
        file_algorithms, self.algorithms = entries_of("algorithms", file, command)
        # This comes early, since the checks below look at each environment with each algorithm.
        if len(envs) * len(self.algorithms) > MAX_TRIALS:
            raise too_many_trials()
        all_envs = _chosen_and_others(envs, file_envs)
        all_algorithms = _chosen_and_others(self.algorithms, file_algorithms)

        for layer in (file, command):
            layer.settle([*all_envs, *all_algorithms])
        self._general = [
            *_given_in(file.shared, Scope.ALL),
            *_given_in(command.shared, Scope.ALL, is_from_command=True),
        ]
        self._all_tasks = [self._task_of(env) for env in all_envs]
        self.tasks = self._all_tasks[: len(envs)]
        self._families = [self._family_of(algorithm) for algorithm in all_algorithms]

        # Each key must have one owner, wherever it is written.
        self._check_sections()
        settings = _settings_of(self._families)
        self._check_general_keys(settings)
        self._check_env_keys(settings)
        self._check_algorithm_keys()

    @property
    def options(self) -> RunOptions:
        """The general keys that say how the trials are run."""
        return RunOptions.parse(RunOptions.values_in(self._file.shared | self._command.shared))

    def pairs(self) -> Iterator[Pair]:
        """Yields each environment with each algorithm, behind the overrides that it has there."""
        for task in self.tasks:
            for algorithm in self.algorithms:
                yield from self.pairs_of(task, algorithm)

    def pairs_of(self, task: Task, algorithm: Entry) -> list[Pair]:
        """Returns one pair, or one for each override if the algorithm has a list of them here."""
        overrides = self._overrides_named(task, algorithm)
        if not overrides:
            return [self._pair(task, algorithm, overrides)]
        variants = behind(algorithm, overrides[-1].value)
        return [self._pair(task, variant, overrides) for variant in variants]

    def refuse_idle_assignments(self, pairs: list[Pair]) -> None:
        """Raises for a value of `--set` that reaches none of these pairs."""
        from_command = _received_from_command(pairs)
        reached = {given.key for given in from_command if given.scope is Scope.ALL}
        for key in self._command.shared:
            if key not in reached and key not in RunOptions.model_fields:
                raise _without_effect(key)

        for scope, values in self._command.sections.items():
            named = [
                pair
                for pair in pairs
                if pair.env.answers_to(scope) or pair.algorithm.answers_to(scope)
            ]
            reached = {given.key for given in _received_from_command(named)}
            if named:
                # An environment takes whatever stands under its `kwargs`.
                reached.add(KWARGS)
            for key in values:
                if key not in reached:
                    raise _without_effect(f"{scope}.{key}")

    def unreached(self, pairs: list[Pair]) -> dict[str, list[str]]:
        """Returns for each general key the labels of the algorithms or tasks that it misses."""
        missed_by_key = {}
        for key in dict.fromkeys(given.key for given in self._general):
            if key in RunOptions.model_fields:
                continue
            is_parameter = any(key in pair.parameters for pair in pairs)
            labels = []
            reached = set()
            for pair in pairs:
                label = pair.env.label if is_parameter else pair.algorithm.label
                labels.append(label)
                if any(given.key == key and given.scope is Scope.ALL for given in pair.received):
                    reached.add(label)
            missed = [label for label in dict.fromkeys(labels) if label not in reached]
            if missed:
                missed_by_key[key] = missed
        return missed_by_key

    def written_for(self, entry: Entry, scope: Scope) -> list[Given]:
        """Returns what is written in an entry and under its name or label. A later value wins."""
        found = []
        for values in (*self._file.sections_of(entry), entry.values):
            found += _given_in(values, scope)
        for values in self._command.sections_of(entry):
            found += _given_in(values, scope, is_from_command=True)
        return found

    def _task_of(self, env: Entry) -> Task:
        written = self.written_for(env, Scope.ENV)
        given = []
        for item in written:
            if item.key == KWARGS:
                given += _from_kwargs(item)
            else:
                given.append(item)
        is_in_other_python = any(item.key == "python" for item in given)
        keywords = keywords_of(env.name, is_in_other_python)
        if any(item.key == KWARGS for item in written):
            # Whatever it takes without declaring it is then written there.
            keywords = keywords._replace(takes_any=False)
        return Task(env, given, keywords)

    def _offered_to(self, task: Task, algorithm: Entry) -> list[Given]:
        """Returns all that is written for a pair, each value after those that it beats."""
        offered = [*self._general, *task.given, *self.written_for(algorithm, Scope.ALGORITHM)]
        return sorted(offered, key=lambda given: given.precedence)

    def _overrides_named(self, task: Task, algorithm: Entry) -> list[Given]:
        """Returns the values of the key `override` for a pair. The last one counts."""
        if not takes_override(algorithm):
            return []
        offered = self._offered_to(task, algorithm)
        return [given for given in offered if given.key == OVERRIDE and not given.is_in_kwargs]

    def _family_of(self, algorithm: Entry) -> list[Entry]:
        """Returns the entry, and then itself behind each override that is named for it anywhere."""
        family = {(algorithm.name, algorithm.label): algorithm}
        for task in self._all_tasks:
            for override in self._overrides_named(task, algorithm):
                for variant in behind(algorithm, override.value):
                    family.setdefault((variant.name, variant.label), variant)
        return list(family.values())

    def _pair(self, task: Task, algorithm: Entry, overrides: list[Given]) -> Pair:
        """Hands each value to its owner. `algorithm` is behind the last of `overrides` already."""
        method = find_method(algorithm.name)
        setting_keys = method.keys
        parameters = {}
        settings = {}
        received = list(overrides)
        for given in self._offered_to(task, algorithm):
            if task.takes(given):
                parameters[given.key] = given
                received.append(given)
            elif given.key in setting_keys:
                settings[given.key] = given
                received.append(given)
        override = overrides[-1] if overrides else None
        return Pair(task, algorithm, method, override, parameters, settings, received)

    def _check_sections(self) -> None:
        """Raises for a section that names nothing, or both an environment and an algorithm."""
        envs = [task.entry for task in self._all_tasks]
        algorithms = [entry for family in self._families for entry in family]
        for scope in (*self._file.sections, *self._command.sections):
            is_env = any(env.answers_to(scope) for env in envs)
            is_algorithm = any(algorithm.answers_to(scope) for algorithm in algorithms)
            if is_env and is_algorithm:
                raise InputError(f"{scope} names an environment and an algorithm: relabel one")
            if not is_env and not is_algorithm:
                labels = [entry.label for entry in (*envs, *algorithms)]
                raise unknown("environment or algorithm", scope, labels)

    def _check_general_keys(self, settings: dict[str, str]) -> None:
        for given in self._general:
            if given.key in RunOptions.model_fields:
                continue
            other_names = [*AXES, *RunOptions.model_fields]
            # A mapping may be a section whose heading is mistyped.
            if isinstance(given.value, dict):
                other_names += [task.entry.label for task in self._all_tasks]
                other_names += [family[0].label for family in self._families]
            kind = "key for these trials"
            _require_one_owner(given, self._all_tasks, settings, kind, other_names)

    def _check_env_keys(self, settings: dict[str, str]) -> None:
        for task in self._all_tasks:
            for given in task.given:
                _require_one_owner(given, [task], settings, f"key of {task.entry.label}", [KWARGS])

    def _check_algorithm_keys(self) -> None:
        for family in self._families:
            label = family[0].label
            settings = _settings_of([family])
            for entry in family:
                for given in self.written_for(entry, Scope.ALGORITHM):
                    if given.key == OVERRIDE and OVERRIDE not in settings:
                        raise InputError(
                            f"{label} has its override already: name a learner instead"
                        )
                    _require_one_owner(given, self._all_tasks, settings, f"key of {label}", [])


def _require_axes(file: Layer, command: Layer) -> None:
    """Raises unless `envs`, `algorithms` and `seeds` are all given."""
    written = [*file.shared, *file.sections, *command.shared, *command.sections]
    for axis in AXES:
        if axis in file.axes or axis in command.axes:
            continue
        # `seed` and `Environments` begin as the missing key does.
        for key in written:
            if key.lower().startswith(axis[:3]):
                raise unknown("key", key, [axis])
        raise InputError(f"{axis}: key is missing")


def _chosen_and_others(chosen: list[Entry], file_entries: list[Entry]) -> list[Entry]:
    """Returns the chosen entries, and after them the file's others."""
    by_label = {entry.label: entry for entry in chosen}
    return chosen + [entry for entry in file_entries if by_label.get(entry.label) != entry]


def _received_from_command(pairs: list[Pair]) -> list[Given]:
    return [given for pair in pairs for given in pair.received if given.is_from_command]


def _without_effect(key: str) -> InputError:
    return InputError(f"{key} would have no effect: none of these trials takes it")


def _given_in(
    values: Mapping[str, Any], scope: Scope, is_from_command: bool = False
) -> list[Given]:
    return [Given(key, value, scope, is_from_command) for key, value in values.items()]


def _from_kwargs(kwargs: Given) -> list[Given]:
    """Returns a value for each item of a `kwargs` mapping."""
    mapping = kwargs.value
    if not isinstance(mapping, dict) or not all(isinstance(key, str) for key in mapping):
        raise InputError(f"{KWARGS}: expected a mapping of keywords, got {brief(mapping)}")
    return [
        Given(key, value, kwargs.scope, kwargs.is_from_command, is_in_kwargs=True)
        for key, value in mapping.items()
    ]


def _settings_of(families: list[list[Entry]]) -> dict[str, str]:
    """Returns the keys that these algorithms take, each with the label of the first to take it."""
    settings: dict[str, str] = {}
    for family in families:
        for entry in family:
            for key in find_method(entry.name).keys:
                settings.setdefault(key, entry.label)
        if takes_override(family[0]):
            settings.setdefault(OVERRIDE, family[0].label)
    return settings


def _require_one_owner(
    given: Given, tasks: list[Task], settings: dict[str, str], kind: str, other_names: list[str]
) -> None:
    """Raises unless the value is for tasks alone, or for algorithms alone.

    Args:
        given: The value.
        tasks: The tasks that its place is for.
        settings: The keys of the algorithms that its place is for, each with such a label.
        kind: What an error calls the key, such as `key of car`.
        other_names: Other names that a mistyped key may have been meant for.
    """
    key = given.key
    if given.is_in_kwargs:
        return
    is_setting = key in settings
    takers = [task for task in tasks if task.takes(given)]
    if takers and is_setting:
        raise _two_owners(key, takers[0], settings[key])
    if takers:
        return

    # No task takes it from here, though it may look as if one did.
    namesakes = [task for task in tasks if given.scope is Scope.ALL and task.declares(given)]
    if namesakes and is_setting:
        raise _two_owners(key, namesakes[0], settings[key])
    if namesakes:
        label = namesakes[0].entry.label
        raise InputError(f"{key} is a keyword of {label}: put it into that entry")

    with_it_in_kwargs = [task for task in tasks if key in task.kwargs]
    # `--set oven.temperature=…` looks as if it changed the value under the oven's `kwargs`.
    is_misleading = given.is_from_command and given.scope is Scope.ENV
    if with_it_in_kwargs and (is_misleading or not is_setting):
        label = with_it_in_kwargs[0].entry.label
        raise InputError(f"{label} takes {key} from its {KWARGS}: set {label}.{KWARGS}.{key}")
    if is_setting:
        return

    parameters = [name for task in tasks for name in task.keywords.types]
    error = unknown(kind, key, {*settings, *parameters, *other_names} - {key})
    if given.scope is Scope.ENV and not names_system(tasks[0].entry.name):
        raise InputError(f"{error} (a keyword that the task does not declare goes under kwargs)")
    raise error


def _two_owners(key: str, task: Task, algorithm: str) -> InputError:
    env = task.entry.label
    if key in task.keywords.types:
        for_the_setting = f"the setting in the entry of {algorithm}"
    else:
        for_the_setting = f"if it is the setting, add `{KWARGS}: {{}}` there"
    return InputError(
        f"{key} could be a keyword of {env} or a setting of {algorithm}. Write the task's value as "
        f"`{KWARGS}: {{{key}: …}}` in the entry of {env}, and {for_the_setting}"
    )
