"""Violations in training, where an override looked ahead and so may have let some through."""

import math

import pandas as pd

from .names import shown
from .records import CELL_KEYS, KEYS
from .results import Results
from .writing import Table, number, text_columns


def with_violations(results: Results) -> pd.DataFrame:
    """Returns the epochs of the environments that have a look-ahead, with their violations.

    They end at the last step that all of an environment's finished trials have reached. A trial
    that failed or has not finished counts as far as it got. The new columns are `violations`,
    which is the cost of an epoch's episodes, and its running sum `violations_so_far`.
    """
    columns = results.metrics.columns.union(["episodes", "infeasible_rate"])
    epochs = results.metrics.reindex(columns=columns)
    # Only an override that looks ahead measures this rate.
    envs_with_look_ahead = epochs.env[epochs.infeasible_rate.notna()]
    epochs = epochs[epochs.env.isin(envs_with_look_ahead)]

    reached_by_all = results.finished.groupby("env").env_steps.min()
    last_step = epochs.env.map(reached_by_all).astype(float).fillna(math.inf)
    epochs = epochs[epochs.env_steps <= last_step]

    # An epoch in which no episode ended has no mean cost.
    epochs = epochs.assign(violations=(epochs.episode_cost * epochs.episodes).fillna(0))
    return epochs.assign(violations_so_far=epochs.groupby(KEYS).violations.cumsum())


def violations_table(results: Results) -> Table | None:
    """Returns each cell's violations in training, or None if no environment has a look-ahead."""
    epochs = with_violations(results)
    if epochs.empty:
        return None
    last_step = epochs.groupby("env").env_steps.max()
    is_late = epochs.env_steps > 0.9 * epochs.env.map(last_step)
    epochs = epochs.assign(
        # The rate is a share of the epoch's steps, of which there are env_steps / epoch.
        infeasible=epochs.infeasible_rate * epochs.env_steps / epochs.epoch,
        reward=epochs.episode_reward.where(is_late),
    )
    by_trial = epochs.groupby(KEYS, sort=False)
    trials = by_trial[["violations", "infeasible"]].sum(min_count=1)
    trials["reward"] = by_trial.reward.mean()
    data = trials.groupby(CELL_KEYS, sort=False).mean().reset_index()
    data.insert(len(CELL_KEYS), "env_steps", data.env.map(last_step))

    text = text_columns(
        ("Environment", data.env),
        ("Algorithm", map(shown, data.algorithm)),
        ("By step", map(number, data.env_steps)),
        ("Violations", map(number, data.violations)),
        ("No action passed", map(number, data.infeasible)),
        ("Reward", map(number, data.reward)),
    )
    note = (
        "Means over the seeds. Violations are the cost of all episodes of training so far. Beside "
        "them are the steps on which neither the policy's action, nor the search's, nor the "
        "backup's passed the look-ahead. The reward is that of the last tenth of those steps."
    )
    planned = results.summary[results.summary.env.isin(last_step.index)]
    if not planned.finished.all():
        note += " A seed that failed or has not finished counts as far as it got."
    return Table("Violations in training", data, text, note)
