"""Output folders as frames: a row for each epoch, and a row for each trial."""

import math
import os
import warnings
from pathlib import Path

import pandas as pd

from ..common.folder_format import Cell, read_manifest
from ..common.inputs import Caution, InputError, unknown
from .conditions import conditions_of
from .records import CELL_KEYS, KEYS, Records, tidy

FINAL_SHARE = 0.1
"""A "final" value is the mean over this last share of a trial's epochs."""
_RUNNING_TOTALS = ["epoch", "env_steps", "unsafe_episodes"]
_ADDED_COLUMNS = ["folder", "total_cost", "seconds"]
"""This module adds these, so a metric or a setting with such a name gets a prefix."""


def load_results(*folders: str | os.PathLike[str]) -> pd.DataFrame:
    """Reads output folders of any release, with all the epochs that they have recorded so far.

    Args:
        *folders: Output folders of `run` or `tune`, or published ones in `results/`.

    Returns:
        A row for each epoch of each trial. Its columns are `folder`, `env`, `algorithm`, `seed` and
        `epoch`, the metrics, `system` and `method`, and the parameters and settings. One that has
        the name of a metric, as `passes` does, gets the prefix `setting_`, and a parameter with
        the name of a setting gets `task_`. `conditions` describes the task and the number of steps,
        and the other functions keep trials apart where it differs.

    Examples:
        >>> epochs = load_results("runs/quick")
        >>> epochs.max_kl.unique().tolist()
        [0.02]
    """
    if not folders:
        raise InputError("name at least one output folder")
    names = list(dict.fromkeys(os.fspath(folder) for folder in folders))
    cells_with_folder = []
    metrics_of_folders = []
    for name in names:
        cells_and_seeds = read_manifest(Path(name).expanduser())["cells"]
        cells_with_folder += [(name, cell) for cell, _ in cells_and_seeds]
        metrics_of_folders.append(_metrics_in(name, cells_and_seeds))
    metrics = pd.concat(metrics_of_folders, ignore_index=True)

    keys = ["folder", *CELL_KEYS]
    taken_names = {*metrics.columns, *_ADDED_COLUMNS} - set(keys)
    cells = _cells_frame(cells_with_folder)
    cells = cells.rename(columns={name: f"setting_{name}" for name in taken_names})
    return metrics.merge(cells, on=keys)


def _cells_frame(cells: list[tuple[str, Cell]]) -> pd.DataFrame:
    """Returns a row for each folder and cell, with its parameters and settings."""
    setting_names = {key for _, cell in cells for key in cell.settings}
    rows = []
    for folder, cell in cells:
        row = {
            "env": cell.env,
            "algorithm": cell.algorithm,
            "folder": folder,
            "system": cell.system,
            "method": cell.method,
            "conditions": conditions_of(cell.system, cell.parameters, cell.settings),
        }
        for key, value in cell.columns(setting_names).items():
            column = f"setting_{key}" if key in row else key
            row[column] = value
        rows.append(row)
    # As objects, so that all of a cell's epochs share one text.
    return pd.DataFrame(rows).astype({"conditions": object})


def _metrics_in(folder: str, cells: list[tuple[Cell, list[int]]]) -> pd.DataFrame:
    """Returns a row for each epoch that a folder has recorded for these cells and seeds."""
    records = Records(Path(folder).expanduser())
    metrics = tidy(records.epochs_of(cell, seed) for cell, seeds in cells for seed in seeds)
    if metrics.empty:
        raise InputError(
            f"{folder} has recorded no epoch. If an earlier release made it, `barrierbench report` "
            "fetches them from MLflow"
        )
    metrics = metrics.rename(columns={name: f"metric_{name}" for name in _ADDED_COLUMNS})
    metrics.insert(0, "folder", folder)
    return metrics


def final_values(epochs: pd.DataFrame) -> pd.DataFrame:
    """Sums up each trial in one row. One that has not finished is left out, with a warning.

    Args:
        epochs: A frame from `load_results`, or some of its trials.

    Returns:
        The same columns, with each metric's mean over the last tenth of the trial's `epochs`.
        `epoch`, `env_steps` and `unsafe_episodes` are its totals. So are two new columns:
        `total_cost`, of all the episodes that ended in training, and `seconds`.

    Examples:
        >>> finals = final_values(load_results("runs/quick"))
        >>> int(finals[finals.algorithm == "bf-line"].unsafe_episodes.sum())
        0
    """
    require_columns(epochs, [*KEYS, "epoch"])
    epochs = epochs.reset_index(drop=True)
    keys = [key for key in ("folder", *KEYS) if key in epochs]
    # Each of these has a value for each epoch. `trial` is the number of the trial that it is of.
    trial = epochs.groupby(keys, sort=False, dropna=False).ngroup()
    reached = epochs.epoch.groupby(trial).transform("max")
    planned = epochs.get("epochs", reached)

    is_unfinished = reached < planned
    if is_unfinished.any():
        warning = _unfinished_warning(epochs[is_unfinished], trial[is_unfinished])
        warnings.warn(warning, Caution, stacklevel=2)
    is_late = (reached >= planned) & (epochs.epoch > planned - planned.map(final_window))
    late = epochs[is_late].groupby(trial[is_late])

    # What never varies within a trial keeps its first value. A mean could change a setting's last
    # digit, and its type.
    finals = late.first()
    numeric = epochs.select_dtypes("number").columns
    varies = (late[numeric].max() > late[numeric].min()).any()
    varying = numeric[varies]
    finals[varying] = late[varying].mean()
    totals = epochs.columns.intersection(_RUNNING_TOTALS)
    finals[totals] = late[totals].max()
    return finals.join(_sums_over_training(epochs, trial)).reset_index(drop=True)


def _unfinished_warning(epochs: pd.DataFrame, trial: pd.Series) -> str:
    warning = f"leaving out {trial.nunique()} unfinished trials"
    if "unsafe_episodes" in epochs:
        unsafe = epochs.unsafe_episodes.groupby(trial).max().sum()
        warning += f", which had {unsafe:,.0f} unsafe episodes"
    return warning


def _sums_over_training(epochs: pd.DataFrame, trial: pd.Series) -> pd.DataFrame:
    """Returns each trial's `total_cost` and `seconds`, which are NaN without their metrics."""
    measured = epochs.reindex(columns=["episode_cost", "episodes", "time_epoch"]).astype(float)
    costs = measured.episode_cost * measured.episodes
    per_epoch = pd.DataFrame({"total_cost": costs, "seconds": measured.time_epoch})
    return per_epoch.groupby(trial).sum(min_count=1)


def final_window(epochs: int) -> int:
    """Returns the number of last epochs that a trial's final values are means of."""
    # In floating point a tenth of 30 may be a little over 3, which must not be rounded up to 4.
    return math.ceil(FINAL_SHARE * epochs - 1e-9)


def require_columns(frame: pd.DataFrame, names: list[str]) -> None:
    """Raises for the first of these columns that the frame lacks."""
    for name in names:
        if name not in frame:
            raise unknown("column", name, map(str, frame.columns))
