"""The one rule by which results compare: they have the same task and the same number of steps.

`compare` and the public functions both take their labels from here.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..common.plain_data import from_json, to_json
from .records import KEYS

STEPS = "steps"
_OF_THE_OVERRIDE = "barrier_lambda", "derived_backup"
"""Parameters of a system that only an override reads. The task is the same whatever they are."""


def conditions_of(system: str, parameters: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    """A cell's task and budget as text, wherever in its file each value was set."""
    steps = settings["epochs"] * settings["steps_per_epoch"]
    return to_json({"system": system, STEPS: steps, "parameters": _task_parameters(parameters)})


def _task_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in parameters.items() if key not in _OF_THE_OVERRIDE}


def differing(conditions: Iterable[str]) -> dict[str, dict[str, str]]:
    """For each of these conditions, its values of the keys in which they are not all alike."""
    found: dict[str, dict[str, str]] = {text: {} for text in conditions}
    if len(found) < 2:
        return found
    values = {text: _flat(text) for text in found}
    for key in dict.fromkeys(key for flat in values.values() for key in flat):
        # Equal values may be written differently, as 1 and 1.0 are. The first spelling counts.
        seen: list[Any] = []
        for flat in values.values():
            if flat.get(key) not in seen:
                seen.append(flat.get(key))
        if len(seen) > 1:
            for text, flat in values.items():
                found[text][key] = _shown(key, seen[seen.index(flat.get(key))])
    return found


def _flat(conditions: str) -> dict[str, Any]:
    # Imported late, since the systems load Numba, which most uses of `load_results` do not need.
    from ..envs.registry import SYSTEMS, parameter_defaults

    flat = from_json(conditions)
    parameters = flat.pop("parameters")
    if flat["system"] in SYSTEMS:
        # A parameter that is newer than a folder had its default's effect.
        parameters = _task_parameters(parameter_defaults(flat["system"])) | parameters
    for key, value in parameters.items():
        flat[f"task_{key}" if key in flat else key] = value
    return flat


def _shown(key: str, value: Any) -> str:
    if value is None:
        return "unset"
    return f"{value:,}" if key == STEPS else str(value)


def task_labels(trials: pd.DataFrame) -> pd.Series:
    """A label for each row, which two rows share only if they have one `env` and like conditions.

    It is `car` if all of the car's are alike, `car (a)` if they go by folder, and else names the
    values, as in `car (headway=0.5)`. A frame without `conditions` keeps its labels.
    """
    labels = trials.env.astype(object)
    if "conditions" not in trials:
        return labels
    for env, rows in trials.groupby("env", sort=False, observed=True):
        values = differing(rows.conditions)
        if any(values.values()):
            written = {text: _written(of_text) for text, of_text in values.items()}
            kinds = rows.conditions.map(written)
            names = _by_folder(rows, kinds, short_names(trials.get("folder", ())))
            labels.loc[rows.index] = [f"{env} ({names.get(kind, kind)})" for kind in kinds]
    return labels


def _written(values: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


def _by_folder(rows: pd.DataFrame, kinds: pd.Series, names: Mapping[str, str]) -> dict[str, str]:
    """The names of the folders that have each kind of conditions, if each has only one."""
    if "folder" not in rows or kinds.groupby(rows.folder).nunique().max() > 1:
        return {}
    folders = rows.folder.map(names).groupby(kinds).unique()
    return {kind: ", ".join(of_kind) for kind, of_kind in folders.items()}


def labelled_apart(trials: pd.DataFrame) -> pd.DataFrame:
    """The trials, with labels that put no unlike ones together. `task` has their `task_labels`.

    An environment that only one folder has keeps its label, as it does in that folder's report.
    An algorithm that several folders have for one environment gets its folder's name.
    """
    trials = trials.reset_index(drop=True)
    tasks = task_labels(trials)
    if "folder" in trials:
        is_split = trials.groupby("env", observed=True).folder.transform("nunique") > 1
        algorithms = _algorithms_apart(trials)
    else:
        is_mixed = tasks.groupby([trials.env, trials.algorithm]).transform("nunique") > 1
        is_split = is_mixed.groupby(trials.env).transform("any")
        algorithms = list(trials.algorithm)
    return trials.assign(task=tasks, env=tasks.where(is_split, trials.env), algorithm=algorithms)


def _algorithms_apart(trials: pd.DataFrame) -> list[str]:
    folders = trials.groupby(KEYS[:2], observed=True).folder.transform("nunique")
    shared = set(trials.algorithm[folders > 1])
    names = short_names(trials.folder)
    rows = zip(trials.algorithm, trials.folder, strict=True)
    return [f"{label} ({names[folder]})" if label in shared else label for label, folder in rows]


def short_names(folders: Iterable[str]) -> dict[str, str]:
    """Each folder's own name, or its whole path if another has that name too."""
    names = {folder: Path(os.path.abspath(str(folder))).name for folder in folders}  # noqa: PTH100
    counts = pd.Series(names).value_counts()
    return {folder: name if counts[name] == 1 else str(folder) for folder, name in names.items()}
