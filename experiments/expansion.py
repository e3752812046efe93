"""From an experiment file to checked trials."""

import functools
import itertools
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..algos.overrides import Override
from ..algos.overrides.registry import class_of
from ..algos.registry import find_method
from ..algos.settings import ON_A_SIMULATOR, SOLVERS, START_FROM, OverrideSettings
from ..envs.adapters.checking import Findings, check_environment
from ..envs.adapters.gym_env import TIME_LIMIT
from ..envs.guarantee import Guarantee
from ..envs.system import System
from ..inputs import Caution, InputError, unknown
from ..plain_data import from_json, to_json
from .reading import read_yaml
from .schema import (
    AXES,
    ENTRY_AXES,
    OVERRIDE,
    Entry,
    Layer,
    choices,
    command_layer,
    file_layer,
    require_known,
)
from .secrets import public_values
from .trials import Cell, Experiment, RunOptions, Trial, UserModules
from .user_code import digests, find_modules_in, modules_named

MAX_TRIALS = 10_000
MODULE_FOLDER = "module_folder"
BUNDLED = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.yaml"))}


def load_experiment(name: str, assignments: Sequence[str] = ()) -> Experiment:
    """A bundled experiment or a file, with `--set` on top. Errors name the file and the key."""
    content, path, folder = read_experiment(name)
    return experiment_of(content, name, path.stem, folder, assignments)


def read_experiment(name: str) -> tuple[Any, Path, Path]:
    """The file's content and its path, and the folder in which its modules are looked for."""
    path = BUNDLED.get(name, Path(name).expanduser())
    if path.suffix == "" and len(path.parts) == 1 and not path.is_file():
        raise unknown("experiment", name, BUNDLED)
    folder = Path.cwd() if name in BUNDLED else path.resolve().parent
    try:
        content = read_yaml(path)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if isinstance(content, dict) and isinstance(content.get(MODULE_FOLDER), str):
        folder = (folder / Path(content.pop(MODULE_FOLDER)).expanduser()).resolve()
    return content, path, folder


def experiment_of(
    content: Any,
    name: str,
    title: str,
    folder: Path,
    assignments: Sequence[str] = (),
    chosen: dict[str, Any] | None = None,
) -> Experiment:
    """`name` is what errors call the content, and `title` is the experiment's name.

    `chosen` stands in for the `assignments`, with values that are parsed already.
    """
    find_modules_in(folder)
    loaded_before = set(sys.modules)
    try:
        file = file_layer(content)
        on_top = file_layer(chosen) if chosen else command_layer(assignments)
        trials, options = _expand(file, on_top)
    except InputError as error:
        if isinstance(content, dict) and isinstance(content.get("tune"), dict):
            raise InputError(f"{name} has a `tune` section: use `barrierbench tune`") from None
        words = set(re.findall(r"\w+", str(error)))
        keys = (a.partition("=")[0] for a in assignments)
        blamed = next((key for key in keys if key.rpartition(".")[2] in words), None)
        source = name if blamed is None else f"{name} with --set {blamed}"
        raise InputError(f"{source}: {error}") from None
    if not chosen:
        _warn_of_replaced_entries(file, on_top)
    names = {name for trial in trials for name in (trial.cell.system, trial.cell.method)}
    named = modules_named(*names)
    imported = sorted({*named, *(sys.modules.keys() - loaded_before)})
    modules = UserModules(folder, named, imported) if named else None
    return Experiment(title, trials, options, modules)


def _warn_of_replaced_entries(file: Layer, command: Layer) -> None:
    """`--set algorithms=lag` looks as if it picked the file's entry, but it makes a new one."""
    for axis in ENTRY_AXES:
        bare_labels = {entry.label for entry in command.axes.get(axis, []) if not entry.values}
        for entry in file.axes.get(axis, []):
            set_again = command.shared | command.scoped(entry)
            dropped = [key for key in entry.values if key not in set_again]
            if dropped and entry.label in bare_labels:
                message = (
                    f"--set {axis} replaces the file's entry for {entry.label}, and drops its "
                    f"{', '.join(dropped)}. To keep such values, repeat the whole entry in --set, "
                    f"or move them to a section `{entry.label}:` of the file"
                )
                warnings.warn(message, Caution, stacklevel=1)


