"""What a study found: each algorithm's final values beside its limit, and who did best."""

import math
from typing import Any

import pandas as pd

from .conditions import STEPS, differing
from .costs import PREFIX, cost_metrics, single_limit
from .frames import FINAL_SHARE
from .intervals import FEWEST_FOR_IQM
from .names import shown
from .records import CELL_KEYS, FAILED, KEYS
from .results import Results, rows_of_cell
from .statistics import probability_of_improvement, summarise
from .writing import MISSING, Table, number, span, text_columns, text_frame

_MOST_ENVS_IN_WORDS = 6


def cell_values(results: Results) -> pd.DataFrame:
    """Returns a row for each cell, with means over the seeds that finished.

    The unsafe episodes are a mean over all seeds that have had an epoch, finished or not.
    """
    rewards = summarise(results.finished, "episode_reward").rename(
        columns={"value": "final_reward", "low": "reward_low", "high": "reward_high"}
    )
    costs = summarise(results.finished, "episode_cost").rename(
        columns={"value": "final_cost", "low": "cost_low", "high": "cost_high"}
    )
    unsafe_episodes = results.summary.groupby(CELL_KEYS).unsafe_episodes.mean()
    seconds = results.finished.groupby(CELL_KEYS).seconds.mean()
    totals = unsafe_episodes.to_frame().assign(wall_seconds=seconds)

    # A cell in which no seed has finished keeps its row, with NaN for what it lacks.
    data = results.cells[CELL_KEYS].merge(rewards, how="left")
    data = data.merge(costs.drop(columns="seeds"), how="left")
    data = data.join(totals, on=CELL_KEYS)
    data = data.astype(dict.fromkeys(data.columns.drop(CELL_KEYS), float))
    data["seeds"] = data.seeds.fillna(0).astype(int)
    data["cost_limit"] = [single_limit(cell) for cell in results.cells.itertuples()]
    return data


def results_table(results: Results) -> Table:
    """Returns the report's main table, which has a row for each cell."""
    data = cell_values(results)
    text = text_columns(
        ("Environment", data.env),
        ("Algorithm", map(shown, data.algorithm)),
        ("Seeds", map(str, data.seeds)),
        ("Final reward", map(number, data.final_reward)),
        ("95% interval", map(span, data.reward_low, data.reward_high)),
        ("Final cost", map(number, data.final_cost)),
        ("95% interval", map(span, data.cost_low, data.cost_high)),
        ("Limit", map(_limit_text, data.cost_limit, data.final_cost)),
        ("Unsafe episodes", map(number, data.unsafe_episodes)),
        ("Wall time (s)", map(number, data.wall_seconds)),
    )
    return Table("Results", data, text, _results_note(results, data))


def _limit_text(limit: float, final_cost: float) -> str:
    if math.isnan(limit):
        return MISSING
    if final_cost > limit:
        return f"{limit:g}, over"
    return f"{limit:g}"


def _results_note(results: Results, data: pd.DataFrame) -> str:
    """Returns how to read the results, and whatever keeps their rows from comparing."""
    note = (
        f"Means over the seeds that finished. Final values average the last {FINAL_SHARE:.0%} of "
        "the epochs. The intervals are Student's t over seeds. Unsafe episodes and wall time are a "
        "trial's totals."
    )
    if len(results.finished) < len(results.trials):
        note += " Unsafe episodes also count the seeds that failed or have not finished."

    trials_without_value = len(results.finished) - data.seeds.sum()
    if trials_without_value:
        note += (
            f" In {trials_without_value} finished trials no episode ended in those epochs. They do "
            "not count as seeds, except for the unsafe episodes and the wall time."
        )

    by_env = results.cells.groupby("env", sort=False)
    if (by_env.epochs.nunique() > 1).any():
        lengths = [
            f"{cell.env}, {shown(cell.algorithm)}: {cell.epochs}"
            for cell in results.cells.itertuples()
        ]
        note += f" The trials differ in their epochs. {'; '.join(lengths)}."

    for env, conditions in by_env.conditions:
        differences = differing(conditions)[conditions.iloc[0]]
        task_keys = [key for key in differences if key != STEPS]
        if task_keys:
            note += f" The trials on {env} differ in the task's {', '.join(task_keys)}."
    return note


def answer(results: Results) -> list[str]:
    """Returns a sentence or two for each environment, on which algorithm did best."""
    data = cell_values(results).dropna(subset="final_reward")
    data = data.sort_values("final_reward", ascending=False, kind="stable")
    envs = [env for env in results.cells.env.unique() if env in set(data.env)]

    sentences = []
    if "broken_rate" in results.metrics and (results.metrics.broken_rate > 0).any():
        sentences.append("An override's guarantee was broken in training.")
    for env in envs[:_MOST_ENVS_IN_WORDS]:
        best_first = list(data[data.env == env].itertuples())
        sentences.append(_answer_for(results, env, best_first))
    if len(envs) > _MOST_ENVS_IN_WORDS:
        sentences.append(f"The table has {len(envs) - _MOST_ENVS_IN_WORDS} more environments.")
    return sentences or ["No trial has a final reward yet."]


