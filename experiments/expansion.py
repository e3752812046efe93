"""From an experiment file to checked trials.

`load_experiment` reads the file (reading.py), sorts what it says into a `Layer` (schema.py), and
gives each value its owner (owners.py). Each combination of the values that are swept is then
checked, and becomes a `Cell`. A trial is a cell with a seed.
"""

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
"""The key that says where the user's modules are, if they are not beside the file."""
BUNDLED = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.yaml"))}


def load_experiment(name: str, assignments: Sequence[str] = ()) -> Experiment:
    """Returns the checked trials of an experiment. An error names the file and the key.

    Args:
        name: A bundled experiment, such as `paper`, or a file's path.
        assignments: The values of `--set`, each as `KEY=VALUE`.
    """
    content, path, folder = read_experiment(name)
    if isinstance(content, dict) and isinstance(content.get("tune"), dict):
        raise InputError(f"{name} has a `tune` section: use `barrierbench tune`")
    try:
        return experiment_of(file_layer(content), command_layer(assignments), path.stem, folder)
    except InputError as error:
        raise InputError(f"{_source_of(error, name, assignments)}: {error}") from None


def _source_of(error: InputError, name: str, assignments: Sequence[str]) -> str:
    """Returns the experiment's name, with the first key of `--set` that the error mentions."""
    words = re.findall(r"\w+", str(error))
    for assignment in assignments:
        key = assignment.partition("=")[0]
        key_without_scope = key.rpartition(".")[2]
        if key_without_scope in words:
            return f"{name} with --set {key}"
    return name


def read_experiment(name: str) -> tuple[Any, Path, Path]:
    """Returns a file's content, its path, and the folder in which its modules are looked for."""
    path = BUNDLED.get(name, Path(name).expanduser())
    is_bare_word = path.suffix == "" and len(path.parts) == 1
    if is_bare_word and not path.is_file():
        raise unknown("experiment", name, BUNDLED)
    folder = Path.cwd() if name in BUNDLED else path.resolve().parent
    try:
        content = read_yaml(path)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if isinstance(content, dict) and isinstance(content.get(MODULE_FOLDER), str):
        written = Path(content.pop(MODULE_FOLDER))
        folder = (folder / written.expanduser()).resolve()
    return content, path, folder


def experiment_of(file: Layer, command: Layer, title: str, folder: Path) -> Experiment:
    """Returns the checked trials of a file that has been read.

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
    """Tries an environment out, once for each set of parameters, and returns what that showed."""
    try:
        # As text, the parameters can be the key of a cache.
        return _findings(name, to_json(parameters))
    except TypeError as error:
        raise InputError(f"parameters of {name} must be plain values: {error}") from None


@functools.cache
def _findings(name: str, parameters: str) -> Findings:
    return check_environment(name, from_json(parameters))


def _pairs_within_limit(grid: Grid) -> list[Pair]:
    """Returns the grid's pairs. Raises as soon as they make too many trials."""
    pairs = []
    count = 0
    for pair in grid.pairs():
        pairs.append(pair)
        combinations = math.prod(len(given.choices) for given in pair.in_effect)
        count += combinations * len(grid.seeds)
        if count > MAX_TRIALS:
            raise too_many_trials()
    return pairs


def _cells(pair: Pair) -> Iterator[Cell]:
    """Yields a cell for each combination of the values that are swept."""
    # A label has the keys in the order in which they are first written.
    written_keys = [given.key for given in pair.received]
    in_effect = sorted(pair.in_effect, key=lambda given: written_keys.index(given.key))
    for combination in itertools.product(*(given.choices for given in in_effect)):
        parameters = {}
        settings = {}
        swept_for_env = {}
        swept_for_algorithm = {}
        for given, value in zip(in_effect, combination, strict=True):
            if pair.parameters.get(given.key) is given:
                parameters[given.key] = value
            else:
                settings[given.key] = value
            if given.is_swept and given.scope is Scope.ENV:
                swept_for_env[given.key] = value
            elif given.is_swept:
                swept_for_algorithm[given.key] = value
        labels = _label(pair.env, swept_for_env), _label(pair.algorithm, swept_for_algorithm)
        yield _cell(pair, labels, parameters, settings)


