"""Final reward against cost, and the profile over tasks."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from .costs import single_limits
from .names import Styles, dot_style, shown
from .panels import Panels, legend_dot, legend_line
from .results import Results
from .statistics import performance_profile

_COST_LABELS = {"episode_cost": "final episode cost", "total_cost": "all cost paid in training"}


def trade_off_figure(results: Results, env: str, styles: Styles) -> Panels | None:
    """Returns final reward against each of two costs, or None with fewer than two algorithms."""
    trials = results.finished[results.finished.env == env].dropna(subset="episode_reward")
    labels = list(trials.algorithm.unique())
    if len(labels) < 2:
        return None
    legend = [(shown(label), legend_dot(styles[label])) for label in labels]
    figure = Panels()
    figure.lay_out(env, len(_COST_LABELS), legend)
    for axes, (cost, axis_label) in zip(figure.axes, _COST_LABELS.items(), strict=True):
        _draw_reward_against(axes, trials, cost, styles)
        _spread_large_costs(axes, trials[cost].max())
        axes.set(xlabel=axis_label, ylabel="final episode reward")
    for limit in single_limits(results.cells[results.cells.env == env]):
        figure.axes[0].axvline(limit, color="grey", linestyle=":")
    return figure


def _draw_reward_against(axes: Axes, trials: pd.DataFrame, cost: str, styles: Styles) -> None:
    """Draws each seed, each algorithm's mean, and the front of those means."""
    by_algorithm = trials.groupby("algorithm", sort=False)
    means = by_algorithm[[cost, "episode_reward"]].mean()
    for label, seeds in by_algorithm:
        dots = dot_style(styles[label])
        axes.plot(seeds[cost], seeds.episode_reward, markersize=3, alpha=0.4, **dots)
        mean_cost, mean_reward = means.loc[label]
        axes.plot(mean_cost, mean_reward, markersize=9, markeredgecolor="white", zorder=3, **dots)

    # The front's last step goes on to the largest cost of any seed.
    best = means.loc[front(means[cost], means.episode_reward)]
    costs = [*best[cost], trials[cost].max()]
    rewards = [*best.episode_reward, best.episode_reward.max()]
    axes.step(costs, rewards, where="post", color="grey", zorder=1)


def _spread_large_costs(axes: Axes, largest: float) -> None:
    """Makes the axis logarithmic for large costs, and linear near 0, where the overrides are."""
    if not math.isfinite(largest) or largest <= 100:
        return
    last_exponent = int(np.log10(largest))
    first_exponent = max(0, last_exponent - 3)
    axes.set_xscale("symlog", linthresh=10**first_exponent)
    axes.set_xticks([0, *10 ** np.arange(first_exponent, last_exponent + 1)])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def front(costs: pd.Series, rewards: pd.Series) -> list[str]:
    """Returns the Pareto front: the labels that no other beats in both, from the lowest cost up."""
    points = pd.DataFrame({"cost": costs, "reward": rewards}).dropna()
    points = points.sort_values(["cost", "reward"], ascending=[True, False])
    labels: list[str] = []
    for label, reward in points.reward.items():
        if not labels or reward > points.reward[labels[-1]]:
            labels.append(label)
    return labels


def profile_figure(results: Results, styles: Styles) -> Panels | None:
    """Returns the performance profile, or None unless two algorithms share two tasks or more."""
    finals = results.finished.dropna(subset="episode_reward")
    task_count = finals.env.nunique()
    if task_count < 2:
        return None
    profile = performance_profile(finals, np.linspace(0, 1, 201))
    labels = list(profile.columns)
    if len(labels) < 2:
        return None
    legend = [(shown(label), legend_line(styles[label])) for label in labels]
    figure = Panels()
    figure.lay_out(f"{task_count} tasks", 1, legend)
    (axes,) = figure.axes
    for label in labels:
        axes.step(profile.index, profile[label], where="pre", **styles[label])
    axes.set(xlabel="score", ylabel="share of runs that reach it")
    return figure
