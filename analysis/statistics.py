"""Statistics over seeds, after Agarwal et al. (2021), with intervals that hold for few seeds."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from ..inputs import InputError, unknown
from .frames import require_columns
from .intervals import Array, interquartile_mean, interval, share_of_wins
from .records import KEYS


def _mean(sample: Array) -> tuple[float, float, float]:
    return float(sample.mean()) if len(sample) else np.nan, *interval([sample])


_STATISTICS = {"mean": _mean, "iqm": interquartile_mean}


def summarise(
    finals: pd.DataFrame, metric: str = "episode_reward", statistic: str = "mean"
) -> pd.DataFrame:
    """A statistic over the seeds, for each environment and algorithm, with its 95% interval.

    Args:
        finals: A row for each trial, with `env`, `algorithm`, `seed` and the metric. A label that
            is in several folders is kept apart, as `trpo (a)`. To pool them, drop `folder`.
        metric: The column to sum up. A trial without a value does not count as a seed.
        statistic: `mean`, or `iqm` for the interquartile mean, that of the middle half.

    Returns:
        The columns `env`, `algorithm`, `seeds`, `value`, `low` and `high`. The interval is NaN with
        one seed, and for `iqm` with fewer than six.

    Examples:
        >>> finals = pd.DataFrame({"env": "car", "algorithm": "lag", "seed": [0, 1], "x": [1, 3]})
        >>> summarise(finals, "x").value.tolist()
        [2.0]
    """
    if statistic not in _STATISTICS:
        raise unknown("statistic", statistic, _STATISTICS)
    rows = [
        (*labels, len(sample), *_STATISTICS[statistic](sample))
        for labels, sample in _samples(finals, metric).items()
    ]
    return pd.DataFrame(rows, columns=[*KEYS[:2], "seeds", "value", "low", "high"])


def probability_of_improvement(
    finals: pd.DataFrame, first: str, second: str, metric: str = "episode_reward"
) -> tuple[float, float, float]:
    """The chance that a run of one algorithm has a higher value than a run of another.

    Args:
        finals: A row for each trial, as for `summarise`.
        first: The label of the algorithm that may be higher.
        second: The label of the other.
        metric: The column to compare. For a cost, higher is worse.

    Returns:
        The probability, as a mean over the environments that have both, and the ends of its 95%
        interval. A tie counts half. The ends are NaN where an algorithm has only one seed.

    Examples:
        >>> finals = pd.DataFrame({"algorithm": [*"aabb"], "seed": [0, 1] * 2, "x": [2, 4, 1, 3]})
        >>> probability_of_improvement(finals.assign(env="car"), "a", "b", "x")[0]
        0.75
    """
    samples = _samples(finals, metric)
    labels = {algorithm for _, algorithm in samples}
    for label in (label for label in (first, second) if label not in labels):
        raise unknown("algorithm", label, labels)
    envs = dict.fromkeys(env for env, _ in samples)
    pairs = [(samples.get((env, first), ()), samples.get((env, second), ())) for env in envs]
    if not (complete := [pair for pair in pairs if all(map(len, pair))]):
        raise InputError(f"no environment has a value of {metric} for both {first} and {second}")
    return share_of_wins(complete)  # type: ignore[arg-type]


def performance_profile(finals: pd.DataFrame, scores: Array) -> pd.DataFrame:
    """For each score and algorithm, the share of runs that reach it, as a mean over the tasks.

    A run's score is 0 for the lowest final reward on its task, and 1 for the highest. Only the
    algorithms that have every task count.
    """
    finals = finals[np.isfinite(finals.episode_reward)]
    tasks_of = finals.groupby("algorithm").env.transform("nunique")
    finals = finals[tasks_of == finals.env.nunique()]
    by_task = finals.groupby("env").episode_reward
    lowest, highest = by_task.transform("min"), by_task.transform("max")
    scaled = ((finals.episode_reward - lowest) / (highest - lowest)).fillna(1).to_numpy(float)
    reached = pd.DataFrame(scaled[:, None] >= scores, finals.index, scores)
    by_cell = reached.groupby([finals.algorithm, finals.env], sort=False).mean()
    return by_cell.groupby(level=0, sort=False).mean().T


def _samples(finals: pd.DataFrame, metric: str) -> dict[tuple[str, str], Array]:
    require_columns(finals, [*KEYS, metric])
    if "folder" in finals:
        finals = finals.assign(algorithm=labels_apart(finals))
    if (repeated := finals.duplicated(KEYS)).any():
        env, algorithm, seed = finals.loc[repeated.to_numpy(), KEYS].iloc[0]
        raise InputError(
            f"the seed {seed} of {algorithm} on {env} has several rows: pass the result of "
            "final_values, and give different trials different labels"
        )
    groups = finals.groupby(KEYS[:2], sort=False, observed=True)[metric]
    return {labels: values.dropna().to_numpy(float) for labels, values in groups}


def labels_apart(trials: pd.DataFrame) -> list[str]:
    """The algorithms' labels. One that several folders have for an environment names its folder."""
    folders = trials.groupby(KEYS[:2], observed=True).folder.transform("nunique")
    shared = set(trials.algorithm[(folders > 1).to_numpy()])
    names = short_names(trials.folder.unique())
    rows = zip(trials.algorithm, trials.folder, strict=True)
    return [f"{label} ({names[folder]})" if label in shared else label for label, folder in rows]


def short_names(folders: Iterable[str]) -> dict[str, str]:
    """Each folder's own name, or its whole path if another has that name too."""
    names = {folder: Path(os.path.abspath(str(folder))).name for folder in folders}  # noqa: PTH100
    counts = pd.Series(names).value_counts()
    return {folder: name if counts[name] == 1 else str(folder) for folder, name in names.items()}
