"""Output folders as frames: a row for each epoch, and a row for each trial."""

import math
import os
import warnings
from pathlib import Path

import pandas as pd

from ..common.folder_format import Cell, read_manifest
from ..common.inputs import Caution, InputError, unknown
from .conditions import conditions_of
from .records import KEYS, Records, tidy

FINAL_SHARE = 0.1
"""A "final" value is the mean over this last share of a trial's epochs."""
_TOTALS = ["epoch", "env_steps", "unsafe_episodes"]
_MADE_HERE = ["folder", "total_cost", "seconds"]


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
    held = {name: read_manifest(Path(name).expanduser())["cells"] for name in names}
    cells = _cells_frame([(name, cell) for name in names for cell, _ in held[name]])
    metrics = pd.concat([_metrics_in(name, held[name]) for name in names], ignore_index=True)
    place = ["folder", *KEYS[:2]]
    taken = {*metrics, *_MADE_HERE} - set(place)
    cells = cells.rename(columns={name: f"setting_{name}" for name in taken})
    return metrics.merge(cells, on=place)


def _cells_frame(cells: list[tuple[str, Cell]]) -> pd.DataFrame:
    """A row for each folder and cell."""
    settings = {key for _, cell in cells for key in cell.settings}
    rows = []
    for folder, cell in cells:
        row = {"env": cell.env, "algorithm": cell.algorithm, "folder": folder}
        row |= {"system": cell.system, "method": cell.method}
        row["conditions"] = conditions_of(cell.system, cell.parameters, cell.settings)
        values = cell.columns(settings).items()
        rows.append(row | {f"setting_{k}" if k in row else k: v for k, v in values})
    # As objects, so that all of a cell's epochs share one text.
    return pd.DataFrame(rows).astype({"conditions": object})


def _metrics_in(folder: str, cells: list[tuple[Cell, list[int]]]) -> pd.DataFrame:
    records = Records(Path(folder).expanduser())
    trials = [(cell, seed) for cell, seeds in cells for seed in seeds]
    metrics = tidy(records.epochs_of(cell, seed) for cell, seed in trials)
    if metrics.empty:
        raise InputError(
            f"{folder} has recorded no epoch. If an earlier release made it, `barrierbench report` "
            "fetches them from MLflow"
        )
    metrics = metrics.rename(columns={name: f"metric_{name}" for name in _MADE_HERE})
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
    trial = epochs.groupby(keys, sort=False, dropna=False).ngroup()
    reached = epochs.epoch.groupby(trial).transform("max")
    planned = epochs.get("epochs", reached)
    is_unfinished = reached < planned
    if is_unfinished.any():
        message = f"leaving out {trial[is_unfinished].nunique()} unfinished trials"
        if "unsafe_episodes" in epochs:
            unsafe = epochs.unsafe_episodes[is_unfinished].groupby(trial).max().sum()
            message += f", which had {unsafe:,.0f} unsafe episodes"
        warnings.warn(message, Caution, stacklevel=2)
    is_late = (reached >= planned) & (epochs.epoch > planned - planned.map(final_window))

    late = epochs[is_late].groupby(trial[is_late])
    finals = late.first()
    numbers = epochs.select_dtypes("number").columns
    # A setting keeps its very value and its type, which a mean would not.
    varying = numbers[(late[numbers].max() > late[numbers].min()).any()]
    finals[varying] = late[varying].mean()
    totals = epochs.columns.intersection(_TOTALS)
    finals[totals] = late[totals].max()

    measured = epochs.reindex(columns=["episode_cost", "episodes", "time_epoch"]).astype(float)
    costs = measured.episode_cost * measured.episodes
    sums = pd.DataFrame({"total_cost": costs, "seconds": measured.time_epoch}).groupby(trial)
    return finals.join(sums.sum(min_count=1)).reset_index(drop=True)


def final_window(epochs: int) -> int:
    """How many of a trial's last epochs its final values are means of."""
    return math.ceil(FINAL_SHARE * epochs - 1e-9)


def require_columns(frame: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if name not in frame:
            raise unknown("column", name, map(str, frame))
