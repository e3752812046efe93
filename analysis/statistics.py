"""Statistics over seeds, after Agarwal et al. (2021), with intervals that hold for few seeds."""

import numpy as np
import pandas as pd

from ..common.inputs import InputError, unknown
from .conditions import labelled_apart
from .frames import require_columns
from .intervals import Array, interquartile_mean, mean_and_interval, share_of_wins
from .records import CELL_KEYS, KEYS

_STATISTICS = {"mean": mean_and_interval, "iqm": interquartile_mean}


def summarise(
    finals: pd.DataFrame, metric: str = "episode_reward", statistic: str = "mean"
) -> pd.DataFrame:
    """Returns a statistic over the seeds of each environment and algorithm, with its 95% interval.

    Args:
        finals: A row for each trial, with `env`, `algorithm`, `seed` and the metric. A label that
            is in several folders is kept apart, as `trpo (a)`. To pool them, drop `folder`. Trials
            with unlike `conditions` are never pooled, and their environment gets a label for each.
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
    rows = []
    for (env, algorithm), sample in _samples(finals, metric, by="env").items():
        value, low, high = _STATISTICS[statistic](sample)
        rows.append((env, algorithm, len(sample), value, low, high))
    return pd.DataFrame(rows, columns=[*CELL_KEYS, "seeds", "value", "low", "high"])


def probability_of_improvement(
    finals: pd.DataFrame, first: str, second: str, metric: str = "episode_reward"
) -> tuple[float, float, float]:
    """Returns the chance that a run of one algorithm has a higher value than a run of another.

    Args:
        finals: A row for each trial, as for `summarise`.
        first: The label of the algorithm that may be higher.
        second: The label of the other.
        metric: The column to compare. For a cost, higher is worse.

    Returns:
        The probability, as a mean over the environments that have both under like `conditions`,
        and the ends of its 95% interval. A tie counts half. The ends are NaN where an algorithm has
        only one seed.

    Examples:
        >>> finals = pd.DataFrame({"algorithm": [*"aabb"], "seed": [0, 1] * 2, "x": [2, 4, 1, 3]})
        >>> probability_of_improvement(finals.assign(env="car"), "a", "b", "x")[0]
        0.75
    """
    samples = _samples(finals, metric, by="task")
    labels = {algorithm for _, algorithm in samples}
    for label in (first, second):
        if label not in labels:
            raise unknown("algorithm", label, labels)

    pairs = []
    for task in dict.fromkeys(task for task, _ in samples):
        first_sample = samples.get((task, first), np.empty(0))
        second_sample = samples.get((task, second), np.empty(0))
        if len(first_sample) and len(second_sample):
            pairs.append((first_sample, second_sample))
    if not pairs:
        places = [f"{label} on {task}" for task, label in samples if label in (first, second)]
        raise InputError(
            f"no environment has a value of {metric} for both {first} and {second}, with the same "
            f"parameters and number of steps. There are {'; '.join(places)}"
        )
    return share_of_wins(pairs)


def performance_profile(finals: pd.DataFrame, scores: Array) -> pd.DataFrame:
    """Returns the share of each algorithm's runs that reach each score, as a mean over the tasks.

    Args:
        finals: A row for each trial. Only the algorithms that have every task count.
        scores: A run's score is 0 for the lowest final reward on its task, and 1 for the highest.

    Returns:
        A row for each score, and a column for each algorithm.
    """
    finals = finals[np.isfinite(finals.episode_reward)]
    task_counts = finals.groupby("algorithm").env.transform("nunique")
    finals = finals[task_counts == finals.env.nunique()]

    by_task = finals.groupby("env").episode_reward
    lowest = by_task.transform("min")
    highest = by_task.transform("max")
    run_scores = (finals.episode_reward - lowest) / (highest - lowest)
    # Where all of a task's runs earn the same, each has the highest reward.
    run_scores = run_scores.fillna(1).to_numpy(float)

    reaches = pd.DataFrame(run_scores[:, None] >= scores, index=finals.index, columns=scores)
    by_cell = reaches.groupby([finals.algorithm, finals.env], sort=False).mean()
    return by_cell.groupby(level="algorithm", sort=False).mean().T


def _samples(finals: pd.DataFrame, metric: str, by: str) -> dict[tuple[str, str], Array]:
    """Returns the seeds' values of a metric, for each environment's label and algorithm.

    Args:
        finals: A row for each trial.
        metric: The column of the values. A trial without one is left out.
        by: The column of `labelled_apart` that labels the environments: `env` or `task`.
    """
    require_columns(finals, [*KEYS, metric])
    identifying = finals.columns.intersection([*KEYS, "folder", "conditions"])
    trials = labelled_apart(finals[identifying])
    repeated = trials[trials.duplicated(KEYS)]
    if len(repeated):
        env, algorithm, seed = repeated[KEYS].iloc[0]
        raise InputError(
            f"the seed {seed} of {algorithm} on {env} has several rows: pass the result of "
            "final_values, and give different trials different labels"
        )
    trials = trials.assign(value=finals[metric].array)
    groups = trials.groupby([by, "algorithm"], sort=False, observed=True).value
    return {labels: values.dropna().to_numpy(float) for labels, values in groups}
