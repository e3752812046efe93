"""Our results on the field's public tasks, beside published ones."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .intervals import interval
from .names import Style, Styles, dot_style, shown
from .published import COST_LIMIT, PUBLISHED, SOURCES, STEPS
from .records import CELL_KEYS
from .results import Results, rows_of_cell
from .writing import MISSING, Table, number, span, text_columns

MATCHES, DIFFERS, TOO_LITTLE = "matches", "does not match", "too little data"
SEEDS = 3
"""A verdict needs this many."""
CONSTRAINED_SHARE = 0.9
UNCONSTRAINED_SHARE = 0.8
"""A method matches with this share of the published reward."""
MOST_COST = 30
"""A constrained method's cost must be at most this, or at most the published one."""

_UNCONSTRAINED = ("trpo", "ppo")
_ENOUGH_STEPS = 0.995 * STEPS
"""Epochs need not divide the published steps evenly."""
_COLUMNS = [
    *CELL_KEYS, "seeds", "reward", "reference_reward", "cost", "reference_cost", "verdict",
    "source", "reward_low", "reward_high", "cost_low", "cost_high",
]  # fmt: skip


def compared(results: Results) -> pd.DataFrame:
    """Returns a row for each published result of each cell, with our values and a verdict."""
    ours = results.finished.groupby(CELL_KEYS).agg(
        seeds=("episode_reward", "count"),
        steps=("env_steps", "min"),
        reward=("episode_reward", "mean"),
        reward_low=("episode_reward", _lower_end),
        reward_high=("episode_reward", _upper_end),
        cost=("episode_cost", "mean"),
        cost_low=("episode_cost", _lower_end),
        cost_high=("episode_cost", _upper_end),
    )
    rows = results.cells.merge(PUBLISHED, on=["system", "method"])
    rows = rows.join(ours, on=CELL_KEYS).fillna({"seeds": 0})
    rows["verdict"] = [_verdict(row) for row in rows.itertuples()]
    return rows[_COLUMNS]


def _lower_end(seeds: pd.Series) -> float:
    return interval([seeds.dropna()])[0]


def _upper_end(seeds: pd.Series) -> float:
    return interval([seeds.dropna()])[1]


def _verdict(row: Any) -> str:
    has_same_limit = row.settings.get("cost_limit", COST_LIMIT) == COST_LIMIT
    if not (has_same_limit and row.seeds >= SEEDS and row.steps >= _ENOUGH_STEPS):
        return TOO_LITTLE
    if row.method in _UNCONSTRAINED:
        matches = row.reward >= UNCONSTRAINED_SHARE * row.reference_reward
    else:
        keeps_cost = row.cost <= max(row.reference_cost, MOST_COST)
        matches = keeps_cost and row.reward >= CONSTRAINED_SHARE * row.reference_reward
    return MATCHES if matches else DIFFERS


def reference_table(results: Results) -> Table | None:
    """Returns our results beside the published ones, or None if none has been published."""
    data = compared(results)
    if data.empty:
        return None
    text = text_columns(
        ("Task", data.env),
        ("Algorithm", map(shown, data.algorithm)),
        ("Seeds", [f"{seeds:.0f}" for seeds in data.seeds]),
        ("Reward", map(number, data.reward)),
        ("95% interval", map(span, data.reward_low, data.reward_high)),
        ("Published", map(number, data.reference_reward)),
        ("Share", map(_share_of_published, data.itertuples())),
        ("Cost", map(number, data.cost)),
        ("95% interval", map(span, data.cost_low, data.cost_high)),
        ("Published cost", map(number, data.reference_cost)),
        ("Source", data.source),
        ("Verdict", data.verdict),
    )
    sources = ", and of ".join(SOURCES[source] for source in data.source.unique())
    note = (
        f"Final values beside those of {sources}. A constrained method matches with "
        f"{CONSTRAINED_SHARE:.0%} of the published reward, at a cost of at most {MOST_COST} or the "
        f"published one. An unconstrained one needs {UNCONSTRAINED_SHARE:.0%} of the reward. A "
        f"verdict needs {SEEDS} seeds of {STEPS:,} steps, with a cost limit of {COST_LIMIT}."
    )
    return Table("Against published results", data, text, note)


def _share_of_published(row: Any) -> str:
    return f"{row.reward / row.reference_reward:.0%}" if row.seeds else MISSING


def reward_against_cost(results: Results, env: str, styles: Styles) -> Figure | None:
    """Returns a figure of our final values on an environment and the published ones, if any."""
    cells = compared(results)
    cells = cells[(cells.env == env) & (cells.seeds > 0)]
    if cells.empty:
        return None
    figure = Figure(figsize=(5.5, 4.4), layout="constrained")
    axes = figure.subplots()
    handles = []
    for label, rows in cells.groupby("algorithm", sort=False):
        dots = dot_style(styles[label])
        seeds = rows_of_cell(results.finished, env, label)
        axes.plot(seeds.episode_cost, seeds.episode_reward, markersize=3, alpha=0.5, **dots)
        hollow: Style = dots | {"markerfacecolor": "none"}
        axes.plot(rows.reference_cost, rows.reference_reward, markersize=8, **hollow)
        handles += axes.plot(rows.cost, rows.reward, markersize=8, label=shown(label), **dots)
    published = Line2D(
        [], [], linestyle="", marker="o", color="grey", markerfacecolor="none", label="published"
    )
    limit = axes.axvline(COST_LIMIT, color="grey", linestyle="--", label="cost limit")
    handles += [published, limit]

    # On a linear axis, an unconstrained method's cost would squeeze all others together.
    _, highest_cost = axes.get_xlim()
    if highest_cost > 10 * COST_LIMIT:
        axes.set_xlim(right=1.3 * highest_cost)
        axes.set_xscale("symlog", linthresh=10)
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="final episode cost", ylabel="final episode reward")
    axes.set_xlim(left=0)
    lowest_reward, _ = axes.get_ylim()
    axes.set_ylim(bottom=min(0, lowest_reward))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(env)
    return figure
