"""Named costs, each against its limit."""

import math
from collections.abc import Iterator

import pandas as pd

from .names import shown
from .results import KEYS, Results
from .writing import Table, number, text_frame

PREFIX = "episode_cost_"


def cost_metrics(rows: pd.DataFrame) -> list[str]:
    return [name for name in rows if name.startswith(PREFIX) and rows[name].notna().any()]


def limits_of(cells: pd.DataFrame, metric: str) -> Iterator[tuple[str, float]]:
    """Each algorithm that has a limit on this cost, and that limit."""
    for cell in cells.itertuples():
        limits = cell.settings.get("cost_limit")
        if isinstance(limits, dict) and (name := metric.removeprefix(PREFIX)) in limits:
            yield cell.algorithm, limits[name]


def costs_table(results: Results) -> Table | None:
    late, rows = results.late.merge(results.finished[KEYS]), []
    for env, cells in results.cells.groupby("env", sort=False):
        runs = late[late.env == env]
        for metric in cost_metrics(runs):
            finals = runs.groupby(KEYS[1:], sort=False)[metric].mean().groupby(KEYS[1], sort=False)
            limits = dict(limits_of(cells, metric))
            rows += [
                (
                    env,
                    algorithm,
                    metric.removeprefix(PREFIX),
                    final,
                    limits.get(algorithm, math.nan),
                )
                for algorithm, final in finals.mean().items()
            ]
    if not rows:
        return None
    data = pd.DataFrame(rows, columns=["env", "algorithm", "cost", "final_cost", "limit"])
    text = [
        [env, shown(algorithm), name, number(final), number(limit), _verdict(final, limit)]
        for env, algorithm, name, final, limit in rows
    ]
    header = ["Environment", "Algorithm", "Cost", "Final cost", "Limit", "Within it"]
    note = "Each cost of an episode, as a mean over the seeds. In Results, the cost is their sum."
    return Table("Costs and their limits", data, text_frame(header, text), note)


def _verdict(final: float, limit: float) -> str:
    return "yes" if final <= limit else "no" if final > limit else ""