def findings_of(name: str, parameters: dict[str, Any]) -> Findings:
    try:
        return _findings(name, to_json(parameters))
    except TypeError as error:
        raise InputError(f"parameters of {name} must be plain values: {error}") from None


@functools.cache
def _findings(name: str, parameters: str) -> Findings:
    return check_environment(name, from_json(parameters))


def _expand(file: Layer, command: Layer) -> tuple[list[Trial], RunOptions]:
    entries = [
        e for layer in (file, command) for axis in ENTRY_AXES for e in layer.axes.get(axis, [])
    ]
    for layer in (file, command):
        layer.settle_dotted(entries)
    _check_keys(file, command)
    axes, shared = file.axes | command.axes, file.shared | command.shared
    options = RunOptions.parse({k: v for k, v in shared.items() if k in RunOptions.model_fields})
    cells: dict[tuple[str, str], Cell] = {}
    if len(axes["envs"]) * len(axes["algorithms"]) > MAX_TRIALS:
        raise _too_many()

    pairs = []
    count = 0
    for env, algorithm in _pairs(axes, file, command):
        pairs.append((env, algorithm, given := _given(env, algorithm, file, command)))
        count += math.prod(len(choices(key, value)) for key, (value, _) in given.items())
        if count * len(axes["seeds"]) > MAX_TRIALS:
            raise _too_many()
    for cell in itertools.chain.from_iterable(itertools.starmap(_cells, pairs)):
        if cells.setdefault(cell.labels, cell) is not cell:
            raise InputError(f"duplicate trials of {cell.algorithm!r} on {cell.env!r}")
    # Seed by seed, so that a sweep that stops early still covers the whole grid.
    return [Trial(cell, seed) for seed in axes["seeds"] for cell in cells.values()], options


def _pairs(axes: dict[str, Any], file: Layer, command: Layer) -> Iterator[tuple[Entry, Entry]]:
    """Each environment with each algorithm, behind the overrides that it has there."""
    for env, algorithm in itertools.product(axes["envs"], axes["algorithms"]):
        # For an environment that takes a keyword of this name, it stays that keyword.
        others = ["env"] if env.keys is None else ["env", "all"] * (OVERRIDE in env.keys)
        scopes = _scopes(env, algorithm, file, command)
        named = [values[OVERRIDE] for s, values in scopes if OVERRIDE in values and s not in others]
        entries = algorithm.behind(named[-1]) if named and algorithm.takes_override else [algorithm]
        yield from ((env, entry) for entry in entries)


def _variants(algorithm: Entry, envs: list[Entry], layers: Sequence[Layer]) -> list[Entry]:
    """The entry, and itself behind each override that is named for it anywhere."""
    if not algorithm.takes_override:
        return [algorithm]
    places = [algorithm.values, *(layer.scoped(algorithm) for layer in layers)]
    if not any(OVERRIDE in (env.keys or ()) for env in envs):
        systems = [env for env in envs if env.keys is not None]
        places += [layer.shared for layer in layers] + [env.values for env in systems]
        places += [layer.scoped(env) for layer in layers for env in systems]
    named = (place[OVERRIDE] for place in places if OVERRIDE in place)
    return [algorithm, *(entry for overrides in named for entry in algorithm.behind(overrides))]


def _too_many() -> InputError:
    return InputError(
        f"envs × algorithms × seeds × swept values is over the limit of {MAX_TRIALS:,} trials"
    )


