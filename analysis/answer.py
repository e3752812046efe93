"""What a study found: each algorithm's final values beside its limit, and who did best."""

import math
from typing import Any

import pandas as pd

from .conditions import STEPS, differing
from .costs import PREFIX, cost_metrics
from .frames import FINAL_SHARE
from .intervals import FEWEST_FOR_IQM
from .names import shown
from .records import FAILED, KEYS
from .results import Results
from .statistics import probability_of_improvement, summarise
from .writing import MISSING, Table, number, span, text_frame

_MOST_ENVS_IN_WORDS = 6
_NONE = math.nan, math.nan, math.nan


def single_limit(cell: Any) -> float:
    """The limit on a cell's episode cost, or NaN. That of `fac` is on a discounted return."""
    limit = cell.settings.get("cost_limit")
    if not isinstance(limit, int | float) or (limit and cell.method.partition("+")[0] == "fac"):
        return math.nan
    return float(limit)


def cell_values(results: Results) -> pd.DataFrame:
    """A row for each environment and algorithm, with means over the seeds that finished.

    The unsafe episodes are a mean over all seeds that have had an epoch, finished or not.
    """
    finished = results.finished
    reward = summarise(finished, "episode_reward")
    cost = summarise(finished, "episode_cost").drop(columns="seeds")
    reward.columns = [*KEYS[:2], "seeds", "final_reward", "reward_low", "reward_high"]
    cost.columns = [*KEYS[:2], "final_cost", "cost_low", "cost_high"]
    unsafe = results.summary.groupby(KEYS[:2]).unsafe_episodes.mean()
    totals = unsafe.to_frame().assign(wall_seconds=finished.groupby(KEYS[:2]).seconds.mean())
    cells = results.cells
    data = (
        cells[KEYS[:2]].merge(reward, how="left").merge(cost, how="left").join(totals, on=KEYS[:2])
    )
    data = data.astype(dict.fromkeys(data.columns[2:], float))
    data["seeds"] = data.seeds.fillna(0).astype(int)
    data["cost_limit"] = list(map(single_limit, cells.itertuples()))
    return data


def results_table(results: Results) -> Table:
    data = cell_values(results)
    header = ["Environment", "Algorithm", "Seeds", "Final reward", "95% interval", "Final cost"]
    header += ["95% interval", "Limit", "Unsafe episodes", "Wall time (s)"]
    text = [
        [
            *(row.env, shown(row.algorithm), str(row.seeds)),
            *(number(row.final_reward), span(row.reward_low, row.reward_high)),
            *(number(row.final_cost), span(row.cost_low, row.cost_high), _limit(row)),
            *(number(row.unsafe_episodes), number(row.wall_seconds)),
        ]
        for row in data.itertuples()
    ]
    note = (
        f"Means over the seeds that finished. Final values average the last {FINAL_SHARE:.0%} of "
        "the epochs. The intervals are Student's t over seeds. Unsafe episodes and wall time are a "
        "trial's totals."
    )
    if len(results.finished) < len(results.trials):
        note += " Unsafe episodes also count the seeds that failed or have not finished."
    if without_value := len(results.finished) - data.seeds.sum():
        note += (
            f" In {without_value} finished trials no episode ended in those epochs. They do not "
            "count as seeds, except for the unsafe episodes and the wall time."
        )
    if (results.cells.groupby("env").epochs.nunique() > 1).any():
        cells = results.cells.itertuples()
        lengths = "; ".join(f"{c.env}, {shown(c.algorithm)}: {c.epochs}" for c in cells)
        note += f" The trials differ in their epochs. {lengths}."
    for env, conditions in results.cells.groupby("env", sort=False).conditions:
        unlike = [key for key in differing(conditions)[conditions.iloc[0]] if key != STEPS]
        if unlike:
            note += f" The trials on {env} differ in the task's {', '.join(unlike)}."
    return Table("Results", data, text_frame(header, text), note)


def _limit(row: Any) -> str:
    if math.isnan(row.cost_limit):
        return MISSING
    return f"{row.cost_limit:g}" + ", over" * (row.final_cost > row.cost_limit)


def answer(results: Results) -> list[str]:
    """A sentence or two for each environment."""
    data = cell_values(results).dropna(subset="final_reward")
    data = data.sort_values("final_reward", ascending=False, kind="stable")
    envs = [env for env in results.cells.env.unique() if env in set(data.env)]
    sentences = [_on(results, env, data[data.env == env]) for env in envs[:_MOST_ENVS_IN_WORDS]]
    if more := envs[_MOST_ENVS_IN_WORDS:]:
        sentences.append(f"The table has {len(more)} more environments.")
    if "broken_rate" in results.metrics and (results.metrics.broken_rate > 0).any():
        sentences.insert(0, "An override's guarantee was broken in training.")
    return sentences or ["No trial has a final reward yet."]


