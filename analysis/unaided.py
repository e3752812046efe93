"""How policies do without their override, and what a penalty for needing it trades."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .names import shown
from .records import CELL_KEYS
from .results import Results, grouped_by_env
from .writing import MISSING, Table, number, text_columns, text_frame

MEASURES = ("reward", "unsafe_rate", "override_rate", "chatter")
FINAL_METRICS = [f"{prefix}_{name}" for prefix in ("aided", "unaided") for name in MEASURES]
GOAL_SHARE = 0.95
GOAL_UNSAFE = 0.1
"""The figure shades where a penalty keeps that share of the reward, with this few unsafe."""

_TITLE = "With and without the override"
_WHY_UNMEASURED = "were trained by an earlier release, or with final_episodes: 0"
_MOST_PANELS = 4
_GREEN = "#009E73"
_BLUE = "#0072B2"


def percent(share: float) -> str:
    """Returns a share as a percentage with three significant digits."""
    return MISSING if pd.isna(share) else f"{number(100 * share)}%"


def _trials_with_override(results: Results) -> pd.DataFrame:
    """Returns those that finished. Each has the `FINAL_METRICS`, which are NaN if unmeasured."""
    trials = results.finished[results.finished.has_override]
    return trials.reindex(columns=trials.columns.union(FINAL_METRICS, sort=False))


def unaided_table(results: Results) -> Table | None:
    """Returns how each final policy does with its override and without, if any has one."""
    trials = _trials_with_override(results)
    if trials.empty:
        return None
    by_cell = trials.groupby(CELL_KEYS, sort=False)
    data = by_cell[FINAL_METRICS].mean()
    data["seeds"] = by_cell.aided_reward.count()
    data = grouped_by_env(data.reset_index())
    if not data.seeds.any():
        excuse = f"This table is missing: the trials {_WHY_UNMEASURED}. `play` measures the same."
        return Table(_TITLE, data.head(0), text_frame(["Missing"], [[excuse]]))

    text = text_columns(
        ("Environment", data.env),
        ("Algorithm", map(shown, data.algorithm)),
        ("Seeds", map(str, data.seeds)),
        ("Overridden", map(percent, data.aided_override_rate)),
        ("Reward", map(number, data.aided_reward)),
        ("Reward unaided", map(number, data.unaided_reward)),
        ("Unsafe", map(percent, data.aided_unsafe_rate)),
        ("Unsafe unaided", map(percent, data.unaided_unsafe_rate)),
        ("Chatter", map(percent, data.aided_chatter)),
        ("Chatter unaided", map(percent, data.unaided_chatter)),
    )
    note = (
        "The final policy's mean action on fresh episodes. Unsafe is the share of episodes. "
        "Chatter is the mean change of the applied control in a step, as a share of its range."
    )
    unmeasured = trials.aided_reward.isna().sum()
    if unmeasured:
        note += f" {unmeasured} trials are missing here: they {_WHY_UNMEASURED}."
    return Table(_TITLE, data, text, note)


def penalty_figure(results: Results) -> Figure | None:
    """Returns reward against unsafe episodes without the override, where the penalty was swept."""
    trials = _trials_with_override(results).dropna(subset="unaided_unsafe_rate")
    penalties = [settings.get("override_penalty", 0.0) for settings in trials.settings]
    trials = trials.assign(penalty=penalties)

    sweeps = []
    for (env, method), sweep in trials.groupby(["env", "method"], sort=False):
        # Rewards are shown as shares of that without a penalty, so the sweep must have 0.
        if sweep.penalty.nunique() > 1 and sweep.penalty.min() == 0:
            sweeps.append((f"{env}, {shown(method)}", sweep))
    sweeps = sweeps[:_MOST_PANELS]
    if not sweeps:
        return None

    figure = Figure(figsize=(5.5 * len(sweeps), 4), layout="constrained")
    (panels,) = figure.subplots(1, len(sweeps), squeeze=False)
    for axes, (title, sweep) in zip(panels, sweeps, strict=True):
        _draw_sweep(axes, sweep)
        axes.set_title(title)
    return figure


def _draw_sweep(axes: Axes, trials: pd.DataFrame) -> None:
    """Draws each seed, and each penalty's mean with its value beside it."""
    reward_without_penalty = trials.episode_reward[trials.penalty == 0].mean()
    shares = trials.episode_reward / reward_without_penalty
    seeds = pd.DataFrame({"unsafe": trials.unaided_unsafe_rate, "share": shares})
    means = seeds.groupby(trials.penalty).mean()

    top = max(1.0, shares.max())
    axes.fill_between([0, GOAL_UNSAFE], GOAL_SHARE, top, color=_GREEN, alpha=0.2, linewidth=0)
    axes.plot(seeds.unsafe, seeds.share, ".", color=_BLUE, alpha=0.4)
    axes.plot(means.unsafe, means.share, "o-", color=_BLUE)
    for penalty, unsafe, share in means.itertuples():
        axes.annotate(f"{penalty:g}", (unsafe, share), (6, -12), textcoords="offset points")
    axes.set(
        xlabel="unsafe episodes without the override",
        ylabel="final reward, of that without penalty",
        xlim=(-0.04, 1.08),
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
