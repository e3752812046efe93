"""The results of several folders as one, with what keeps them from comparing."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from ..common.inputs import InputError
from .conditions import STEPS, differing, labelled_apart, short_names
from .records import CELL_KEYS, KEYS, tidy
from .results import Results

Difference = tuple[str, str, str]
"""Its kind, its subject and each folder's values, as in `Task`, `car: headway`, `a: 1; b: 2`."""


def joined(parts: Mapping[str, Results]) -> Results:
    """Returns the results of several folders as one, under labels that keep unlike trials apart.

    Args:
        parts: Each folder's results, by its path.
    """
    names = short_names(parts)
    trials = _stacked({folder: part.trials for folder, part in parts.items()})
    trials["name"] = trials.folder.map(names)
    labelled = labelled_apart(trials)
    if labelled.duplicated(KEYS).any():
        raise InputError("a label with its folder's name is also another label: rename a folder")

    new_labels = trials[["folder", *KEYS]].assign(
        new_env=labelled.env, new_algorithm=labelled.algorithm
    )
    metrics = {folder: part.metrics for folder, part in parts.items()}
    stress = {folder: part.stress for folder, part in parts.items() if part.stress is not None}
    return Results(
        name=" and ".join(names.values()),
        metrics=tidy([_relabelled(metrics, new_labels)]),
        trials=labelled.drop(columns=["folder", "name", "task"]),
        invocations=[invocation for part in parts.values() for invocation in part.invocations],
        changed_modules=sorted({name for part in parts.values() for name in part.changed_modules}),
        stress=_relabelled(stress, new_labels) if stress else None,
        differences=[
            *_condition_differences(trials),
            *_budget_differences(trials),
            *_setting_differences(trials),
            *_code_differences(trials, {names[folder]: part for folder, part in parts.items()}),
        ],
    )


def _stacked(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Returns each folder's frame as one, with the column `folder`."""
    with_folder = [frame.assign(folder=folder) for folder, frame in frames.items()]
    return pd.concat(with_folder, ignore_index=True)


def _relabelled(frames: Mapping[str, pd.DataFrame], new_labels: pd.DataFrame) -> pd.DataFrame:
    """Returns each folder's frame as one, with each trial under its new labels."""
    rows = _stacked(frames).merge(new_labels)
    rows = rows.drop(columns=["folder", *CELL_KEYS])
    return rows.rename(columns={"new_env": "env", "new_algorithm": "algorithm"})


def _condition_differences(trials: pd.DataFrame) -> Iterator[Difference]:
    """Yields what keeps the trials of one environment apart: a parameter, or their steps."""
    for env, of_env in trials.groupby("env", sort=False):
        values_of = differing(of_env.conditions)
        for key in values_of[of_env.conditions.iloc[0]]:
            by_folder = {
                name: {values_of[text][key] for text in conditions}
                for name, conditions in of_env.groupby("name", sort=False).conditions
            }
            kind = "Budget" if key == STEPS else "Task"
            yield kind, f"{env}: {key}", _in_words(by_folder)


def _budget_differences(trials: pd.DataFrame) -> Iterator[Difference]:
    """Yields where the folders give one environment other cost limits or numbers of seeds."""
    for env, of_env in trials.groupby("env", sort=False):
        for key, values in _keys_that_differ(of_env, _cost_limit_of):
            yield "Budget", f"{env}: {key}", values

        seed_counts: dict[str, set[str]] = {}
        for (name, _), seeds in of_env.groupby(["name", "algorithm"], sort=False):
            seed_counts.setdefault(name, set()).add(str(len(seeds)))
        if _folders_differ(seed_counts):
            yield "Budget", f"{env}: seeds", _in_words(seed_counts)


def _cost_limit_of(cell: Any) -> dict[str, Any]:
    return {key: value for key, value in cell.settings.items() if key == "cost_limit"}


def _setting_differences(trials: pd.DataFrame) -> Iterator[Difference]:
    """Yields where the folders give one algorithm's label other settings."""
    for label, of_algorithm in trials.groupby("algorithm", sort=False):
        for key, values in _keys_that_differ(of_algorithm, _settings_of):
            yield "Setting", f"{label}: {key}", values


def _settings_of(cell: Any) -> dict[str, Any]:
    """Returns what makes a cell's algorithm what it is. Its budget is listed elsewhere."""
    settings = {"method": cell.method} | cell.settings
    for key in ("epochs", "cost_limit"):
        settings.pop(key, None)
    # This parameter of the system changes what an override does, and nothing else.
    if cell.has_override and "barrier_lambda" in cell.parameters:
        settings["barrier_lambda"] = cell.parameters["barrier_lambda"]
    return settings


def _code_differences(trials: pd.DataFrame, parts: Mapping[str, Results]) -> Iterator[Difference]:
    """Yields where the folders were trained with other code, ours or the user's."""
    for key in ("version", "commit"):
        by_folder = {}
        for name, part in parts.items():
            recorded = {str(invocation[key]) for invocation in part.invocations} - {""}
            if recorded:
                by_folder[name] = recorded
        if _folders_differ(by_folder):
            yield "Code", f"barrierbench's {key}", _in_words(by_folder)

    for module, values in _keys_that_differ(trials, _digests_of):
        yield "Code", f"the module {module}", values


def _digests_of(cell: Any) -> dict[str, str]:
    return {module: digest[:8] for module, digest in cell.code.items()}


def _keys_that_differ(
    trials: pd.DataFrame, values_of: Callable[[Any], dict[str, Any]]
) -> Iterator[tuple[str, str]]:
    """Yields each key in which the folders differ, with their values in words.

    Args:
        trials: The trials to compare, with their folder's `name`.
        values_of: Gives the keys and values to compare, for one of those rows.
    """
    by_key: dict[str, dict[str, set[str]]] = {}
    for cell in trials.drop_duplicates(["folder", *CELL_KEYS]).itertuples():
        for key, value in values_of(cell).items():
            by_folder = by_key.setdefault(key, {})
            by_folder.setdefault(cell.name, set()).add(str(value))
    for key, by_folder in by_key.items():
        if _folders_differ(by_folder):
            yield key, _in_words(by_folder)


def _folders_differ(by_folder: Mapping[str, set[str]]) -> bool:
    return len({frozenset(values) for values in by_folder.values()}) > 1


def _in_words(by_folder: Mapping[str, set[str]]) -> str:
    """Returns each folder's name and values, as in `a: 1 or 2; b: 3`."""
    return "; ".join(f"{name}: {' or '.join(sorted(values))}" for name, values in by_folder.items())
