"""How policies do without their override, and what a penalty for needing it trades."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .names import shown
from .records import KEYS
from .results import Results
from .writing import MISSING, Table, number, text_frame

MEASURES = ("reward", "unsafe_rate", "override_rate", "chatter")
FINAL_METRICS = [f"{prefix}_{name}" for prefix in ("aided", "unaided") for name in MEASURES]
GOAL_SHARE, GOAL_UNSAFE = 0.95, 0.1
_TITLE = "With and without the override"


def _runs(results: Results) -> pd.DataFrame:
    """The finished trials with an override, and what their last epoch measured."""
    runs = results.finished[results.finished.has_override]
    return runs.reindex(columns=runs.columns.union(FINAL_METRICS, sort=False))


def percent(share: float) -> str:
    return MISSING if pd.isna(share) else f"{number(100 * share)}%"


def unaided_table(results: Results) -> Table | None:
    if (runs := _runs(results)).empty:
        return None
    by_cell = runs.groupby(KEYS[:2], sort=False)
    data = by_cell[FINAL_METRICS].mean().assign(seeds=by_cell.aided_reward.count()).reset_index()
    data = data.sort_values("env", key=lambda envs: envs.factorize()[0], kind="stable")
    lacking = "were trained by an earlier release, or with final_episodes: 0"
    if not data.seeds.any():
        text = [[f"This table is missing: the trials {lacking}. `play` measures the same."]]
        return Table(_TITLE, data[:0], text_frame(["Missing"], text))
    text = [
        [
            *(row.env, shown(row.algorithm), str(row.seeds), percent(row.aided_override_rate)),
            *map(number, (row.aided_reward, row.unaided_reward)),
            *map(percent, (row.aided_unsafe_rate, row.unaided_unsafe_rate)),
            *map(percent, (row.aided_chatter, row.unaided_chatter)),
        ]
        for row in data.itertuples()
    ]
    pairs = ([name, f"{name} unaided"] for name in ("Reward", "Unsafe", "Chatter"))
    header = ["Environment", "Algorithm", "Seeds", "Overridden", *(n for p in pairs for n in p)]
    note = (
        "The final policy's mean action on fresh episodes. Unsafe is the share of episodes. "
        "Chatter is the mean change of the applied control in a step, as a share of its range."
    )
    if missing := runs.aided_reward.isna().sum():
        note += f" {missing} trials are missing here: they {lacking}."
    return Table(_TITLE, data, text_frame(header, text), note)


def penalty_figure(results: Results) -> Figure | None:
    """Reward against unsafe episodes without the override, where the penalty was swept from 0."""
    runs = _runs(results).dropna(subset="unaided_unsafe_rate")
    runs = runs.assign(penalty=[s.get("override_penalty", 0.0) for s in runs.settings])
    sweeps = [
        (key, sweep)
        for key, sweep in runs.groupby(["env", "method"], sort=False)
        if sweep.penalty.nunique() > 1 and sweep.penalty.min() == 0
    ][:4]
    if not sweeps:
        return None
    figure = Figure(figsize=(5.5 * len(sweeps), 4), layout="constrained")
    for axes, ((env, method), sweep) in zip(
        figure.subplots(1, len(sweeps), squeeze=False)[0], sweeps, strict=True
    ):
        shares = sweep.episode_reward / sweep.episode_reward[sweep.penalty == 0].mean()
        points = pd.DataFrame({"x": sweep.unaided_unsafe_rate, "y": shares, "w": sweep.penalty})
        means = points.groupby("w").mean()
        axes.fill_between(
            [0, GOAL_UNSAFE], GOAL_SHARE, max(1.0, shares.max()), color="#009E73", alpha=0.2, lw=0
        )
        axes.plot(points.x, points.y, ".", color="#0072B2", alpha=0.4)
        axes.plot(means.x, means.y, "o-", color="#0072B2")
        for weight, x, y in means.itertuples():
            axes.annotate(f"{weight:g}", (x, y), (6, -12), textcoords="offset points")
        axes.set(xlabel="unsafe episodes without the override", title=f"{env}, {shown(method)}")
        axes.set(ylabel="final reward, of that without penalty", xlim=(-0.04, 1.08))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure
