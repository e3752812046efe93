"""The limits on an algorithm's costs, and the table of named costs against their limits."""

import math
from typing import Any

import pandas as pd

from .names import shown
from .results import Results
from .statistics import summarise
from .writing import Table, number, span, text_columns

PREFIX = "episode_cost_"
"""The metric of the cost named `heat` is `episode_cost_heat`."""


def single_limit(cell: Any) -> float:
    """Returns the one limit on a cell's episode cost, or NaN if it has no such limit.

    Args:
        cell: A row of `Results.cells`.
    """
    limit = cell.settings.get("cost_limit")
    if not isinstance(limit, int | float):
        return math.nan
    # FAC limits the discounted cost, which means the same as the episode's only for a limit of 0.
    learner = cell.method.partition("+")[0]
    if learner == "fac" and limit != 0:
        return math.nan
    return float(limit)


def single_limits(cells: pd.DataFrame) -> set[float]:
    """Returns the different limits that these cells have on their episode cost."""
    limits = [single_limit(cell) for cell in cells.itertuples()]
    return {limit for limit in limits if math.isfinite(limit)}


def cost_metrics(rows: pd.DataFrame) -> list[str]:
    """Returns the names of the metrics that hold a named cost and have a value in these rows."""
    return [name for name in rows if name.startswith(PREFIX) and rows[name].notna().any()]


def named_limits(cells: pd.DataFrame, metric: str) -> dict[str, float]:
    """Returns the limit on one named cost, for each of these cells' algorithms that has one."""
    name = metric.removeprefix(PREFIX)
    by_algorithm = {}
    for cell in cells.itertuples():
        limits = cell.settings.get("cost_limit")
        if isinstance(limits, dict) and name in limits:
            by_algorithm[cell.algorithm] = limits[name]
    return by_algorithm


def costs_table(results: Results) -> Table | None:
    """Returns each named cost's final value beside its limit, or None if no cost has a name."""
    rows = []
    for env, cells in results.cells.groupby("env", sort=False):
        trials = results.finished[results.finished.env == env]
        for metric in cost_metrics(trials):
            limits = named_limits(cells, metric)
            for final in summarise(trials, metric).itertuples():
                row = {
                    "env": env,
                    "algorithm": final.algorithm,
                    "cost": metric.removeprefix(PREFIX),
                    "final_cost": final.value,
                    "limit": limits.get(final.algorithm, math.nan),
                    "cost_low": final.low,
                    "cost_high": final.high,
                }
                rows.append(row)
    if not rows:
        return None
    data = pd.DataFrame(rows)
    text = text_columns(
        ("Environment", data.env),
        ("Algorithm", map(shown, data.algorithm)),
        ("Cost", data.cost),
        ("Final cost", map(number, data.final_cost)),
        ("95% interval", map(span, data.cost_low, data.cost_high)),
        ("Limit", map(number, data.limit)),
        ("Within it", map(_verdict, data.final_cost, data.limit)),
    )
    note = "Each cost of an episode, as a mean over the seeds. In Results, the cost is their sum."
    return Table("Costs and their limits", data, text, note)


def _verdict(final_cost: float, limit: float) -> str:
    if math.isnan(final_cost) or math.isnan(limit):
        return ""
    return "yes" if final_cost <= limit else "no"
