"""Statistics over seeds, after Agarwal et al. (2021), with intervals that hold for few seeds."""

import numpy as np
import pandas as pd

from ..common.inputs import InputError, unknown
from .conditions import labelled_apart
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
    rows = [
        (*labels, len(sample), *_STATISTICS[statistic](sample))
        for labels, sample in _samples(_apart(finals, metric), "env").items()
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
        The probability, as a mean over the environments that have both under like `conditions`,
        and the ends of its 95% interval. A tie counts half. The ends are NaN where an algorithm has
        only one seed.

    Examples:
        >>> finals = pd.DataFrame({"algorithm": [*"aabb"], "seed": [0, 1] * 2, "x": [2, 4, 1, 3]})
        >>> probability_of_improvement(finals.assign(env="car"), "a", "b", "x")[0]
        0.75
    """
    samples = _samples(_apart(finals, metric), "task")
    labels = {algorithm for _, algorithm in samples}
    for label in (first, second):
        if label not in labels:
            raise unknown("algorithm", label, labels)
    tasks = dict.fromkeys(task for task, _ in samples)
    pairs = [(samples.get((task, first), ()), samples.get((task, second), ())) for task in tasks]
    complete = [pair for pair in pairs if all(map(len, pair))]
    if not complete:
        places = [f"{label} on {task}" for task, label in samples if label in (first, second)]
        raise InputError(
            f"no environment has a value of {metric} for both {first} and {second}, with the same "
            f"parameters and number of steps. There are {'; '.join(places)}"
        )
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


def _apart(finals: pd.DataFrame, metric: str) -> pd.DataFrame:
    require_columns(finals, [*KEYS, metric])
    trials = labelled_apart(finals[finals.columns.intersection([*KEYS, "folder", "conditions"])])
    repeated = trials[trials.duplicated(KEYS)]
    if len(repeated):
        env, algorithm, seed = repeated[KEYS].iloc[0]
        raise InputError(
            f"the seed {seed} of {algorithm} on {env} has several rows: pass the result of "
            "final_values, and give different trials different labels"
        )
    return trials.assign(value=finals[metric].array)


def _samples(trials: pd.DataFrame, place: str) -> dict[tuple[str, str], Array]:
    """The values of each algorithm's seeds, for each label in the column `place`."""
    groups = trials.groupby([place, "algorithm"], sort=False, observed=True).value
    return {labels: values.dropna().to_numpy(float) for labels, values in groups}