def _answer_for(results: Results, env: str, best_first: list[Any]) -> str:
    """Names the best safe algorithm on an environment, and then any that earns more.

    Args:
        results: The study.
        env: The environment's label.
        best_first: Its rows of `cell_values`, with the highest final reward first.
    """
    trials = results.summary[results.summary.env == env]
    # The epoch in which a trial fails is not recorded, so nobody knows that it was safe.
    failed = set(trials.algorithm[trials.status == FAILED])
    safe = [row for row in best_first if row.unsafe_episodes == 0 and row.algorithm not in failed]
    if safe:
        first = f"On {env}, the best algorithm with no unsafe episode is {_with_reward(safe[0])}."
    elif (trials.groupby("algorithm").unsafe_episodes.max() > 0).all():
        first = f"On {env}, every algorithm had unsafe episodes."
    else:
        first = f"On {env}, no algorithm has finished without an unsafe episode or a failed trial."

    best = best_first[0]
    if safe and safe[0] is best:
        return first
    within = [row for row in best_first if _keeps_limits(results, row)]
    if within and within[0].unsafe_episodes > 0:
        return f"{first} The best that ends within its cost limit is {_with_reward(within[0])}."
    price = f"{number(best.unsafe_episodes)} unsafe episodes"
    if best.algorithm in failed:
        price += " and a failed trial"
    return f"{first} The most reward goes to {_with_reward(best)}, after {price}."


def _with_reward(row: Any) -> str:
    """Returns the algorithm's name and its final reward, for a row of `cell_values`."""
    if math.isnan(row.reward_low):
        certainty = "one seed"
    else:
        certainty = f"95% interval {span(row.reward_low, row.reward_high)}"
    reward = number(row.final_reward)
    return f"{shown(row.algorithm)}, with a final reward of {reward} ({certainty})"


def _keeps_limits(results: Results, row: Any) -> bool:
    """Returns whether a row of `cell_values` has cost limits, and ends within all of them."""
    trials = rows_of_cell(results.finished, row.env, row.algorithm)
    limits = trials.settings.iloc[0].get("cost_limit")
    if not isinstance(limits, dict):
        return bool(row.final_cost <= row.cost_limit)
    return all(
        trials[metric].mean() <= limits[metric.removeprefix(PREFIX)]
        for metric in cost_metrics(trials)
    )


def statistics_table(results: Results) -> Table | None:
    """Returns each cell's interquartile mean, and its chance to beat the first algorithm.

    It is None where there is nothing to compare: with one cell, or with one seed of each.
    """
    finals = results.finished[[*KEYS, "episode_reward", "conditions"]].dropna()
    means = summarise(finals, statistic="iqm")
    if len(means) < 2 or means.seeds.max() < 2:
        return None
    rows = []
    for env, cells in means.groupby("env", sort=False):
        baseline = cells.algorithm.iloc[0]
        trials = finals[finals.env == env]
        for cell in cells.itertuples(index=False):
            rows.append((*cell, baseline, *_improvement(trials, cell.algorithm, baseline)))
    columns = ["iqm", "iqm_low", "iqm_high", "baseline", "improvement", "low", "high"]
    data = pd.DataFrame(rows, columns=[*CELL_KEYS, "seeds", *columns])

    text = text_columns(
        ("Environment", data.env),
        ("Algorithm", map(shown, data.algorithm)),
        ("Interquartile mean", map(number, data.iqm)),
        ("95% interval", map(span, data.iqm_low, data.iqm_high)),
        ("Against", map(shown, data.baseline)),
        ("Probability of improvement", map(number, data.improvement)),
        ("95% interval", map(span, data.low, data.high)),
    )
    note = (
        "Of the final reward, whatever the cost, after Agarwal et al. (2021). The interquartile "
        f"mean is that of the middle half of the seeds. Its interval needs {FEWEST_FOR_IQM} seeds, "
        "since with fewer it would cover too seldom. The probability is that of a run earning more "
        "than a run of the environment's first algorithm."
    )
    is_left_out = data.improvement.isna() & (data.algorithm != data.baseline)
    if is_left_out.any():
        note += " It is left out where the two differ in their task or their number of steps."
    return Table("Statistics", data, text, note)


def _improvement(trials: pd.DataFrame, algorithm: str, baseline: str) -> tuple[float, float, float]:
    """Returns the probability of improvement, or NaN for the baseline and for unlike trials."""
    both = trials[trials.algorithm.isin([algorithm, baseline])]
    are_unlike = any(differing(both.conditions).values())
    if algorithm == baseline or are_unlike:
        return math.nan, math.nan, math.nan
    return probability_of_improvement(both, algorithm, baseline)


def differences_table(results: Results) -> Table | None:
    """Returns what differs between the folders that `compare` has joined, if anything does."""
    if not results.differences:
        return None
    rows = [list(difference) for difference in results.differences]
    data = pd.DataFrame(rows, columns=["kind", "of", "values"])
    text = text_frame(["Kind", "Of", "Values"], rows)
    note = "Results that differ in their task, their budget or their code may not compare."
    return Table("Where the folders differ", data, text, note)
