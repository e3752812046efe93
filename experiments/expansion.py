"""From an experiment file to checked trials."""

import functools
import itertools
import json
import math
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..algos.registry import METHOD_NAMES, find_method
from ..algos.settings import SOLVERS
from ..envs.batches import check_environment
from ..envs.inputs import InputError, brief, unknown
from .reading import read_yaml
from .schema import AXES, Entry, Layer, command_layer, file_layer, require_known
from .trials import Cell, Experiment, RunOptions, Trial, UserModules

MAX_TRIALS = 10_000
BUNDLED = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.yaml"))}


def load_experiment(name: str, assignments: Sequence[str] = ()) -> Experiment:
    """A bundled experiment or a file, with `--set` on top. Errors name the file and the key."""
    path = BUNDLED.get(name, Path(name).expanduser())
    if path.suffix == "" and len(path.parts) == 1 and not path.is_file():
        raise unknown("experiment", name, BUNDLED)
    folder = Path.cwd() if name in BUNDLED else path.resolve().parent
    find_modules_in(folder)
    loaded_before = set(sys.modules)
    try:
        layers = file_layer(read_yaml(path)), command_layer(assignments)
        trials, options = _expand(*layers)
    except InputError as error:
        words = set(re.findall(r"\w+", str(error)))
        keys = (a.partition("=")[0] for a in assignments)
        blamed = next((key for key in keys if key.rpartition(".")[2] in words), None)
        source = name if blamed is None else f"{name} with --set {blamed}"
        raise InputError(f"{source}: {error}") from None
    names = {name for trial in trials for name in (trial.cell.system, trial.cell.method)}
    named = sorted({name.partition(":")[0] for name in names if ":" in name})
    imported = sorted({*named, *(sys.modules.keys() - loaded_before)})
    modules = UserModules(folder, named, imported) if named else None
    return Experiment(path.stem, trials, options, modules)


def find_modules_in(*folders: Path) -> None:
    """Let `module:attribute` name modules in these folders and the working directory."""
    # At the end, so that a stray `random.py` there cannot stand in for a library.
    sys.path += [str(f) for f in dict.fromkeys((*folders, Path.cwd())) if str(f) not in sys.path]


def _expand(file: Layer, command: Layer) -> tuple[list[Trial], RunOptions]:
    _check_keys(file, command)
    axes, shared = file.axes | command.axes, file.shared | command.shared
    options = RunOptions.parse({k: v for k, v in shared.items() if k in RunOptions.model_fields})
    cells: dict[tuple[str, str], Cell] = {}
    if len(axes["envs"]) * len(axes["algorithms"]) > MAX_TRIALS:
        raise _too_many()

    pairs, count = [], 0
    for env, algorithm in itertools.product(axes["envs"], axes["algorithms"]):
        pairs.append((env, algorithm, given := _given(env, algorithm, file, command)))
        count += math.prod(len(_choices(key, value)) for key, (value, _) in given.items())
        if count * len(axes["seeds"]) > MAX_TRIALS:
            raise _too_many()
    for cell in itertools.chain.from_iterable(itertools.starmap(_cells, pairs)):
        if cells.setdefault(cell.labels, cell) is not cell:
            raise InputError(f"duplicate trials of {cell.algorithm!r} on {cell.env!r}")
    # Seed by seed, so that a sweep that stops early still covers the whole grid.
    return [Trial(cell, seed) for seed in axes["seeds"] for cell in cells.values()], options


def _too_many() -> InputError:
    return InputError(
        f"envs × algorithms × seeds × swept values is over the limit of {MAX_TRIALS:,} trials"
    )


