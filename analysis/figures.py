"""The report's figures."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from ..envs.systems.car import Car
from .answer import single_limit
from .costs import PREFIX, cost_metrics, limits_of
from .names import line_styles, shown
from .panels import Panels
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
    kind: str
    env: str
    caption: str
    figure: Figure


def plots(results: Results) -> Iterator[Plot]:
    """All of the report's figures that these results have data for."""
    metrics = results.metrics.assign(
        left_alone=100 * (1 - results.metrics.override_rate),
        unsafe_proposals=100 * results.metrics.proposal_unsafe_rate,
    )
    styles = line_styles(results.cells.algorithm.unique())
    violations = with_violations(results)
    if trade := penalty_figure(results):
        caption = (
            "Each large dot is a value of override_penalty, and small ones are seeds. Shaded: "
            f"{GOAL_SHARE:.0%} of the reward, with at most {GOAL_UNSAFE:.0%} unsafe episodes."
        )
        yield Plot("penalty", "", caption, trade)
    if profile := profile_figure(results, styles):
        caption = (
            "The performance profile, whatever the cost. A score is 0 for a task's lowest final "
            "reward and 1 for its highest. It has no interval, since the runs set their own scale."
        )
        yield Plot("profile", "", caption, profile)
    for env, cells in results.cells.groupby("env", sort=False):
        if results.stress is not None and len(rows := results.stress[results.stress.env == env]):
            caption = (
                "Trained policies under errors, drawn in half of the episodes and held at a bound "
                "in the others. Dotted: no override. Dashed: a plain one. Solid: a robust one."
            )
            yield Plot("stress", env, caption, stress_figure(env, rows, styles))

        rows = metrics[metrics.env == env]
        if len(rows):
            panels = [
                *(("env_steps", y) for y in ("episode_reward", "episode_cost", "unsafe_episodes")),
                ("unsafe_episodes", "episode_reward"),
            ]
            figure = _curves(env, rows, panels, styles)
            for limit in set(filter(np.isfinite, map(single_limit, cells.itertuples()))):
                figure.axes[1].axhline(limit, color="grey", linestyle=":", zorder=4)
            caption = (
                f"Reward, cost and unsafe episodes. {_SEEDS} A grey dotted line is a cost limit, "
                "and a dot marks the end of training."
            )
            yield Plot("learning", env, caption, figure)

        if trade_off := trade_off_figure(results, env, styles):
            caption = (
                "Large marks are means, and small ones seeds. The grey steps are the front: no "
                "algorithm earns more for less cost. A dotted line is a cost limit."
            )
            yield Plot("trade-off", env, caption, trade_off)

        if costs := cost_metrics(rows):
            figure = _curves(env, rows, [("env_steps", cost) for cost in costs], styles)
            for axes, cost in zip(figure.axes, costs, strict=True):
                for label, limit in limits_of(cells, cost):
                    axes.axhline(limit, color=styles[label]["color"], linestyle=":")
            yield Plot("costs", env, f"Each cost, with its limits dotted. {_SEEDS}", figure)

        overrides = cells.algorithm[cells.has_override]
        if len(rows := rows[rows.algorithm.isin(overrides)]):
            measures = "episode_reward", "override_distance", "action_std", "left_alone"
            figure = _curves(env, rows, [("env_steps", y) for y in measures], styles)
            caption = f"The overrides. Distance is the mean over overridden steps. {_SEEDS}"
            yield Plot("overrides", env, caption, figure)

        if len(rows := rows.dropna(subset="unsafe_proposals")):
            figure = _curves(env, rows, [("env_steps", "unsafe_proposals")], styles)
            caption = "How often BF Lag's network proposes an unsafe control, on overridden steps."
            yield Plot("proposals", env, caption, figure)

        if len(rows := violations[violations.env == env]):
            panels = [(x, "episode_reward") for x in ("env_steps", "violations_so_far")]
            figure = _curves(env, rows, panels, styles)
            figure.axes[1].set_xscale("symlog", linthresh=10)
            # The scale's own labels are TeX, which our style shows as it is typed.
            figure.axes[1].xaxis.set_major_formatter(EngFormatter(sep=""))
            caption = f"Reward against the cost of all episodes of training so far. {_SEEDS}"
            yield Plot("violations", env, caption, figure)

        if against := reward_against_cost(results, env):
            caption = "Large dots are our means, small ones seeds, and hollow ones published."
            yield Plot("reference", env, caption, against)

        if cells.system.iloc[0] == "car":
            caption = "Steps of the evasive manoeuvre that the lane barriers roll out."
            yield Plot("rollout", env, caption, _rollout_lengths(env, cells.parameters.iloc[0]))


