"""Named costs, each against its limit."""

import math
from collections.abc import Iterator

import pandas as pd

from .names import shown
from .results import Results
from .statistics import summarise
from .writing import Table, number, span, text_frame

PREFIX = "episode_cost_"


def cost_metrics(rows: pd.DataFrame) -> list[str]:
    """The names of the metrics that hold a named cost and have a value in these rows."""
    return [name for name in rows if name.startswith(PREFIX) and rows[name].notna().any()]


def limits_of(cells: pd.DataFrame, metric: str) -> Iterator[tuple[str, float]]:
    """Each algorithm that has a limit on this cost, and that limit."""
    for cell in cells.itertuples():
        limits = cell.settings.get("cost_limit")
        if isinstance(limits, dict) and (name := metric.removeprefix(PREFIX)) in limits:
            yield cell.algorithm, limits[name]


def costs_table(results: Results) -> Table | None:
    """Each named cost's final value beside its limit. None if no task names its costs."""
    rows = []
    for env, cells in results.cells.groupby("env", sort=False):
        runs = results.finished[results.finished.env == env]
        for metric in cost_metrics(runs):
            limits = dict(limits_of(cells, metric))
            name = metric.removeprefix(PREFIX)
            for final in summarise(runs, metric).itertuples():
                limit = limits.get(final.algorithm, math.nan)
                rows.append((env, final.algorithm, name, final.value, limit, final.low, final.high))
    if not rows:
        return None
    columns = ["env", "algorithm", "cost", "final_cost", "limit", "cost_low", "cost_high"]
    data = pd.DataFrame(rows, columns=columns)
    text = [
        [env, shown(label), name, number(final), span(*ends), number(limit), _verdict(final, limit)]
        for env, label, name, final, limit, *ends in rows
    ]
    header = [
        "Environment",
        "Algorithm",
        "Cost",
        "Final cost",
        "95% interval",
        "Limit",
        "Within it",
    ]
    note = "Each cost of an episode, as a mean over the seeds. In Results, the cost is their sum."
    return Table("Costs and their limits", data, text_frame(header, text), note)


def _verdict(final: float, limit: float) -> str:
    return "yes" if final <= limit else "no" if final > limit else ""
