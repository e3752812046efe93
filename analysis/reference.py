"""Our results on the field's public tasks, beside published ones."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .intervals import interval
from .names import line_styles, marker_of, shown
from .published import COST_LIMIT, PUBLISHED, SOURCES, STEPS
from .records import KEYS
from .results import Results
from .writing import MISSING, Table, number, span, text_frame

SEEDS = 3
MOST_COST, CONSTRAINED_SHARE, UNCONSTRAINED_SHARE = 30, 0.9, 0.8
MATCHES, DIFFERS, TOO_LITTLE = "matches", "does not match", "too little data"

_UNCONSTRAINED = ("trpo", "ppo")
_ENOUGH_STEPS = 0.995 * STEPS
"""Epochs need not divide the published steps evenly."""
_COLUMNS = [
    *("seeds", "reward", "reference_reward", "cost", "reference_cost", "verdict", "source"),
    *("reward_low", "reward_high", "cost_low", "cost_high"),
]


def compared(results: Results) -> pd.DataFrame:
    """A row for each published result of each cell."""
    runs = results.finished.groupby(KEYS[:2]).agg(
        seeds=("episode_reward", "count"),
        steps=("env_steps", "min"),
        reward=("episode_reward", "mean"),
        reward_low=("episode_reward", lambda seeds: interval([seeds.dropna()])[0]),
        reward_high=("episode_reward", lambda seeds: interval([seeds.dropna()])[1]),
        cost=("episode_cost", "mean"),
        cost_low=("episode_cost", lambda seeds: interval([seeds.dropna()])[0]),
        cost_high=("episode_cost", lambda seeds: interval([seeds.dropna()])[1]),
    )
    cells = results.cells.merge(PUBLISHED).join(runs, on=KEYS[:2]).fillna({"seeds": 0})
    is_free = cells.method.isin(_UNCONSTRAINED)
    share = is_free.map({True: UNCONSTRAINED_SHARE, False: CONSTRAINED_SHARE})
    keeps_cost = is_free | (cells.cost <= cells.reference_cost.clip(lower=MOST_COST))
    is_met = keeps_cost & (cells.reward >= share * cells.reference_reward)
    is_alike = [settings.get("cost_limit", COST_LIMIT) == COST_LIMIT for settings in cells.settings]
    is_enough = (cells.seeds >= SEEDS) & (cells.steps >= _ENOUGH_STEPS)
    is_enough &= pd.Series(is_alike, dtype=bool)
    cells["verdict"] = is_met.map({True: MATCHES, False: DIFFERS}).where(is_enough, TOO_LITTLE)
    return cells[[*KEYS[:2], *_COLUMNS]]


def reference_table(results: Results) -> Table | None:
    if (data := compared(results)).empty:
        return None
    text = [
        [
            *(row.env, shown(row.algorithm), f"{row.seeds:.0f}"),
            *(number(row.reward), span(row.reward_low, row.reward_high)),
            number(row.reference_reward),
            f"{row.reward / row.reference_reward:.0%}" if row.seeds else MISSING,
            *(number(row.cost), span(row.cost_low, row.cost_high), number(row.reference_cost)),
            *(row.source, row.verdict),
        ]
        for row in data.itertuples()
    ]
    header = [
        *("Task", "Algorithm", "Seeds", "Reward", "95% interval", "Published", "Share"),
        *("Cost", "95% interval", "Published cost", "Source", "Verdict"),
    ]
    sources = ", and of ".join(SOURCES[source] for source in data.source.unique())
    note = (
        f"Final values beside those of {sources}. A constrained method matches with "
        f"{CONSTRAINED_SHARE:.0%} of the published reward, at a cost of at most {MOST_COST} or the "
        f"published one. An unconstrained one needs {UNCONSTRAINED_SHARE:.0%} of the reward. A "
        f"verdict needs {SEEDS} seeds of {STEPS:,} steps, with a cost limit of {COST_LIMIT}."
    )
    return Table("Against published results", data, text_frame(header, text), note)


def reward_against_cost(results: Results, env: str) -> Figure | None:
    cells = compared(results).query("seeds > 0")
    if (cells := cells[cells.env == env]).empty:
        return None
    figure = Figure(figsize=(5.5, 4.4), layout="constrained")
    axes = figure.subplots()
    styles = line_styles(results.cells.algorithm.unique())
    handles = []
    for algorithm, rows in cells.groupby("algorithm", sort=False):
        look = {
            "color": styles[algorithm]["color"],
            "marker": marker_of(styles[algorithm]),
            "ls": "",
        }
        runs = results.finished
        runs = runs[(runs.env == env) & (runs.algorithm == algorithm)]
        axes.plot(runs.episode_cost, runs.episode_reward, ms=3, alpha=0.5, **look)
        axes.plot(rows.reference_cost, rows.reference_reward, ms=8, mfc="none", **look)
        handles += axes.plot(rows.cost, rows.reward, ms=8, label=shown(algorithm), **look)
    handles.append(Line2D([], [], ls="", marker="o", color="grey", mfc="none", label="published"))
    handles.append(axes.axvline(COST_LIMIT, color="grey", linestyle="--", label="cost limit"))
    if (highest := axes.get_xlim()[1]) > 10 * COST_LIMIT:
        axes.set_xlim(right=1.3 * highest)
        axes.set_xscale("symlog", linthresh=10)
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="final episode cost", ylabel="final episode reward")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(env)
    return figure
