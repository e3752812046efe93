"""A study's data, and the summary of each trial that tables and claims share."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..common.inputs import Caution
from .frames import final_values
from .records import KEYS


@dataclasses.dataclass(frozen=True)
class Results:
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
        finals = self.finals.set_index(KEYS).drop(columns=[*totals, "time_epoch"], errors="ignore")
        summary = self.trials.join(totals, on=KEYS)
        summary = summary.join(finals[finals.columns.difference(summary.columns)], on=KEYS)
        summary = summary.join(self.steady.groupby(KEYS).time_epoch.mean(), on=KEYS)
        summary["epochs_done"] = summary.epochs_done.fillna(0).astype(int)
        return summary.assign(finished=summary.epochs_done >= summary.epochs)

    @functools.cached_property
    def finals(self) -> pd.DataFrame:
        """The `final_values` of the trials that have finished. The report lists the others."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Caution)
            return final_values(self.metrics.merge(self.trials[[*KEYS, "epochs"]], on=KEYS))

    @functools.cached_property
    def finished(self) -> pd.DataFrame:
        """The rows of `summary` for the trials that have had all their epochs."""
        return self.summary[self.summary.finished]

    @functools.cached_property
    def steady(self) -> pd.DataFrame:
        """The epochs whose times count."""
        return timed_epochs(self.metrics)

    @functools.cached_property
    def cells(self) -> pd.DataFrame:
        """One row of `trials` for each pair of an environment and an algorithm."""
        cells = self.trials.drop_duplicates(KEYS[:2])
        order = {env: index for index, env in enumerate(cells.env.unique())}
        return cells.sort_values("env", key=lambda envs: envs.map(order), kind="stable")

    def envs_of(self, system: str) -> list[str]:
        """The labels of a system's environments, except those with an uncertainty.

        The paper says nothing about those.
        """
        cells = self.cells[self.cells.system == system]
        return list(cells.loc[["uncertainty" not in p for p in cells.parameters]].env.unique())

    def label_of(self, env: str, method: str) -> str | None:
        """The label that stands for a method: its own name, or else its only label."""
        cells = self.cells
        labels = list(cells[(cells.env == env) & (cells.method == method)].algorithm)
        return method if method in labels else labels[0] if len(labels) == 1 else None


def timed_epochs(metrics: pd.DataFrame) -> pd.DataFrame:
    """The epochs to time. The first of each trial warms up, and in old folders it compiled too."""
    return metrics[metrics.epoch > 1]