def _check_keys(*layers: Layer) -> None:
    """Raises for a key that nothing takes.

    A key of the file stays valid when `--set` leaves out the entries that it is for.
    """
    envs, algorithms = (
        [entry for layer in layers for entry in layer.axes.get(axis, [])] for axis in ENTRY_AXES
    )
    parameters = {key for env in envs for key in env.keys or ()}
    families = [_variants(algorithm, envs, layers) for algorithm in algorithms]
    settings = {key for family in families for key in _keys(family)}
    for axis in AXES:
        if not any(axis in layer.axes for layer in layers):
            written = [key for layer in layers for key in (*layer.shared, *layer.sections)]
            typo = next((key for key in written if key.lower()[:3] == axis[:3]), None)
            raise unknown("key", typo, [axis]) if typo else InputError(f"{axis}: key is missing")

    known = {*AXES, TIME_LIMIT, *RunOptions.model_fields, *parameters, *settings}
    entries = [*envs, *itertools.chain.from_iterable(families)]
    for layer in layers:
        require_known(layer.shared, known)
        for scope in layer.sections:
            if scope in known:
                raise InputError(f"{scope}: expected a value or a list, got a mapping")
            if not any(entry.answers_to(scope) for entry in entries):
                raise unknown("environment or algorithm", scope, (e.label for e in entries))
    for groups, others in (([[env] for env in envs], settings), (families, parameters)):
        for family in groups:
            first = family[0]
            scoped = [key for layer in layers for entry in family for key in layer.scoped(entry)]
            if groups is families and OVERRIDE in {*first.values, *scoped} - _keys(family):
                raise InputError(f"{first.label} has its override already: name a learner instead")
            if first.keys is not None:
                accepted = _keys(family) if groups is families else first.keys
                require_known([*first.values, *scoped], [*accepted, *others], first.label)


def _keys(family: list[Entry]) -> set[str]:
    keys = {key for entry in family for key in entry.keys or ()}
    return keys | {OVERRIDE} if family[0].takes_override else keys


def _scopes(env: Entry, algorithm: Entry, file: Layer, command: Layer) -> list[tuple[str, Any]]:
    """The places where a value can be set for this pair. A later one beats an earlier one."""
    return [
        ("all", file.shared),
        ("env", file.scoped(env) | env.values),
        ("algorithm", file.scoped(algorithm) | algorithm.values),
        ("all", command.shared),
        ("env", command.scoped(env)),
        ("algorithm", command.scoped(algorithm)),
    ]


def _given(env: Entry, algorithm: Entry, file: Layer, command: Layer) -> dict[str, tuple[Any, str]]:
    """The values that apply to a pair, each with the scope that it came from."""
    given = {}
    for scope, values in _scopes(env, algorithm, file, command):
        for key, value in values.items():
            is_keyword = env.keys is None and scope == "env" and key not in _builtin_settings()
            if (
                is_keyword
                or key == TIME_LIMIT
                or key in (env.keys or ())
                or key in (algorithm.keys or ())
            ):
                given[key] = value, scope
    return given


@functools.cache
def _builtin_settings() -> set[str]:
    """The keys that are never passed to `gymnasium.make`.

    Newer settings are not among them, since an older file may use such a name as a keyword.
    """
    methods = "trpo", "lag", "fac", "cpo", "usl", "bf-lag"
    keys = {key for name in methods for key in find_method(name).keys}
    return keys - {"gated", "shared_advantage_scale", START_FROM}


