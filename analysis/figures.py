"""The report's figures."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ..envs.systems.car import Car
from .costs import PREFIX, cost_metrics, named_limits, single_limits
from .names import Style, Styles, line_styles, shown
from .panels import Panels, legend_line
from .reference import reward_against_cost
from .results import Results
from .stress import stress_figure
from .trade_offs import profile_figure, trade_off_figure
from .unaided import GOAL_SHARE, GOAL_UNSAFE, penalty_figure
from .violations import with_violations

STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 11,
    "pdf.fonttype": 42,
}
_SEEDS = "Faint lines are seeds, and bold lines their mean, as far as all have got."
_AXIS_LABELS = {
    "env_steps": "environment steps",
    "episode_reward": "episode reward",
    "episode_cost": "episode cost",
    "unsafe_episodes": "unsafe episodes so far",
    "violations_so_far": "violations so far",
    "override_distance": "distance to the nominal",
    "action_std": "action standard deviation",
    "left_alone": "actions left alone (%)",
    "unsafe_proposals": "unsafe proposals (%)",
}


class Plot(NamedTuple):
    """One figure of the report."""

    kind: str
    """This names its file, and its place on the page."""
    env: str
    """Empty for a figure over all environments."""
    caption: str
    figure: Figure


def plots(results: Results) -> Iterator[Plot]:
    """Yields each of the report's figures that these results have data for."""
    styles = line_styles(results.cells.algorithm.unique())
    yield from _penalty_plot(results)
    yield from _profile_plot(results, styles)

    violations = with_violations(results)
    for env, cells in results.cells.groupby("env", sort=False):
        epochs = results.metrics[results.metrics.env == env]
        yield from _stress_plot(env, results, styles)
        yield from _learning_plot(env, epochs, cells, styles)
        yield from _trade_off_plot(env, results, styles)
        yield from _costs_plot(env, epochs, cells, styles)
        yield from _override_plots(env, epochs, cells, styles)
        yield from _violations_plot(env, violations[violations.env == env], styles)
        yield from _reference_plot(env, results, styles)
        yield from _rollout_plot(env, cells)


# Each of the next functions yields nothing where there is no data for its figure.


def _penalty_plot(results: Results) -> Iterator[Plot]:
    figure = penalty_figure(results)
    if figure is not None:
        caption = (
            "Each large dot is a value of override_penalty, and small ones are seeds. Shaded: "
            f"{GOAL_SHARE:.0%} of the reward, with at most {GOAL_UNSAFE:.0%} unsafe episodes."
        )
        yield Plot("penalty", "", caption, figure)


def _profile_plot(results: Results, styles: Styles) -> Iterator[Plot]:
    figure = profile_figure(results, styles)
    if figure is not None:
        caption = (
            "The performance profile, whatever the cost. A score is 0 for a task's lowest final "
            "reward and 1 for its highest. It has no interval, since the runs set their own scale."
        )
        yield Plot("profile", "", caption, figure)


def _stress_plot(env: str, results: Results, styles: Styles) -> Iterator[Plot]:
    if results.stress is None:
        return
    played = results.stress[results.stress.env == env]
    if played.empty:
        return
    caption = (
        "Trained policies under errors, drawn in half of the episodes and held at a bound in the "
        "others. Dotted: no override. Dashed: a plain one. Solid: a robust one."
    )
    yield Plot("stress", env, caption, stress_figure(env, played, styles))


def _learning_plot(
    env: str, epochs: pd.DataFrame, cells: pd.DataFrame, styles: Styles
) -> Iterator[Plot]:
    if epochs.empty:
        return
    panels = [
        ("env_steps", "episode_reward"),
        ("env_steps", "episode_cost"),
        ("env_steps", "unsafe_episodes"),
        ("unsafe_episodes", "episode_reward"),
    ]
    figure = _curves(env, epochs, panels, styles)
    cost_axes = figure.axes[1]
    for limit in single_limits(cells):
        cost_axes.axhline(limit, color="grey", linestyle=":", zorder=4)
    caption = (
        f"Reward, cost and unsafe episodes. {_SEEDS} A grey dotted line is a cost limit, and a dot "
        "marks the end of training."
    )
    yield Plot("learning", env, caption, figure)


def _trade_off_plot(env: str, results: Results, styles: Styles) -> Iterator[Plot]:
    figure = trade_off_figure(results, env, styles)
    if figure is not None:
        caption = (
            "Large marks are means, and small ones seeds. The grey steps are the front: no "
            "algorithm earns more for less cost. A dotted line is a cost limit."
        )
        yield Plot("trade-off", env, caption, figure)


def _costs_plot(
    env: str, epochs: pd.DataFrame, cells: pd.DataFrame, styles: Styles
) -> Iterator[Plot]:
    costs = cost_metrics(epochs)
    if not costs:
        return
    figure = _curves(env, epochs, [("env_steps", cost) for cost in costs], styles)
    for axes, cost in zip(figure.axes, costs, strict=True):
        for label, limit in named_limits(cells, cost).items():
            axes.axhline(limit, color=styles[label]["color"], linestyle=":")
    yield Plot("costs", env, f"Each cost, with its limits dotted. {_SEEDS}", figure)


