"""The figure of `barrierbench stress`: unsafe episodes and reward against the size of an error."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .names import shown

_AXES = {
    "parameters": "model error (× bounds)",
    "disturbance": "disturbance (× bounds)",
    "noise": "noise (× bounds)",
    "delay": "delay (steps)",
    "all": "all at once (× bounds)",
}
_LOOKS = {"baseline": (":", "x"), "plain": ("--", "s"), "robust": ("-", "o")}


def stress_figure(env: str, rows: pd.DataFrame, styles: dict[str, Any]) -> Figure:
    kinds = [kind for kind in _AXES if kind in set(rows.kind)]
    figure = Figure(figsize=(max(5.5, 1 + 2.2 * len(kinds)), 5.6), layout="constrained")
    grid = figure.subplots(2, len(kinds), sharex="col", sharey="row", squeeze=False)
    for (top, bottom), kind in zip(grid.T, kinds, strict=True):
        for (label, guard), runs in rows[rows.kind == kind].groupby(
            ["algorithm", "guard"], sort=False
        ):
            means = runs.groupby("size")[["unsafe_rate", "reward"]].mean()
            dash, marker = _LOOKS[guard]
            look = {"color": styles[label]["color"], "linestyle": dash, "marker": marker, "ms": 4}
            top.plot(means.unsafe_rate, label=shown(label), **look)
            bottom.plot(means.reward, **look)
        bottom.set(
            xlabel=_AXES[kind],
            xticks=sorted({int(size) for size in rows["size"][rows.kind == kind]}),
        )
    grid[0, 0].set(ylabel="unsafe episodes", ylim=(-0.05, 1.05))
    grid[0, 0].yaxis.set_major_formatter(PercentFormatter(1))
    grid[1, 0].set_ylabel("episode reward")
    lines = grid[0, 0].get_lines()
    names = [line.get_label() for line in lines]
    figure.legend(lines, names, loc="outside lower center", ncols=len(kinds) + 1, frameon=False)
    figure.suptitle(env)
    return figure
