"""The order of a search's candidates: by reward among those that keep their cost limits."""

import numpy as np
import pandas as pd

from .costs import PREFIX
from .results import Results


def ranked(results: Results, labels: list[str]) -> pd.DataFrame:
    """A row for each of one algorithm's candidates, by label, with the best first.

    A candidate that keeps every limit on every environment has an `excess` of 0, and those come
    first. The others follow by their excess. One with a trial that failed has none, and comes last.
    """
    runs = results.summary[results.summary.algorithm.isin(labels)]
    is_whole = (runs.finished & np.isfinite(runs.episode_reward)).groupby(runs.algorithm).all()
    runs = runs[runs.algorithm.isin(is_whole.index[is_whole])]
    cells = runs.groupby(["algorithm", "env"])
    rewards = cells.episode_reward.mean().unstack()
    excesses = pd.Series({cell: _excess(seeds) for cell, seeds in cells}, dtype=float)
    # Scaled to the candidates' range, so that the task with the largest rewards does not decide.
    scaled = ((rewards - rewards.min()) / (rewards.max() - rewards.min())).fillna(0)
    columns = {
        "reward": rewards.mean(axis=1),
        "cost": _limited_costs(runs).groupby(runs.algorithm).mean(),
        "excess": excesses.groupby(level=0).sum() if len(excesses) else excesses,
        "score": scaled.mean(axis=1),
    }
    table = pd.DataFrame(columns).reindex(labels).astype(float)
    table = table.sort_values(["excess", "score"], ascending=[True, False], kind="stable")
    return table.drop(columns="score")


def _excess(seeds: pd.DataFrame) -> float:
    """How far the mean final costs are over their limits, added up."""
    limits = seeds.settings.iloc[0].get("cost_limit")
    if limits is None:
        return 0.0
    if isinstance(limits, dict):
        return sum(max(0.0, seeds[PREFIX + name].mean() - limit) for name, limit in limits.items())
    return max(0.0, _limited_costs(seeds).mean() - limits)


def _limited_costs(runs: pd.DataFrame) -> pd.Series:
    """What each trial's limit is on: the episode's cost, or for `fac` its discounted cost."""
    if "discounted_cost" not in runs:
        return runs.episode_cost
    return runs.discounted_cost.fillna(runs.episode_cost)
