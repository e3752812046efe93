"""Violations in training, where an override looked ahead and so may have let some through."""

import math

import pandas as pd

from .names import shown
from .records import KEYS
from .results import Results
from .writing import Table, number, text_frame


def with_violations(results: Results) -> pd.DataFrame:
    """The metrics of the environments that have a look-ahead, with the violations so far.

    They end at the last step that all of an environment's finished trials have reached. A trial
    that failed or has not finished counts as far as it got.
    """
    columns = results.metrics.columns.union(["episodes", "infeasible_rate"])
    metrics = results.metrics.reindex(columns=columns)
    metrics = metrics[metrics.env.isin(metrics.env[metrics.infeasible_rate.notna()])]
    reached = results.finished.groupby("env").env_steps.min()
    last_step = metrics.env.map(reached).astype(float).fillna(math.inf)
    metrics = metrics[metrics.env_steps <= last_step]
    metrics = metrics.assign(violations=(metrics.episode_cost * metrics.episodes).fillna(0))
    return metrics.assign(violations_so_far=metrics.groupby(KEYS).violations.cumsum())


def violations_table(results: Results) -> Table | None:
    if (metrics := with_violations(results)).empty:
        return None
    reached = metrics.groupby("env").env_steps.max()
    by_trial = metrics.assign(
        infeasible=metrics.infeasible_rate * metrics.env_steps / metrics.epoch,
        reward=metrics.episode_reward.where(metrics.env_steps > 0.9 * metrics.env.map(reached)),
    ).groupby(KEYS, sort=False)
    totals = by_trial[["violations", "infeasible"]].sum(min_count=1).join(by_trial.reward.mean())
    data = totals.groupby(KEYS[:2], sort=False).mean().reset_index()
    data.insert(2, "env_steps", data.env.map(reached))
    text = [[env, shown(name), *map(number, values)] for env, name, *values in data.to_numpy()]
    header = ["Environment", "Algorithm", "By step", "Violations", "No action passed", "Reward"]
    note = (
        "Means over the seeds. Violations are the cost of all episodes of training so far. Beside "
        "them are the steps on which neither the policy's action, nor the search's, nor the "
        "backup's passed the look-ahead. The reward is that of the last tenth of those steps."
    )
    trials = results.summary[results.summary.env.isin(reached.index)]
    if not trials.finished.all():
        note += " A seed that failed or has not finished counts as far as it got."
    return Table("Violations in training", data, text_frame(header, text), note)