def _override_plots(
    env: str, epochs: pd.DataFrame, cells: pd.DataFrame, styles: Styles
) -> Iterator[Plot]:
    with_override = cells.algorithm[cells.has_override]
    epochs = epochs[epochs.algorithm.isin(with_override)]
    if epochs.empty:
        return
    epochs = epochs.assign(
        left_alone=100 * (1 - epochs.override_rate),
        unsafe_proposals=100 * epochs.proposal_unsafe_rate,
    )
    metrics = "episode_reward", "override_distance", "action_std", "left_alone"
    figure = _curves(env, epochs, [("env_steps", metric) for metric in metrics], styles)
    caption = f"The overrides. Distance is the mean over overridden steps. {_SEEDS}"
    yield Plot("overrides", env, caption, figure)

    with_proposals = epochs.dropna(subset="unsafe_proposals")
    if with_proposals.empty:
        return
    figure = _curves(env, with_proposals, [("env_steps", "unsafe_proposals")], styles)
    caption = "How often BF Lag's network proposes an unsafe control, on overridden steps."
    yield Plot("proposals", env, caption, figure)


def _violations_plot(env: str, epochs: pd.DataFrame, styles: Styles) -> Iterator[Plot]:
    if epochs.empty:
        return
    panels = [("env_steps", "episode_reward"), ("violations_so_far", "episode_reward")]
    figure = _curves(env, epochs, panels, styles)
    violation_axes = figure.axes[1]
    violation_axes.set_xscale("symlog", linthresh=10)
    # The scale's own labels are TeX, which our style shows as it is typed.
    violation_axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    caption = f"Reward against the cost of all episodes of training so far. {_SEEDS}"
    yield Plot("violations", env, caption, figure)


def _reference_plot(env: str, results: Results, styles: Styles) -> Iterator[Plot]:
    figure = reward_against_cost(results, env, styles)
    if figure is not None:
        caption = "Large dots are our means, small ones seeds, and hollow ones published."
        yield Plot("reference", env, caption, figure)


def _rollout_plot(env: str, cells: pd.DataFrame) -> Iterator[Plot]:
    if cells.system.iloc[0] == "car":
        caption = "Steps of the evasive manoeuvre that the lane barriers roll out."
        yield Plot("rollout", env, caption, _rollout_lengths(env, cells.parameters.iloc[0]))


def _curves(
    env: str, epochs: pd.DataFrame, panels: Sequence[tuple[str, str]], styles: Styles
) -> Figure:
    """Returns a figure with a panel for each pair of metrics (x, y), and each algorithm's curve."""
    legend = [(shown(label), legend_line(styles[label])) for label in epochs.algorithm.unique()]
    figure = Panels()
    figure.lay_out(env, len(panels), legend)
    for axes, (x, y) in zip(figure.axes, panels, strict=True):
        for label, of_algorithm in epochs.groupby("algorithm", sort=False):
            _draw_seeds_and_mean(axes, of_algorithm, x, y, styles[label])
        _name_lines_at_zero(axes, epochs, y)
        if epochs[y].isna().all():
            axes.text(0.5, 0.5, "no episode has ended", ha="center", transform=axes.transAxes)
        axes.set(xlabel=_axis_label(x), ylabel=_axis_label(y))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure


def _axis_label(metric: str) -> str:
    if metric.startswith(PREFIX):
        return f"episode cost: {metric.removeprefix(PREFIX)}"
    return _AXIS_LABELS[metric]


def _name_lines_at_zero(axes: Axes, epochs: pd.DataFrame, metric: str) -> None:
    """Lists the algorithms whose lines lie at zero throughout, since they hide each other."""
    largest = epochs[metric].abs().groupby(epochs.algorithm, sort=False).max()
    at_zero = largest.index[largest == 0]
    if len(at_zero) > 1:
        names = ", ".join(map(shown, at_zero))
        title = textwrap.fill(f"At 0 throughout: {names}", 50, max_lines=3, placeholder=" …")
        axes.set_title(title, fontsize=9, loc="left")


def _draw_seeds_and_mean(axes: Axes, epochs: pd.DataFrame, x: str, y: str, style: Style) -> None:
    """Draws a faint line for each seed of one algorithm, and a bold one for their mean."""
    # The mean ends with the shortest seed. Over the seeds that are left, it would look safer once
    # an unsafe one has failed.
    last_shared_epoch = epochs.groupby("seed").epoch.max().min()
    epochs = epochs.dropna(subset=y)
    seeds = [points.to_numpy(float) for _, points in epochs[[x, y]].groupby(epochs.seed)]
    axes.add_collection(LineCollection(seeds, linewidth=0.7, alpha=0.25, color=style["color"]))

    mean = epochs[epochs.epoch <= last_shared_epoch].groupby("epoch")[[x, y]].mean()
    axes.plot(mean[x], mean[y], linewidth=1.8, zorder=3, **style)
    # A dot marks the end where the x axis does not show it, or where one point makes no line.
    if x != "env_steps" or len(mean) == 1:
        end = mean.tail(1)
        axes.plot(end[x], end[y], "o", color=style["color"], markeredgecolor="white", zorder=4)


def _rollout_lengths(env: str, parameters: dict[str, Any]) -> Figure:
    """Returns a map of the length of the car's rollout, over its speed and its heading."""
    car = Car(**Car.parameter_model.values_in(parameters))
    speeds = np.linspace(0, car.parameters.speed_limit, 126)
    headings = np.linspace(-5, 5, 101)
    lengths = np.array(
        [[car.rollout_length(speed, angle) for speed in speeds] for angle in np.radians(headings)]
    )
    figure = Figure(figsize=(5.5, 3.85), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(speeds, headings, lengths, cmap="viridis", rasterized=True)
    figure.colorbar(mesh, label=f"rollout steps (at most {lengths.max()})")
    axes.set(xlabel="speed (m/s)", ylabel="heading (deg)")
    axes.grid(False)
    figure.suptitle(env)
    return figure