def _on(results: Results, env: str, ranked: pd.DataFrame) -> str:
    def earns(rows: pd.DataFrame) -> str:
        best = rows.iloc[0]
        within = span(best.reward_low, best.reward_high)
        certainty = "one seed" if within == MISSING else f"95% interval {within}"
        reward = number(best.final_reward)
        return f"{shown(best.algorithm)}, with a final reward of {reward} ({certainty})"

    trials = results.summary[results.summary.env == env]
    # The epoch in which a trial fails is not recorded, so nobody knows that it was safe.
    has_failed = ranked.algorithm.isin(trials.algorithm[trials.status == FAILED])
    safe = ranked[(ranked.unsafe_episodes == 0) & ~has_failed]
    if len(safe):
        first = f"On {env}, the best algorithm with no unsafe episode is {earns(safe)}."
    elif (trials.groupby("algorithm").unsafe_episodes.max() > 0).all():
        first = f"On {env}, every algorithm had unsafe episodes."
    else:
        first = f"On {env}, no algorithm has finished without an unsafe episode or a failed trial."
    if len(safe) and safe.index[0] == ranked.index[0]:
        return first
    within = ranked[[_keeps_limits(results, row) for row in ranked.itertuples()]]
    if len(within) and within.unsafe_episodes.iloc[0] > 0:
        return f"{first} The best that ends within its cost limit is {earns(within)}."
    after = f"{number(ranked.unsafe_episodes.iloc[0])} unsafe episodes"
    if has_failed.iloc[0]:
        after += " and a failed trial"
    return f"{first} The most reward goes to {earns(ranked)}, after {after}."


def _keeps_limits(results: Results, row: Any) -> bool:
    runs = results.finished
    runs = runs[(runs.env == row.env) & (runs.algorithm == row.algorithm)]
    limits = runs.settings.iloc[0].get("cost_limit")
    if not isinstance(limits, dict):
        return bool(row.final_cost <= row.cost_limit)
    return all(
        runs[name].mean() <= limits[name.removeprefix(PREFIX)] for name in cost_metrics(runs)
    )


def statistics_table(results: Results) -> Table | None:
    """The interquartile mean, and the chance of beating an environment's first algorithm."""
    finals = results.finished[[*KEYS, "episode_reward", "conditions"]].dropna()
    iqm = summarise(finals, statistic="iqm")
    if len(iqm) < 2 or iqm.seeds.max() < 2:
        return None
    rows = []
    for env, cells in iqm.groupby("env", sort=False):
        baseline = cells.algorithm.iloc[0]
        runs = finals[finals.env == env]
        for cell in cells.itertuples(index=False):
            pair = runs[runs.algorithm.isin([cell.algorithm, baseline])]
            are_alike = not any(differing(pair.conditions).values())
            chance = _NONE
            if cell.algorithm != baseline and are_alike:
                chance = probability_of_improvement(pair, cell.algorithm, baseline)
            rows.append((*cell, baseline, *chance))
    columns = ["iqm", "iqm_low", "iqm_high", "baseline", "improvement", "low", "high"]
    data = pd.DataFrame(rows, columns=[*KEYS[:2], "seeds", *columns])
    text = [
        [
            *(row.env, shown(row.algorithm), number(row.iqm), span(row.iqm_low, row.iqm_high)),
            *(shown(row.baseline), number(row.improvement), span(row.low, row.high)),
        ]
        for row in data.itertuples()
    ]
    header = ["Environment", "Algorithm", "Interquartile mean", "95% interval", "Against"]
    header += ["Probability of improvement", "95% interval"]
    note = (
        "Of the final reward, whatever the cost, after Agarwal et al. (2021). The interquartile "
        f"mean is that of the middle half of the seeds. Its interval needs {FEWEST_FOR_IQM} seeds, "
        "since with fewer it would cover too seldom. The probability is that of a run earning more "
        "than a run of the environment's first algorithm."
    )
    if (data.improvement.isna() & (data.algorithm != data.baseline)).any():
        note += " It is left out where the two differ in their task or their number of steps."
    return Table("Statistics", data, text_frame(header, text), note)


def differences_table(results: Results) -> Table | None:
    if not results.differences:
        return None
    header = ["Kind", "Of", "Values"]
    data = pd.DataFrame(list(results.differences), columns=[name.lower() for name in header])
    note = "Results that differ in their task, their budget or their code may not compare."
    return Table(
        "Where the folders differ", data, text_frame(header, data.to_numpy().tolist()), note
    )
