"""The figure of `barrierbench stress`: unsafe episodes and reward against the size of an error."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .names import Style, Styles, shown

_AXIS_LABELS = {
    "parameters": "model error (× bounds)",
    "disturbance": "disturbance (× bounds)",
    "noise": "noise (× bounds)",
    "delay": "delay (steps)",
    "all": "all at once (× bounds)",
}
_STYLE_OF_GUARD = {
    "baseline": {"linestyle": ":", "marker": "x"},
    "plain": {"linestyle": "--", "marker": "s"},
    "robust": {"linestyle": "-", "marker": "o"},
}


def stress_figure(env: str, played: pd.DataFrame, styles: Styles) -> Figure:
    """Returns a figure with a column for each kind of error: unsafe episodes above, reward below.

    Args:
        env: The environment's label.
        played: Its rows of `Results.stress`.
        styles: The style of each algorithm.
    """
    kinds = [kind for kind in _AXIS_LABELS if kind in set(played.kind)]
    figure = Figure(figsize=(max(5.5, 1 + 2.2 * len(kinds)), 5.6), layout="constrained")
    top, bottom = figure.subplots(2, len(kinds), sharex="col", sharey="row", squeeze=False)
    for unsafe_axes, reward_axes, kind in zip(top, bottom, kinds, strict=True):
        _draw_kind(unsafe_axes, reward_axes, played[played.kind == kind], styles)
        reward_axes.set_xlabel(_AXIS_LABELS[kind])

    top[0].set(ylabel="unsafe episodes", ylim=(-0.05, 1.05))
    top[0].yaxis.set_major_formatter(PercentFormatter(1))
    bottom[0].set_ylabel("episode reward")
    lines = top[0].get_lines()
    names = [line.get_label() for line in lines]
    figure.legend(lines, names, loc="outside lower center", ncols=len(kinds) + 1, frameon=False)
    figure.suptitle(env)
    return figure


def _draw_kind(unsafe_axes: Axes, reward_axes: Axes, played: pd.DataFrame, styles: Styles) -> None:
    """Draws each algorithm's means over the seeds, against the size of one kind of error."""
    for (label, guard), trials in played.groupby(["algorithm", "guard"], sort=False):
        means = trials.groupby("size")[["unsafe_rate", "reward"]].mean()
        style: Style = styles[label] | _STYLE_OF_GUARD[guard] | {"markersize": 4}
        unsafe_axes.plot(means.unsafe_rate, label=shown(label), **style)
        reward_axes.plot(means.reward, **style)
    reward_axes.set_xticks(sorted({int(size) for size in played["size"]}))