def _cell(
    pair: Pair, labels: tuple[str, str], parameters: dict[str, Any], given: dict[str, Any]
) -> Cell:
    """Checks the task's `parameters` and the `given` settings, and fills in their defaults."""
    method = pair.method
    settings = method.resolve(given)
    findings = findings_of(pair.env.name, parameters)
    if findings.is_simulator:
        # Looking ahead through a simulator is slow, so some settings have other defaults there.
        unset = settings.keys() - given.keys()
        settings |= {key: value for key, value in ON_A_SIMULATOR.items() if key in unset}

    _check_learner(pair, findings, settings)
    override = None
    guarantee = ""
    if method.override:
        guarantee = _check_override(method.override, pair, findings, settings)
        override = Part(method.override, {key: settings[key] for key in method.override_keys})
    _warn_of(findings, settings)

    override_keys = method.override_keys
    learner_settings = {key: value for key, value in settings.items() if key not in override_keys}
    for_env = [item for item in pair.in_effect if item.scope is Scope.ENV]
    for_algorithm = [item for item in pair.in_effect if item.scope is Scope.ALGORITHM]
    # A general key that is swept joins the algorithm's label, and so counts as set for it.
    for_algorithm += [item for item in pair.in_effect if item.scope is Scope.ALL and item.is_swept]
    return Cell(
        *labels,
        task=Part(pair.env.name, findings.parameters),
        learner=Part(method.learner, learner_settings),
        override=override,
        is_native=method.is_native,
        inputs=int(findings.spaces.inputs),
        outputs=int(findings.spaces.outputs),
        env_keys=_keys_set_by(for_env),
        algorithm_keys=_keys_set_by(for_algorithm),
        given_keys=sorted(given),
        code=digests(modules_named(pair.env.name, method.name), findings.modules),
        guarantee=guarantee,
    )


def _keys_set_by(values: list[Given]) -> list[str]:
    """Returns the keys of these values. `solver` is a preset, which sets several more."""
    keys = [given.key for given in values]
    if "solver" in keys:
        keys += SOLVERS["fast"]
    return keys


def _check_learner(pair: Pair, findings: Findings, settings: dict[str, Any]) -> None:
    """Raises if the learner cannot train on the environment's costs and spaces."""
    model = pair.method.learner_settings
    try:
        model.parse(model.values_in(settings)).require_costs(findings.cost_names)
        pair.method.require_trainable(settings, findings.spaces)
    except InputError as error:
        raise InputError(f"{pair.algorithm.label} on {pair.env.label}: {error}") from None


def _warn_of(findings: Findings, settings: dict[str, Any]) -> None:
    """Warns of whatever in the environment may make a result mislead."""
    cautions: list[str | None] = [findings.unsafe_start]
    # The scale of the observations matters only if they are not normalised.
    if not settings.get("normalise_observations", True):
        cautions.append(findings.odd_scale)
    cautions += findings.cautions
    for caution in cautions:
        if caution:
            warnings.warn(caution, Caution, stacklevel=1)


def _check_override(override: str, pair: Pair, findings: Findings, settings: dict[str, Any]) -> str:
    """Raises if the override cannot guard the environment. Returns its guarantee, in words."""
    label = pair.algorithm.label
    if findings.spaces.is_discrete:
        raise InputError(f"{label} needs continuous actions, and {pair.env.name} has none")
    if findings.no_backup:
        raise InputError(f"{label} needs a barrier or a backup, and {findings.no_backup}")
    if findings.system is None or not findings.has_barrier:
        raise InputError(
            f"algorithms: {label} needs a barrier, and {pair.env.name} is not a System. "
            "For one that can only be simulated, see LookAhead"
        )
    if findings.bypass:
        raise InputError(f"{label} could guarantee nothing on {findings.bypass}")

    override_class = class_of(override)
    # The other settings make no difference, and a sweep over them need not try the system again.
    deciding_keys = "robust", "gated", "require_guarantee", "gap_states"
    try:
        deciding = OverrideSettings.parse({key: settings[key] for key in deciding_keys})
        guarantee = _guarantee_of(override_class, findings.system, deciding)
    except ValueError as error:
        raise InputError(f"{label} on {pair.env.label}: {error}") from None
    warning = guarantee.warning()
    if warning:
        warnings.warn(warning, stacklevel=1)
    return guarantee.sentences()


@functools.cache
def _guarantee_of(kind: type[Override], system: System, settings: OverrideSettings) -> Guarantee:
    _, guarantee = kind.model_and_guarantee(system, settings)
    return guarantee


def _label(entry: Entry, swept: dict[str, Any]) -> str:
    """Returns an entry's label with the values that are swept, as in `lag (max_kl=0.1)`."""
    if not swept:
        return entry.label
    values = ", ".join(f"{key}={value}" for key, value in public_values(swept).items())
    return f"{entry.label} ({values})"
