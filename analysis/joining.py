"""The results of several folders as one, with what keeps them from comparing."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ..common.inputs import InputError
from .conditions import STEPS, differing, labelled_apart, short_names
from .records import KEYS, tidy
from .results import Results

Difference = tuple[str, str, str]


def joined(parts: Mapping[str, Results]) -> Results:
    """`parts` has each folder's results, by its path."""
    names = short_names(parts)
    trials = pd.concat([part.trials.assign(folder=folder) for folder, part in parts.items()])
    trials = trials.reset_index(drop=True)
    trials["name"] = trials.folder.map(names)
    labelled = labelled_apart(trials)
    relabelled = trials[["folder", *KEYS]].assign(
        new_env=labelled.env, new_algorithm=labelled.algorithm
    )

    def with_new_labels(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        rows = pd.concat([frame.assign(folder=folder) for folder, frame in frames.items()])
        rows = rows.merge(relabelled).drop(columns=["folder", *KEYS[:2]])
        return rows.rename(columns={"new_env": "env", "new_algorithm": "algorithm"})

    if labelled.duplicated(KEYS).any():
        raise InputError("a label with its folder's name is also another label: rename a folder")
    stress = {folder: part.stress for folder, part in parts.items() if part.stress is not None}
    return Results(
        name=" and ".join(names.values()),
        metrics=tidy([with_new_labels({key: part.metrics for key, part in parts.items()})]),
        trials=labelled.drop(columns=["folder", "name", "task"]),
        invocations=[invocation for part in parts.values() for invocation in part.invocations],
        changed_modules=sorted({name for part in parts.values() for name in part.changed_modules}),
        stress=with_new_labels(stress) if stress else None,
        differences=[
            *_condition_differences(trials),
            *_budget_differences(trials),
            *_setting_differences(trials),
            *_code_differences(trials, {names[folder]: part for folder, part in parts.items()}),
        ],
    )


def _differing(values: Mapping[str, set[str]]) -> str:
    """The values of each folder, if they are not the same in all that have any."""
    present = {name: " or ".join(sorted(found)) for name, found in values.items() if found}
    if len(set(present.values())) < 2:
        return ""
    return "; ".join(f"{name}: {text}" for name, text in present.items())


def _by_key(cells: pd.DataFrame, values_of: Any) -> Iterator[tuple[str, str]]:
    """Each key of the cells' values in which the folders differ, and how."""
    found: dict[str, dict[str, set[str]]] = {}
    for cell in cells.drop_duplicates(["folder", *KEYS[:2]]).itertuples():
        for key, value in values_of(cell).items():
            found.setdefault(key, {}).setdefault(cell.name, set()).add(str(value))
    return ((key, text) for key, values in found.items() if (text := _differing(values)))


def _condition_differences(trials: pd.DataFrame) -> Iterator[Difference]:
    """What keeps the trials of one environment apart."""
    for env, cells in trials.groupby("env", sort=False):
        values = differing(cells.conditions)
        for key in values[cells.conditions.iloc[0]]:
            of_folders = []
            for name, conditions in cells.groupby("name", sort=False).conditions:
                found = sorted({values[text][key] for text in conditions})
                of_folders.append(f"{name}: {' or '.join(found)}")
            yield "Budget" if key == STEPS else "Task", f"{env}: {key}", "; ".join(of_folders)


def _budget_differences(trials: pd.DataFrame) -> Iterator[Difference]:
    def limit_of(cell: Any) -> dict[str, Any]:
        return {key: cell.settings[key] for key in cell.settings.keys() & {"cost_limit"}}

    for env, cells in trials.groupby("env", sort=False):
        yield from (("Budget", f"{env}: {key}", text) for key, text in _by_key(cells, limit_of))
        seeds = cells.groupby(["name", "algorithm"], sort=False).size().astype(str)
        if text := _differing(seeds.groupby("name", sort=False).agg(set).to_dict()):
            yield "Budget", f"{env}: seeds", text


def _setting_differences(trials: pd.DataFrame) -> Iterator[Difference]:
    def settings_of(cell: Any) -> dict[str, Any]:
        settings = {k: v for k, v in cell.settings.items() if k not in ("epochs", "cost_limit")}
        if cell.has_override and "barrier_lambda" in cell.parameters:
            settings["barrier_lambda"] = cell.parameters["barrier_lambda"]
        return {"method": cell.method} | settings

    for label, cells in trials.groupby("algorithm", sort=False):
        yield from (
            ("Setting", f"{label}: {key}", text) for key, text in _by_key(cells, settings_of)
        )


def _code_differences(trials: pd.DataFrame, parts: Mapping[str, Results]) -> Iterator[Difference]:
    for key in ("version", "commit"):
        used = {
            name: {str(i[key]) for i in part.invocations} - {""} for name, part in parts.items()
        }
        if text := _differing(used):
            yield "Code", f"barrierbench's {key}", text

    def sources_of(cell: Any) -> dict[str, str]:
        return {module: digest[:8] for module, digest in cell.code.items()}

    yield from (("Code", f"the module {key}", text) for key, text in _by_key(trials, sources_of))
