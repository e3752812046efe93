"""The order of a search's candidates: by reward among those that keep their cost limits."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .costs import PREFIX
from .results import Results
from .writing import MISSING, Table, number, text_frame


def ranked(results: Results, labels: list[str]) -> pd.DataFrame:
    """Ranks the candidates of one algorithm.

    Args:
        results: Results that hold the candidates' trials.
        labels: The candidates' labels.

    Returns:
        The columns `reward`, `cost` and `excess`, with a row for each label and the best first. A
        candidate that keeps every limit on every environment has an `excess` of 0, and those come
        first. The others follow by their excess. One with a failed trial has NaN, and comes last.
    """
    trials = results.summary[results.summary.algorithm.isin(labels)]
    has_reward = trials.finished & np.isfinite(trials.episode_reward)
    incomplete = trials.algorithm[~has_reward]
    trials = trials[~trials.algorithm.isin(incomplete)]

    by_cell = trials.groupby(["algorithm", "env"])
    excesses: dict[str, float] = {}
    for (label, _), seeds in by_cell:
        excesses[label] = excesses.get(label, 0.0) + _excess(seeds)

    # This has a row for each candidate, and a column for each environment.
    rewards = by_cell.episode_reward.mean().unstack()
    # Scaled to the candidates' range, so that the task with the largest rewards does not decide.
    scaled = (rewards - rewards.min()) / (rewards.max() - rewards.min())
    columns = {
        "reward": rewards.mean(axis=1),
        "cost": _limited_costs(trials).groupby(trials.algorithm).mean(),
        "excess": pd.Series(excesses, dtype=float),
        "score": scaled.fillna(0).mean(axis=1),
    }
    table = pd.DataFrame(columns).reindex(labels).astype(float)
    table = table.sort_values(["excess", "score"], ascending=[True, False], kind="stable")
    return table.drop(columns="score")


def _excess(seeds: pd.DataFrame) -> float:
    """Returns how far a cell's mean final costs are over their limits, added up."""
    limits = seeds.settings.iloc[0].get("cost_limit")
    if limits is None:
        return 0.0
    if isinstance(limits, dict):
        return sum(max(0.0, seeds[PREFIX + name].mean() - limit) for name, limit in limits.items())
    return max(0.0, _limited_costs(seeds).mean() - limits)


def _limited_costs(trials: pd.DataFrame) -> pd.Series:
    """Returns the cost that each trial's limit is on, which for `fac` is the discounted one."""
    if "discounted_cost" not in trials:
        return trials.episode_cost
    return trials.discounted_cost.fillna(trials.episode_cost)


class CandidateRow(NamedTuple):
    """One candidate, with its place among its algorithm's and its row of `ranked`."""

    label: str
    algorithm: str
    number: int
    rank: int
    reward: float
    cost: float
    excess: float
    values: dict[str, Any]


def candidates_table(candidates: list[CandidateRow]) -> Table:
    """Returns the table of a search's candidates, in the order given."""
    records = []
    text = []
    for row in candidates:
        record = {"algorithm": row.algorithm, "candidate": row.number, "rank": row.rank}
        record |= {"reward": row.reward, "cost": row.cost, "excess": row.excess}
        record |= {key: value for key, value in row.values.items() if key not in record}
        records.append(record)
        values = ", ".join(f"{key}={value}" for key, value in row.values.items())
        text.append([row.label, values, number(row.reward), number(row.cost), _keeps(row.excess)])
    header = ["Candidate", "Values", "Final reward", "Final cost", "Keeps its limit"]
    note = (
        "Each algorithm's best comes first. Means over the tuning seeds and the tasks. The cost is "
        "the one that the limit is on, which for fac is discounted."
    )
    return Table("Candidates", pd.DataFrame(records), text_frame(header, text), note)


def _keeps(excess: float) -> str:
    if math.isnan(excess):
        return MISSING
    return "yes" if excess == 0 else "no"
