"""A study's data, and the summary of each trial that tables and claims share."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

KEYS = ["env", "algorithm", "seed"]
FINAL_SHARE = 0.1
"""A "final" value is the mean over this last share of a trial's epochs."""

_COUNTS = ["seed", "epoch", "env_steps", "unsafe_episodes"]
_FIRST_COLUMNS = [
    *(*KEYS, "epoch", "env_steps", "episode_reward", "episode_cost", "episode_length"),
    *("unsafe_episodes", "override_rate", "override_distance", "action_std", "policy_std"),
    *("proposal_unsafe_rate", "time_epoch"),
]
_FINALS = [
    *("episode_reward", "episode_cost", "override_rate", "override_distance", "action_std"),
    "proposal_unsafe_rate",
]


@dataclasses.dataclass(frozen=True)
class Results:
    name: str
    metrics: pd.DataFrame
    """A row for each epoch that was recorded."""
    trials: pd.DataFrame
    """A row for each trial that was planned: its keys, system, method, parameters, settings and
    epochs, and its run's status, cause, cpu and commit."""
    invocations: list[dict[str, Any]]
    changed_modules: Sequence[str] = ()
    """The user's modules that changed between one result and another."""
    stress: pd.DataFrame | None = None
    """A row for each trial, kind of error and size that `stress` played."""

    @staticmethod
    def tidy(metrics: pd.DataFrame) -> pd.DataFrame:
        """The columns of metrics.csv, in order and with their types."""
        others = sorted(set(metrics.columns) - set(_FIRST_COLUMNS))
        others.sort(key=lambda name: not name.startswith("time_"))
        metrics = metrics.reindex(columns=[*_FIRST_COLUMNS, *others])
        types = dict.fromkeys(metrics.columns, float) | dict.fromkeys(_COUNTS, int)
        metrics = metrics.astype(types | {"env": str, "algorithm": str})
        numbers = metrics.select_dtypes(float)
        # MLflow's databases hold infinity as the largest float.
        restored = numbers.mask(numbers.abs() >= 1.7976931e308, numbers * math.inf)
        return metrics.assign(**dict(restored.items()))

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """`trials` with totals so far, and with final values where the trial has finished."""
        totals = self.metrics.groupby(KEYS).agg(
            epochs_done=("epoch", "max"),
            env_steps=("env_steps", "max"),
            unsafe_episodes=("unsafe_episodes", "max"),
            seconds=("time_epoch", "sum"),
        )
        summary = self.trials.join(totals, on=KEYS).join(
            self.late.groupby(KEYS)[_FINALS].mean(), on=KEYS
        )
        summary = summary.join(self.steady.groupby(KEYS).time_epoch.mean(), on=KEYS)
        summary["epochs_done"] = summary.epochs_done.fillna(0).astype(int)
        return summary.assign(finished=summary.epochs_done >= summary.epochs)

    @functools.cached_property
    def late(self) -> pd.DataFrame:
        """The epochs that final values are means of."""
        rows = self.metrics.merge(self.trials[[*KEYS, "epochs"]], on=KEYS)
        return rows[rows.epoch > rows.epochs - rows.epochs.map(final_window)]

    @functools.cached_property
    def finished(self) -> pd.DataFrame:
        return self.summary[self.summary.finished]

    @functools.cached_property
    def steady(self) -> pd.DataFrame:
        """The epochs to time: the first of each trial includes compilation."""
        return self.metrics[self.metrics.epoch > 1]

    @functools.cached_property
    def cells(self) -> pd.DataFrame:
        """One row of `trials` for each pair of an environment and an algorithm."""
        cells = self.trials.drop_duplicates(KEYS[:2])
        order = {env: index for index, env in enumerate(cells.env.unique())}
        return cells.sort_values("env", key=lambda envs: envs.map(order), kind="stable")

    def envs_of(self, system: str) -> list[str]:
        """Without those that have an uncertainty, of which the paper says nothing."""
        cells = self.cells[self.cells.system == system]
        return list(cells.loc[["uncertainty" not in p for p in cells.parameters]].env.unique())

    def label_of(self, env: str, method: str) -> str | None:
        """The label that stands for a method: its own name, or else its only label."""
        cells = self.cells
        labels = list(cells[(cells.env == env) & (cells.method == method)].algorithm)
        return method if method in labels else labels[0] if len(labels) == 1 else None


def final_window(epochs: int) -> int:
    return math.ceil(FINAL_SHARE * epochs - 1e-9)
