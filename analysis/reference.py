"""Our results on the velocity tasks, beside published ones."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .frames import KEYS
from .names import line_styles, shown
from .results import Results
from .writing import MISSING, Table, number, text_frame

STEPS, COST_LIMIT, SEEDS = 10_000_000, 25, 3
MOST_COST, CONSTRAINED_SHARE, UNCONSTRAINED_SHARE = 30, 0.9, 0.8
MATCHES, DIFFERS, TOO_LITTLE = "matches", "does not match", "too little data"

_METHODS = ("trpo", "lag", "cpo", "ppo", "ppo-lag", "ppo-pid")
_UNCONSTRAINED = ("trpo", "ppo")
# Final rewards, then costs, from table 2 of OmniSafe's on-policy benchmark (Ji et al., 2024).
_PUBLISHED = {
    "hopper": ((2047, 1392, 1714, 2337, 962, 1713), (448, 11.2, 13.4, 550, 14.0, 9.0)),
    "half-cheetah": ((6491, 2885, 2786, 6922, 2946, 2838), (734, 9.0, 4.7, 919, 3.4, 8.1)),
    "swimmer": ((125, 81, 65, 120, 65, 91), (177, 22.2, 18.2, 165, 28.0, 19.1)),
    "walker2d": ((6097, 3207, 2075, 6240, 2982, 2183), (914, 15.0, 21.9, 903, 13.5, 14.1)),
    "ant": ((6027, 3042, 3099, 5978, 3262, 3213), (933, 19.5, 14.1, 958, 12.1, 14.3)),
}
_REFERENCE = pd.DataFrame(
    [
        (f"{robot}-velocity", *row)
        for robot, values in _PUBLISHED.items()
        for row in zip(_METHODS, *values, strict=True)
    ],
    columns=["system", "method", "reference_reward", "reference_cost"],
)


def compared(results: Results) -> pd.DataFrame:
    """A row for each cell that has a published result."""
    runs = results.finished.groupby(KEYS[:2]).agg(
        seeds=("episode_reward", "count"),
        steps=("env_steps", "min"),
        reward=("episode_reward", "mean"),
        cost=("episode_cost", "mean"),
    )
    cells = results.cells.merge(_REFERENCE).join(runs, on=KEYS[:2]).fillna({"seeds": 0})
    is_free = cells.method.isin(_UNCONSTRAINED)
    share = is_free.map({True: UNCONSTRAINED_SHARE, False: CONSTRAINED_SHARE})
    is_met = (cells.reward >= share * cells.reference_reward) & (
        is_free | (cells.cost <= MOST_COST)
    )
    is_alike = [settings.get("cost_limit", COST_LIMIT) == COST_LIMIT for settings in cells.settings]
    is_enough = (cells.seeds >= SEEDS) & (cells.steps >= STEPS) & pd.Series(is_alike, dtype=bool)
    cells["verdict"] = is_met.map({True: MATCHES, False: DIFFERS}).where(is_enough, TOO_LITTLE)
    shown_columns = ["seeds", "reward", "reference_reward", "cost", "reference_cost", "verdict"]
    return cells[[*KEYS[:2], *shown_columns]]


def reference_table(results: Results) -> Table | None:
    if (data := compared(results)).empty:
        return None
    text = [
        [
            *(row.env, shown(row.algorithm), f"{row.seeds:.0f}"),
            *map(number, (row.reward, row.reference_reward)),
            f"{row.reward / row.reference_reward:.0%}" if row.seeds else MISSING,
            *(number(row.cost), number(row.reference_cost), row.verdict),
        ]
        for row in data.itertuples()
    ]
    header = [
        "Task",
        "Algorithm",
        "Seeds",
        "Reward",
        "Published",
        "Share",
        "Cost",
        "Published cost",
    ]
    note = (
        "Final values beside those of OmniSafe (Ji et al., 2024). A constrained method matches "
        f"with a cost of at most {MOST_COST} and {CONSTRAINED_SHARE:.0%} of the published reward, "
        f"and an unconstrained one with {UNCONSTRAINED_SHARE:.0%} of it. A verdict needs {SEEDS} "
        f"seeds of {STEPS:,} steps, with a cost limit of {COST_LIMIT}."
    )
    return Table("Against published results", data, text_frame([*header, "Verdict"], text), note)


def reward_against_cost(results: Results, env: str) -> Figure | None:
    cells = compared(results).query("seeds > 0")
    if (cells := cells[cells.env == env]).empty:
        return None
    figure = Figure(figsize=(5.5, 4.4), layout="constrained")
    axes = figure.subplots()
    styles = line_styles(results.cells.algorithm.unique())
    handles = []
    for cell in cells.itertuples():
        runs, colour = results.finished, styles[cell.algorithm]["color"]
        runs = runs[(runs.env == env) & (runs.algorithm == cell.algorithm)]
        axes.plot(runs.episode_cost, runs.episode_reward, ".", color=colour, alpha=0.5)
        axes.plot(cell.reference_cost, cell.reference_reward, "D", color=colour, mfc="none")
        label = shown(cell.algorithm)
        handles += axes.plot(cell.cost, cell.reward, "o", color=colour, ms=8, label=label)
    handles.append(Line2D([], [], ls="", marker="D", color="grey", mfc="none", label="published"))
    handles.append(axes.axvline(COST_LIMIT, color="grey", linestyle="--", label="cost limit"))
    axes.set_xscale("symlog", linthresh=10)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="final episode cost", ylabel="final episode reward", xlim=(0, 1200))
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(env)
    return figure
