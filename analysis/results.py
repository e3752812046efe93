"""A study's data, and the summary of each trial that tables and claims share."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..common.inputs import Caution
from .frames import final_values
from .records import CELL_KEYS, KEYS


@dataclasses.dataclass(frozen=True)
class Results:
    """All that a report is made from."""

    name: str
    metrics: pd.DataFrame
    """A row for each epoch that was recorded."""
    trials: pd.DataFrame
    """A row for each trial that was planned: its keys, system, method, has_override, parameters,
    settings, conditions, epochs, code and guarantee, and its status, cause, cpu and commit."""
    invocations: list[dict[str, Any]]
    changed_modules: Sequence[str] = ()
    """The user's modules that changed between one result and another."""
    stress: pd.DataFrame | None = None
    """A row for each trial, kind of error and size that `stress` played."""
    differences: Sequence[tuple[str, str, str]] = ()
    """For several folders: the kind, the subject and the values of each thing that differs."""

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """`trials` with totals so far, and with final values where the trial has finished."""
        totals = self.metrics.groupby(KEYS).agg(
            epochs_done=("epoch", "max"),
            env_steps=("env_steps", "max"),
            unsafe_episodes=("unsafe_episodes", "max"),
            seconds=("time_epoch", "sum"),
        )
        summary = self.trials.join(totals, on=KEYS)

        finals = self.finals.set_index(KEYS)
        new_columns = finals.columns.difference([*summary.columns, "time_epoch"])
        summary = summary.join(finals[new_columns], on=KEYS)
        # An epoch's time is a mean over the whole training, and not over its end.
        summary = summary.join(self.timed.groupby(KEYS).time_epoch.mean(), on=KEYS)

        summary["epochs_done"] = summary.epochs_done.fillna(0).astype(int)
        return summary.assign(finished=summary.epochs_done >= summary.epochs)

    @functools.cached_property
    def finals(self) -> pd.DataFrame:
        """The `final_values` of the trials that have finished. The report lists the others."""
        epochs = self.metrics.merge(self.trials[[*KEYS, "epochs"]], on=KEYS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Caution)
            return final_values(epochs)

    @functools.cached_property
    def finished(self) -> pd.DataFrame:
        """The rows of `summary` for the trials that have had all their epochs."""
        return self.summary[self.summary.finished]

    @functools.cached_property
    def timed(self) -> pd.DataFrame:
        """The epochs whose times count."""
        return timed_epochs(self.metrics)

    @functools.cached_property
    def cells(self) -> pd.DataFrame:
        """One row of `trials` for each cell, with each environment's cells together."""
        return grouped_by_env(self.trials.drop_duplicates(CELL_KEYS))

    def envs_of(self, system: str) -> list[str]:
        """Returns the labels of a system's environments that compare with the paper's.

        One with an uncertainty is left out, since the paper has none.
        """
        labels = [
            cell.env
            for cell in self.cells.itertuples()
            if cell.system == system and "uncertainty" not in cell.parameters
        ]
        return list(dict.fromkeys(labels))

    def label_of(self, env: str, method: str) -> str | None:
        """Returns the label that stands for a method: its own name, or else its only label."""
        cells = self.cells
        labels = list(cells[(cells.env == env) & (cells.method == method)].algorithm)
        if method in labels:
            return method
        return labels[0] if len(labels) == 1 else None


def rows_of_cell(frame: pd.DataFrame, env: str, algorithm: str | None) -> pd.DataFrame:
    """Returns the rows that have these two labels. For an algorithm of None there are none."""
    return frame[(frame.env == env) & (frame.algorithm == algorithm)]


def grouped_by_env(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns the rows with each environment's together, in the order of their first rows."""
    position = {env: index for index, env in enumerate(frame.env.unique())}
    return frame.sort_values("env", key=lambda envs: envs.map(position), kind="stable")


def timed_epochs(metrics: pd.DataFrame) -> pd.DataFrame:
    """Returns the epochs whose times count. The first of each trial warms up, or compiles."""
    return metrics[metrics.epoch > 1]
