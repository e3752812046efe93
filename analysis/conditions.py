"""The one rule by which results compare: they have the same task and the same number of steps.

`compare` and the public functions both take their labels from here.
"""

import collections
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..common.plain_data import from_json, to_json
from .records import CELL_KEYS

STEPS = "steps"
_OVERRIDE_PARAMETERS = "barrier_lambda", "derived_backup"
"""Parameters of a system that only an override reads. The task is the same whatever they are."""


def conditions_of(system: str, parameters: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """Returns a cell's task and number of steps as one text, which `differing` can compare."""
    steps = settings["epochs"] * settings["steps_per_epoch"]
    return to_json({"system": system, STEPS: steps, "parameters": _task_parameters(parameters)})


def _task_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in parameters.items() if key not in _OVERRIDE_PARAMETERS}


def differing(conditions: Iterable[str]) -> dict[str, dict[str, str]]:
    """Finds the keys in which some conditions are not all alike.

    Args:
        conditions: Texts from `conditions_of`.

    Returns:
        For each text, its values of those keys as they are shown, such as `{"headway": "1.8"}`.
    """
    differences: dict[str, dict[str, str]] = {text: {} for text in conditions}
    if len(differences) < 2:
        return differences
    values_of = {text: _values_in(text) for text in differences}
    keys = dict.fromkeys(key for values in values_of.values() for key in values)
    for key in keys:
        # This is a list, since a value may be a list or a mapping, which a set cannot hold.
        distinct: list[Any] = []
        for values in values_of.values():
            if values.get(key) not in distinct:
                distinct.append(values.get(key))
        if len(distinct) == 1:
            continue
        for text, values in values_of.items():
            # Equal values may be written differently, as 1 and 1.0 are. The first spelling counts.
            first_spelling = distinct[distinct.index(values.get(key))]
            differences[text][key] = _shown(key, first_spelling)
    return differences


def _values_in(conditions: str) -> dict[str, Any]:
    """Returns the system, the steps and each parameter in one mapping."""
    # Imported late, since the systems load Numba, which most uses of `load_results` do not need.
    from ..envs.registry import SYSTEMS, parameter_defaults

    values = from_json(conditions)
    parameters = values.pop("parameters")
    if values["system"] in SYSTEMS:
        # A parameter that is newer than a folder had its default's effect.
        parameters = _task_parameters(parameter_defaults(values["system"])) | parameters
    for key, value in parameters.items():
        name = f"task_{key}" if key in values else key
        values[name] = value
    return values


def _shown(key: str, value: Any) -> str:
    if value is None:
        return "unset"
    return f"{value:,}" if key == STEPS else str(value)


def labelled_apart(trials: pd.DataFrame) -> pd.DataFrame:
    """Returns the trials with labels under which no unlike trials stand together.

    An environment that only one folder has keeps its label, as it does in that folder's report.
    An algorithm that several folders have for one environment gets its folder's name. The new
    column `task` is stricter than `env`: it tells unlike conditions apart within a folder too.
    """
    trials = trials.reset_index(drop=True)
    tasks = _task_labels(trials)
    if "folder" in trials:
        folders_of_env = trials.groupby("env", observed=True).folder.transform("nunique")
        needs_new_label = folders_of_env > 1
        algorithms = _algorithm_labels(trials)
    else:
        # The user has pooled the folders, so one cell may now hold seeds of unlike tasks.
        tasks_of_cell = tasks.groupby([trials.env, trials.algorithm]).transform("nunique")
        needs_new_label = (tasks_of_cell > 1).groupby(trials.env).transform("any")
        algorithms = list(trials.algorithm)
    envs = tasks.where(needs_new_label, trials.env)
    return trials.assign(task=tasks, env=envs, algorithm=algorithms)


def _task_labels(trials: pd.DataFrame) -> pd.Series:
    """Returns a label for each row, which rows share only with one `env` and like conditions.

    It is `car` if all of the car's are alike, `car (a)` if they go by folder, and else names the
    values, as in `car (headway=0.5)`. A frame without `conditions` keeps its labels.
    """
    labels = trials.env.astype(object)
    if "conditions" not in trials:
        return labels
    for env, rows in trials.groupby("env", sort=False, observed=True):
        differences = differing(rows.conditions)
        if not any(differences.values()):
            continue
        as_text = {text: _as_assignments(values) for text, values in differences.items()}
        variants = rows.conditions.map(as_text)
        if "folder" in trials:
            folders = rows.folder.map(short_names(trials.folder))
            variants = _named_by_folder(variants, folders)
        labels.loc[rows.index] = [f"{env} ({variant})" for variant in variants]
    return labels


def _as_assignments(values: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


def _named_by_folder(variants: pd.Series, folders: pd.Series) -> pd.Series:
    """Replaces each variant by the names of its folders, unless some folder has several."""
    if variants.groupby(folders).nunique().max() > 1:
        return variants
    folders_of = folders.groupby(variants).unique()
    return variants.map({variant: ", ".join(names) for variant, names in folders_of.items()})


def _algorithm_labels(trials: pd.DataFrame) -> list[str]:
    """Returns each row's algorithm, with its folder's name if several folders have its cell."""
    folders_of_cell = trials.groupby(CELL_KEYS, observed=True).folder.transform("nunique")
    shared = set(trials.algorithm[folders_of_cell > 1])
    names = short_names(trials.folder)
    return [
        f"{label} ({names[folder]})" if label in shared else label
        for label, folder in zip(trials.algorithm, trials.folder, strict=True)
    ]


def short_names(folders: Iterable[str]) -> dict[str, str]:
    """Returns each folder's own name, or its whole path if another has that name too."""
    # Unlike `Path.resolve`, this keeps the name of a symbolic link.
    names = {folder: Path(os.path.abspath(str(folder))).name for folder in folders}  # noqa: PTH100
    counts = collections.Counter(names.values())
    return {folder: name if counts[name] == 1 else str(folder) for folder, name in names.items()}
