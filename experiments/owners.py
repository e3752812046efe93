"""Gives each value of an experiment its one owner: the task, the learner or the override."""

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
    """For whom a value is written."""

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
        return {given.key for given in self.given if given.is_in_kwargs}

    def takes(self, given: Given) -> bool:
        if given.key in self.kwargs:
            return given.is_in_kwargs
        if given.scope is Scope.ENV:
            return given.key in self.keywords.types or self.keywords.takes_any
        # A Gymnasium task's keywords are not ours, so one may be a namesake of any other key.
        return given.key == TIME_LIMIT or (self.declares(given) and names_system(self.entry.name))

    def declares(self, given: Given) -> bool:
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
        return [*self.parameters.values(), *self.settings.values()]

    def takes(self, key: str) -> bool:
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
        envs_of_file, envs = entries_of("envs", file, command)
        algorithms_of_file, self.algorithms = entries_of("algorithms", file, command)
        # Now, since the checks below look at each environment with each algorithm.
        if len(envs) * len(self.algorithms) > MAX_TRIALS:
            raise too_many_trials()
        all_envs = _joined(envs, envs_of_file)
        all_algorithms = _joined(self.algorithms, algorithms_of_file)

        for layer in (file, command):
            layer.settle([*all_envs, *all_algorithms])
        self._general = [
            *_given_in(file.shared, Scope.ALL),
            *_given_in(command.shared, Scope.ALL, is_from_command=True),
        ]
        self._all_tasks = [self._task_of(env) for env in all_envs]
        self.tasks = self._all_tasks[: len(envs)]
        self._families = [self._family_of(algorithm) for algorithm in all_algorithms]
        self._check_sections()
        self._check_keys()

    @property
    def options(self) -> RunOptions:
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
        """Raises for a value of `--set` that reaches none of the trials."""
        received = [given for pair in pairs for given in pair.received if given.is_from_command]
        reached = {given.key for given in received if given.scope is Scope.ALL}
        idle = [key for key in self._command.shared if key not in reached]
        idle = [key for key in idle if key not in RunOptions.model_fields]
        for scope, values in self._command.sections.items():
            reached = {KWARGS}
            named = [p for p in pairs if p.env.answers_to(scope) or p.algorithm.answers_to(scope)]
            for pair in named:
                reached |= {given.key for given in pair.received if given.is_from_command}
            idle += [f"{scope}.{key}" for key in values if key not in reached or not named]
        if idle:
            raise InputError(f"{idle[0]} would have no effect: none of these trials takes it")

    def unreached(self, pairs: list[Pair]) -> dict[str, list[str]]:
        """For each general key, the labels of the algorithms or tasks that do not take it."""
        found = {}
        for key in dict.fromkeys(given.key for given in self._general):
            if key in RunOptions.model_fields:
                continue
            is_parameter = any(key in pair.parameters for pair in pairs)
            takers: dict[str, bool] = {}
            for pair in pairs:
                label = pair.env.label if is_parameter else pair.algorithm.label
                takes_it = any(g.key == key and g.scope is Scope.ALL for g in pair.received)
                takers[label] = takers.get(label, False) or takes_it
            if not all(takers.values()):
                found[key] = [label for label, takes_it in takers.items() if not takes_it]
        return found

    def written_for(self, entry: Entry, scope: Scope) -> list[Given]:
        """What is written under an entry's name or label, and in the entry. A later value wins."""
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
            given += _from_kwargs(item) if item.key == KWARGS else [item]
        is_in_other_python = any(item.key == "python" for item in given)
        keywords = keywords_of(env.name, is_in_other_python)
        if any(item.key == KWARGS for item in written):
            # Whatever it takes without declaring it is then written there.
            keywords = keywords._replace(takes_any=False)
        return Task(env, given, keywords)

    def _overrides_named(self, task: Task, algorithm: Entry) -> list[Given]:
        """The values of the key `override` for this pair. The last one counts."""
        if not takes_override(algorithm):
            return []
        given = *self._general, *task.given, *self.written_for(algorithm, Scope.ALGORITHM)
        named = [item for item in given if item.key == OVERRIDE and not item.is_in_kwargs]
        return sorted(named, key=lambda item: item.precedence)

    def _family_of(self, algorithm: Entry) -> list[Entry]:
        """The entry, and itself behind each override that is named for it anywhere."""
        family = {(algorithm.name, algorithm.label): algorithm}
        for task in self._all_tasks:
            for named in self._overrides_named(task, algorithm):
                for variant in behind(algorithm, named.value):
                    family.setdefault((variant.name, variant.label), variant)
        return list(family.values())

    def _pair(self, task: Task, algorithm: Entry, overrides: list[Given]) -> Pair:
        method = find_method(algorithm.name)
        keys = method.keys
        override = overrides[-1] if overrides else None
        pair = Pair(task, algorithm, method, override, {}, {}, received=list(overrides))
        written = *self._general, *task.given, *self.written_for(algorithm, Scope.ALGORITHM)
        for given in sorted(written, key=lambda item: item.precedence):
            if task.takes(given):
                pair.parameters[given.key] = given
            elif given.key in keys:
                pair.settings[given.key] = given
            else:
                continue
            pair.received.append(given)
        return pair

    def _check_sections(self) -> None:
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

    def _check_keys(self) -> None:
        """Raises for a key that has no owner, or two."""
        settings: dict[str, str] = {}
        for family in self._families:
            settings = _settings_of(family) | settings
        tasks = self._all_tasks

        for given in self._general:
            if given.key in RunOptions.model_fields:
                continue
            known = [*AXES, *RunOptions.model_fields]
            if isinstance(given.value, dict):
                known += [task.entry.label for task in tasks]
                known += [family[0].label for family in self._families]
            _require_one_owner(given, tasks, settings, "key for these trials", known)
        for task in tasks:
            for given in task.given:
                _require_one_owner(given, [task], settings, f"key of {task.entry.label}", [KWARGS])
        for family in self._families:
            label = family[0].label
            own = _settings_of(family)
            for given in (g for entry in family for g in self.written_for(entry, Scope.ALGORITHM)):
                if given.key == OVERRIDE and OVERRIDE not in own:
                    raise InputError(f"{label} has its override already: name a learner instead")
                _require_one_owner(given, tasks, own, f"key of {label}", [])


