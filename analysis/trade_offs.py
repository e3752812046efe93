"""Final reward against cost, and the profile over tasks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from .answer import single_limit
from .names import marker_of, shown
from .panels import Panels
from .results import Results
from .statistics import performance_profile

Styles = dict[str, dict[str, Any]]
_COSTS = {"episode_cost": "final episode cost", "total_cost": "all cost paid in training"}


def trade_off_figure(results: Results, env: str, styles: Styles) -> Panels | None:
    runs = results.finished[results.finished.env == env].dropna(subset="episode_reward")
    if runs.algorithm.nunique() < 2:
        return None
    labels = list(runs.algorithm.unique())
    figure = Panels()
    figure.lay_out(env, 2, [_dot(styles[label]) for label in labels], list(map(shown, labels)))
    for axes, (cost, words) in zip(figure.axes, _COSTS.items(), strict=True):
        _against(axes, runs, cost, styles)
        axes.set(xlabel=words, ylabel="final episode reward")
    cells = results.cells[results.cells.env == env]
    for limit in set(filter(np.isfinite, map(single_limit, cells.itertuples()))):
        figure.axes[0].axvline(limit, color="grey", linestyle=":")
    return figure


def _dot(style: dict[str, Any]) -> Line2D:
    return Line2D([], [], linestyle="", marker=marker_of(style), color=style["color"], ms=8)


def _against(axes: Axes, runs: pd.DataFrame, cost: str, styles: Styles) -> None:
    means = runs.groupby("algorithm", sort=False)[[cost, "episode_reward"]].mean()
    for label, seeds in runs.groupby("algorithm", sort=False):
        look = {"marker": marker_of(styles[label]), "color": styles[label]["color"], "ls": ""}
        axes.plot(seeds[cost], seeds.episode_reward, ms=3, alpha=0.4, **look)
        axes.plot(*means.loc[label], ms=9, mec="white", zorder=3, **look)
    best = front(means[cost], means.episode_reward)
    costs = [*means[cost][best], runs[cost].max()]
    rewards = [*means.episode_reward[best], means.episode_reward[best].max()]
    axes.step(costs, rewards, where="post", color="grey", zorder=1)
    # Linear near 0, where the overrides are, and logarithmic beyond.
    if (largest := runs[cost].max()) > 100 and np.isfinite(largest):
        last = int(np.log10(largest))
        first = max(0, last - 3)
        axes.set_xscale("symlog", linthresh=10**first)
        axes.set_xticks([0, *10 ** np.arange(first, last + 1)])
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def front(costs: pd.Series, rewards: pd.Series) -> pd.Index:
    """The labels that no other beats in both, from the lowest cost up."""
    points = pd.DataFrame({"cost": costs, "reward": rewards}).dropna()
    ordered = points.sort_values(["cost", "reward"], ascending=[True, False]).reward
    return ordered.index[~(ordered <= ordered.cummax().shift())]


def profile_figure(results: Results, styles: Styles) -> Panels | None:
    finals = results.finished.dropna(subset="episode_reward")
    if finals.env.nunique() < 2:
        return None
    profile = performance_profile(finals, np.linspace(0, 1, 201))
    if len(labels := list(profile)) < 2:
        return None
    figure = Panels()
    handles = [Line2D([], [], linewidth=2.5, **styles[label]) for label in labels]
    figure.lay_out(f"{finals.env.nunique()} tasks", 1, handles, list(map(shown, labels)))
    (axes,) = figure.axes
    for label in labels:
        axes.step(profile.index, profile[label], where="pre", **styles[label])
    axes.set(xlabel="score", ylabel="share of runs that reach it")
    return figure