def _check_keys(*layers: Layer) -> None:
    """Keys of the file stay valid when `--set` leaves out the entries that they are for."""
    envs, algorithms = (
        [entry for layer in layers for entry in layer.axes.get(axis, [])] for axis in AXES[:2]
    )
    parameters = {key for env in envs for key in env.keys or ()}
    settings = {key for algorithm in algorithms for key in algorithm.keys or ()}
    for axis in AXES:
        if not any(axis in layer.axes for layer in layers):
            written = [key for layer in layers for key in (*layer.shared, *layer.sections)]
            typo = next((key for key in written if key.lower()[:3] == axis[:3]), None)
            raise unknown("key", typo, [axis]) if typo else InputError(f"{axis}: key is missing")

    known = {*AXES, *RunOptions.model_fields, *parameters, *settings}
    entries = [*envs, *algorithms]
    for layer in layers:
        require_known(layer.shared, known)
        for scope in layer.sections:
            if scope in known:
                raise InputError(f"{scope}: expected a value or a list, got a mapping")
            if not any(entry.answers_to(scope) for entry in entries):
                raise unknown("environment or algorithm", scope, (e.label for e in entries))
    for group, others in ((envs, settings), (algorithms, parameters)):
        for entry in group:
            scoped = [*entry.values, *(key for layer in layers for key in layer.scoped(entry))]
            if entry.keys is not None:
                require_known(scoped, [*entry.keys, *others], entry.label)


def _given(env: Entry, algorithm: Entry, file: Layer, command: Layer) -> dict[str, tuple[Any, str]]:
    """The values that apply to a pair, each with the scope that it came from. The narrower scope
    wins, and `--set` wins over the file."""
    given = {}
    for scope, values in (
        ("all", file.shared),
        ("env", file.scoped(env) | env.values),
        ("algorithm", file.scoped(algorithm) | algorithm.values),
        ("all", command.shared),
        ("env", command.scoped(env)),
        ("algorithm", command.scoped(algorithm)),
    ):
        for key, value in values.items():
            is_keyword = env.keys is None and scope == "env" and key not in _builtin_settings()
            if is_keyword or key in (env.keys or ()) or key in (algorithm.keys or ()):
                given[key] = value, scope
    return given


@functools.cache
def _builtin_settings() -> set[str]:
    return {key for name in METHOD_NAMES for key in find_method(name).keys}


def _choices(key: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"{key}: a sweep needs at least one value")
    return value if isinstance(value, list) else [value]


def _cells(env: Entry, algorithm: Entry, given: dict[str, tuple[Any, str]]) -> Iterator[Cell]:
    method = find_method(algorithm.name)
    swept = [key for key, (value, _) in given.items() if isinstance(value, list)]
    for key in swept:
        if len(set(map(repr, given[key][0]))) < len(given[key][0]):
            raise InputError(f"{key}: duplicate value in {brief(given[key][0])}")
    env_keys = [key for key, (_, scope) in given.items() if scope == "env"]
    own = [k for k, (_, scope) in given.items() if scope == "algorithm" or k in swept]
    algorithm_keys = [key for key in own if key not in env_keys]
    for keys in (env_keys, algorithm_keys):
        keys += SOLVERS["fast"] if "solver" in keys else ()

    for choice in itertools.product(*(_choices(key, value) for key, (value, _) in given.items())):
        values = dict(zip(given, choice, strict=True))
        settings = method.resolve(values)
        keywords = env.keys if env.keys is not None else set(values) - set(method.keys)
        try:
            written = json.dumps({key: values[key] for key in values if key in keywords})
        except TypeError as error:
            raise InputError(f"parameters of {env.label} must be plain values: {error}") from None
        parameters = _checked_parameters(env.name, written)
        if env.keys is None and method.override_settings:
            raise InputError(
                f"algorithms: {algorithm.label} needs a barrier, and {env.name} is not a System"
            )
        labels = (
            _label(entry.label, {key: values[key] for key in swept if key in keys})
            for entry, keys in ((env, env_keys), (algorithm, algorithm_keys))
        )
        env_label, algorithm_label = labels
        yield Cell(
            *(env_label, algorithm_label, env.name, method.name),
            *(parameters, settings, env_keys, algorithm_keys),
        )


@functools.cache
def _checked_parameters(name: str, written: str) -> dict[str, Any]:
    return check_environment(name, json.loads(written))


def _label(label: str, swept: dict[str, Any]) -> str:
    values = ", ".join(f"{key}={value}" for key, value in swept.items())
    return f"{label} ({values})" if swept else label