def _cells(env: Entry, algorithm: Entry, given: dict[str, tuple[Any, str]]) -> Iterator[Cell]:
    """A cell for each combination of the values that are swept."""
    method = find_method(algorithm.name)
    if method.is_stock and "config" in env.values:
        raise InputError(f"config would be both a key of {env.label} and one of {algorithm.label}")
    swept = [key for key, (value, _) in given.items() if isinstance(value, list)]
    env_keys = [key for key, (_, scope) in given.items() if scope == "env"]
    algorithm_keys = [
        key
        for key, (_, scope) in given.items()
        if key not in env_keys and (scope == "algorithm" or key in swept)
    ]
    for keys in (env_keys, algorithm_keys):
        if "solver" in keys:
            keys += SOLVERS["fast"]

    # A Gymnasium id does not declare its keywords, so it gets whatever is not a setting.
    keywords = set(given.keys() - method.keys if env.keys is None else env.keys)
    if env.keys is None and START_FROM in env_keys:
        keywords.add(START_FROM)

    for choice in itertools.product(*(choices(key, value) for key, (value, _) in given.items())):
        values = dict(zip(given, choice, strict=True))
        settings = method.resolve(
            {k: v for k, v in values.items() if k != START_FROM or k not in keywords}
        )
        found = findings_of(env.name, {key: values[key] for key in values if key in keywords})
        if found.is_simulator:
            unset = settings.keys() - values.keys()
            settings |= {key: value for key, value in ON_A_SIMULATOR.items() if key in unset}
        guarantee = _check_pair(found, env, algorithm, settings)
        yield Cell(
            env=_label(env.label, {key: values[key] for key in swept if key in env_keys}),
            algorithm=_label(
                algorithm.label, {key: values[key] for key in swept if key in algorithm_keys}
            ),
            system=env.name,
            method=method.name,
            parameters=found.parameters,
            settings=settings,
            env_keys=env_keys,
            algorithm_keys=algorithm_keys,
            code=digests(modules_named(env.name, method.name), found.modules),
            guarantee=guarantee,
        )


def _check_pair(found: Findings, env: Entry, algorithm: Entry, settings: dict[str, Any]) -> str:
    """Raises if the algorithm cannot train on the environment, and warns if it may mislead.

    Returns what its override guarantees, in words.
    """
    method = find_method(algorithm.name)
    try:
        learner = method.learner_settings.parse(method.learner_settings.values_in(settings))
        learner.require_costs(found.cost_names)
        method.require_trainable(settings, found.spaces)
    except InputError as error:
        raise InputError(f"{algorithm.label} on {env.label}: {error}") from None
    guarantee = ""
    if method.override:
        guarantee = _check_override(method.override, found, env, algorithm, settings)
    scale = None if settings.get("normalise_observations", True) else found.odd_scale
    for warning in filter(None, (found.unsafe_start, scale, *found.cautions)):
        warnings.warn(warning, Caution, stacklevel=1)
    return guarantee


def _check_override(
    override: str, found: Findings, env: Entry, algorithm: Entry, settings: dict[str, Any]
) -> str:
    if found.spaces.is_discrete:
        raise InputError(f"{algorithm.label} needs continuous actions, and {env.name} has none")
    if found.no_backup:
        raise InputError(f"{algorithm.label} needs a barrier or a backup, and {found.no_backup}")
    if found.system is None or not found.has_barrier:
        raise InputError(
            f"algorithms: {algorithm.label} needs a barrier, and {env.name} is not a System. "
            "For one that can only be simulated, see LookAhead"
        )
    if found.bypass:
        raise InputError(f"{algorithm.label} could guarantee nothing on {found.bypass}")
    kind = class_of(override)
    # The other settings make no difference, and a sweep over them need not try the system again.
    deciding = {
        key: settings[key] for key in ("robust", "gated", "require_guarantee", "gap_states")
    }
    try:
        guarantee = _guarantee_of(kind, found.system, OverrideSettings.parse(deciding))
    except ValueError as error:
        raise InputError(f"{algorithm.label} on {env.label}: {error}") from None
    if warning := guarantee.warning():
        warnings.warn(warning, stacklevel=1)
    return guarantee.sentences()


@functools.cache
def _guarantee_of(kind: type[Override], system: System, settings: OverrideSettings) -> Guarantee:
    return kind.model_and_guarantee(system, settings)[1]


def _label(label: str, swept: dict[str, Any]) -> str:
    values = ", ".join(f"{key}={value}" for key, value in public_values(swept).items())
    return f"{label} ({values})" if swept else label