def _require_axes(file: Layer, command: Layer) -> None:
    written = [*file.shared, *file.sections, *command.shared, *command.sections]
    for axis in AXES:
        if axis in file.axes or axis in command.axes:
            continue
        typos = [key for key in written if key.lower()[:3] == axis[:3]]
        if typos:
            raise unknown("key", typos[0], [axis])
        raise InputError(f"{axis}: key is missing")


def _joined(chosen: list[Entry], of_file: list[Entry]) -> list[Entry]:
    """The chosen entries, and after them the file's others."""
    by_label = {entry.label: entry for entry in chosen}
    return chosen + [entry for entry in of_file if by_label.get(entry.label) != entry]


def _given_in(
    values: Mapping[str, Any], scope: Scope, is_from_command: bool = False
) -> list[Given]:
    return [Given(key, value, scope, is_from_command) for key, value in values.items()]


def _from_kwargs(kwargs: Given) -> list[Given]:
    if not isinstance(kwargs.value, dict) or not all(isinstance(k, str) for k in kwargs.value):
        raise InputError(f"{KWARGS}: expected a mapping of keywords, got {brief(kwargs.value)}")
    items = kwargs.value.items()
    return [kwargs._replace(key=key, value=value, is_in_kwargs=True) for key, value in items]


def _settings_of(family: list[Entry]) -> dict[str, str]:
    """The keys that an algorithm takes, each with the label of a variant that takes it."""
    settings: dict[str, str] = {}
    for entry in family:
        settings = dict.fromkeys(find_method(entry.name).keys, entry.label) | settings
    if takes_override(family[0]):
        settings[OVERRIDE] = family[0].label
    return settings


def _require_one_owner(
    given: Given, tasks: list[Task], settings: dict[str, str], kind: str, also_known: list[str]
) -> None:
    """Raises unless the value is for tasks alone, or for algorithms alone.

    Args:
        given: The value.
        tasks: The tasks that its place is for.
        settings: The keys of the algorithms that its place is for, each with such a label.
        kind: What an error calls the key, such as `key of car`.
        also_known: Other names that a mistyped key may have been meant for.
    """
    key = given.key
    if given.is_in_kwargs:
        return
    takers = [task for task in tasks if task.takes(given)]
    in_kwargs = [task.entry.label for task in tasks if key in task.kwargs]
    namesakes = [task for task in tasks if given.scope is Scope.ALL and task.declares(given)]
    if key in settings and (takers or namesakes):
        raise _two_owners(key, [*takers, *namesakes][0], settings[key])
    if namesakes and not takers:
        raise InputError(
            f"{key} is a keyword of {namesakes[0].entry.label}: put it into that entry"
        )
    # `--set oven.temperature=…` looks as if it changed the value under the oven's `kwargs`.
    is_misleading = given.is_from_command and given.scope is Scope.ENV
    if in_kwargs and not takers and (key not in settings or is_misleading):
        label = in_kwargs[0]
        raise InputError(f"{label} takes {key} from its {KWARGS}: set {label}.{KWARGS}.{key}")
    if not takers and key not in settings:
        parameters = [name for task in tasks for name in task.keywords.types]
        known = {*settings, *parameters, *also_known} - {key}
        error = unknown(kind, key, known)
        if given.scope is Scope.ENV and not names_system(tasks[0].entry.name):
            raise InputError(
                f"{error} (a keyword that the task does not declare goes under kwargs)"
            )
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