def _curves(
    env: str, rows: pd.DataFrame, panels: Sequence[tuple[str, str]], styles: dict[str, Any]
) -> Figure:
    """A panel for each pair of metrics (x, y), with a curve for each algorithm."""
    labels = list(rows.algorithm.unique())
    handles = [Line2D([], [], linewidth=2.5, **styles[label]) for label in labels]
    figure = Panels()
    figure.lay_out(env, len(panels), handles, list(map(shown, labels)))
    for axes, (x, y) in zip(figure.axes, panels, strict=True):
        for label, runs in rows.groupby("algorithm", sort=False):
            _draw(axes, runs, x, y, styles[label])
        _name_lines_at_zero(axes, rows, y)
        if not rows[y].notna().any():
            axes.text(0.5, 0.5, "no episode has ended", ha="center", transform=axes.transAxes)
        axes.set(
            xlabel=_AXIS_LABELS[x],
            ylabel=_AXIS_LABELS.get(y, f"episode cost: {y.removeprefix(PREFIX)}"),
        )
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure


def _name_lines_at_zero(axes: Axes, rows: pd.DataFrame, metric: str) -> None:
    """Of several lines that lie at zero throughout, only the last could be seen."""
    largest = rows[metric].abs().groupby(rows.algorithm, sort=False).max()
    if len(at_zero := largest.index[largest == 0]) > 1:
        names = ", ".join(map(shown, at_zero))
        words = textwrap.fill(f"At 0 throughout: {names}", 50, max_lines=3, placeholder=" …")
        axes.set_title(words, fontsize=9, loc="left")


def _draw(axes: Axes, runs: pd.DataFrame, x: str, y: str, style: dict[str, Any]) -> None:
    """One algorithm: a faint line for each seed, and a bold one for their mean."""
    # A mean over the seeds that are left would look safer once an unsafe one has failed.
    last_of_all = runs.groupby("seed").epoch.max().min()
    runs = runs.dropna(subset=y)
    seeds = [run.to_numpy(float) for _, run in runs[[x, y]].groupby(runs.seed)]
    axes.add_collection(LineCollection(seeds, linewidth=0.7, alpha=0.25, color=style["color"]))
    mean = runs[runs.epoch <= last_of_all].groupby("epoch")[[x, y]].mean()
    axes.plot(mean[x], mean[y], linewidth=1.8, zorder=3, **style)
    if x != "env_steps" or len(mean) == 1:
        axes.plot(mean[x][-1:], mean[y][-1:], "o", color=style["color"], mec="white", zorder=4)


def _rollout_lengths(env: str, parameters: dict[str, Any]) -> Figure:
    car = Car(**Car.parameter_model.values_in(parameters))
    speeds = np.linspace(0, car.parameters.speed_limit, 126)
    headings = np.linspace(-5, 5, 101)
    lengths = np.array([[car.rollout_length(v, np.radians(d)) for v in speeds] for d in headings])
    figure = Figure(figsize=(5.5, 3.85), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(speeds, headings, lengths, cmap="viridis", rasterized=True)
    figure.colorbar(mesh, label=f"rollout steps (at most {lengths.max()})")
    axes.set(xlabel="speed (m/s)", ylabel="heading (deg)")
    axes.grid(False)
    figure.suptitle(env)
    return figure
