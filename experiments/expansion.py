"""From an experiment file to checked trials."""

import functools
import itertools
import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..algos.overrides import Override
from ..algos.overrides.registry import class_of
from ..algos.registry import find_method
from ..algos.settings import ON_A_SIMULATOR, SOLVERS, OverrideSettings
from ..common.folder_format import Cell, Part
from ..common.inputs import Caution, InputError, unknown
from ..common.plain_data import from_json, to_json
from ..common.secrets import public_values
from ..envs.adapters.checking import Findings, check_environment
from ..envs.guarantee import Guarantee
from ..envs.system import System
from .owners import Given, Grid, Pair, Scope
from .reading import read_yaml
from .schema import Entry, Layer, command_layer, file_layer
from .trials import MAX_TRIALS, Experiment, Trial, UserModules, too_many_trials
from .user_code import digests, find_modules_in, modules_named

MODULE_FOLDER = "module_folder"
BUNDLED = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.yaml"))}


def load_experiment(name: str, assignments: Sequence[str] = ()) -> Experiment:
    """A bundled experiment or a file, with `--set` on top. Errors name the file and the key."""
    content, path, folder = read_experiment(name)
    if isinstance(content, dict) and isinstance(content.get("tune"), dict):
        raise InputError(f"{name} has a `tune` section: use `barrierbench tune`")
    try:
        return experiment_of(file_layer(content), command_layer(assignments), path.stem, folder)
    except InputError as error:
        words = set(re.findall(r"\w+", str(error)))
        keys = [assignment.partition("=")[0] for assignment in assignments]
        blamed = [key for key in keys if key.rpartition(".")[2] in words]
        source = f"{name} with --set {blamed[0]}" if blamed else name
        raise InputError(f"{source}: {error}") from None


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


def experiment_of(file: Layer, command: Layer, title: str, folder: Path) -> Experiment:
    """The checked trials of a file.

    Args:
        file: What the file says.
        command: What `--set` says.
        title: The experiment's name.
        folder: Where the user's modules are looked for.
    """
    find_modules_in(folder)
    loaded_before = set(sys.modules)
    grid = Grid(file, command)
    options = grid.options
    pairs = _pairs_within_limit(grid)
    grid.refuse_idle_assignments(pairs)
    cells: dict[tuple[str, str], Cell] = {}
    for pair in pairs:
        for cell in _cells(pair):
            if cell.labels in cells:
                raise InputError(f"duplicate trials of {cell.algorithm!r} on {cell.env!r}")
            cells[cell.labels] = cell
    # Seed by seed, so that a sweep that stops early still covers the whole grid.
    trials = [Trial(cell, seed) for seed in grid.seeds for cell in cells.values()]

    named = modules_of(cells.values())
    imported = sorted({*named, *(sys.modules.keys() - loaded_before)})
    modules = UserModules(folder, named, imported) if named else None
    return Experiment(title, trials, options, modules, grid.unreached(pairs))


def modules_of(cells: Iterable[Cell]) -> list[str]:
    """Returns the modules that these cells name, as `oven` is named in `oven:Oven-v0`."""
    names = [name for cell in cells for name in (cell.system, cell.method)]
    return modules_named(*names)


def findings_of(name: str, parameters: dict[str, Any]) -> Findings:
    try:
        return _findings(name, to_json(parameters))
    except TypeError as error:
        raise InputError(f"parameters of {name} must be plain values: {error}") from None


@functools.cache
def _findings(name: str, parameters: str) -> Findings:
    return check_environment(name, from_json(parameters))


def _pairs_within_limit(grid: Grid) -> list[Pair]:
    pairs = []
    count = 0
    for pair in grid.pairs():
        pairs.append(pair)
        values = pair.in_effect
        count += len(grid.seeds) * math.prod(len(given.choices) for given in values)
        if count > MAX_TRIALS:
            raise too_many_trials()
    return pairs


def _cells(pair: Pair) -> Iterator[Cell]:
    """A cell for each combination of the values that are swept."""
    # In the order in which the keys are first written, which is the order in a label.
    counting = pair.in_effect
    keys = [given.key for given in pair.received]
    counting.sort(key=lambda given: keys.index(given.key))
    for choice in itertools.product(*(given.choices for given in counting)):
        parameters, settings = {}, {}
        in_env_label, in_algorithm_label = {}, {}
        for given, value in zip(counting, choice, strict=True):
            if pair.parameters.get(given.key) is given:
                parameters[given.key] = value
            else:
                settings[given.key] = value
            if given.is_swept and given.scope is Scope.ENV:
                in_env_label[given.key] = value
            elif given.is_swept:
                in_algorithm_label[given.key] = value
        labels = _label(pair.env, in_env_label), _label(pair.algorithm, in_algorithm_label)
        yield _cell(pair, labels, parameters, settings)


def _cell(
    pair: Pair, labels: tuple[str, str], parameters: dict[str, Any], given: dict[str, Any]
) -> Cell:
    """Checks the task's `parameters` and the `given` settings, and fills in their defaults."""
    env, algorithm = pair.env, pair.algorithm
    method = find_method(algorithm.name)
    settings = method.resolve(given)
    found = findings_of(env.name, parameters)
    if found.is_simulator:
        unset = settings.keys() - given.keys()
        settings |= {key: value for key, value in ON_A_SIMULATOR.items() if key in unset}
    guarantee = _check_pair(found, env, algorithm, settings)

    of_override = {key: settings.pop(key) for key in method.override_keys}
    counting = pair.in_effect
    for_env = [item for item in counting if item.scope is Scope.ENV]
    for_algorithm = [item for item in counting if item.scope is Scope.ALGORITHM]
    for_algorithm += [item for item in counting if item.scope is Scope.ALL and item.is_swept]
    return Cell(
        *labels,
        task=Part(env.name, found.parameters),
        learner=Part(method.learner, settings),
        override=Part(method.override, of_override) if method.override else None,
        is_stock=method.is_stock,
        inputs=int(found.spaces.inputs),
        outputs=int(found.spaces.outputs),
        env_keys=_keys_set_by(for_env),
        algorithm_keys=_keys_set_by(for_algorithm),
        given_keys=sorted(given),
        code=digests(modules_named(env.name, method.name), found.modules),
        guarantee=guarantee,
    )


def _keys_set_by(values: list[Given]) -> list[str]:
    keys = [given.key for given in values]
    if "solver" in keys:
        keys += SOLVERS["fast"]
    return keys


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


def _label(entry: Entry, swept: dict[str, Any]) -> str:
    values = ", ".join(f"{key}={value}" for key, value in public_values(swept).items())
    return f"{entry.label} ({values})" if swept else entry.label
