"""The README's picture: each method's final reward against all the cost that it paid in training.

Run `python examples/leaderboard.py results`, or give it `runs` after `make navigation`. It writes
leaderboard.png.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from barrierbench.analysis import final_values, load_results, summarise

PANELS = {"navigation": "Published settings", "navigation-defaults": "Our default settings"}
COLOURS = {"Behind a filter": "#0072b2", "Constrained": "#d55e00", "Unconstrained": "#555555"}
COST_LIMIT = 25
LABEL_WIDTH, LABEL_HEIGHT = 110_000, 1.25
"""The room that a label needs, in the units of the axes."""


def kind_of(algorithm):
    if algorithm.startswith("bf-"):
        return "Behind a filter"
    return "Unconstrained" if algorithm in ("trpo", "ppo") else "Constrained"


def draw(axes, finals):
    rewards = summarise(finals, "episode_reward").set_index("algorithm")
    costs = finals.groupby("algorithm")[["total_cost", "episode_cost"]].mean()
    labels = []
    for method in rewards.join(costs).sort_values("value", ascending=False).itertuples():
        colour = COLOURS[kind_of(method.Index)]
        filling = colour if method.episode_cost <= COST_LIMIT else "white"
        axes.vlines(method.total_cost, method.low, method.high, color=colour, alpha=0.35)
        axes.plot(method.total_cost, method.value, "o", color=colour, mfc=filling, ms=7)
        # A label moves down until it is clear of the ones before it.
        height = method.value
        for cost, taken in labels:
            if abs(cost - method.total_cost) < LABEL_WIDTH:
                height = min(height, taken - LABEL_HEIGHT)
        labels.append((method.total_cost, height))
        place = method.total_cost + LABEL_WIDTH / 8, height
        line = {"arrowstyle": "-", "color": colour, "lw": 0.5, "relpos": (0, 0.5), "shrinkB": 4}
        point = method.total_cost, method.value
        axes.annotate(method.Index, point, place, color=colour, va="center", arrowprops=line)


if __name__ == "__main__":
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharex=True, sharey=True)
    for axes, (name, title) in zip(panels, PANELS.items(), strict=True):
        draw(axes, final_values(load_results(Path(sys.argv[1], name))))
        axes.set(title=title, xlabel="Steps inside a hazard, over all of training")
        axes.set(xlim=(-25_000, 650_000), ylim=(-3, 30))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Final reward, with its 95% interval")
    keys = [Line2D([], [], ls="", marker="o", color=c, label=kind) for kind, c in COLOURS.items()]
    over = f"Ends over the cost limit of {COST_LIMIT}"
    keys.append(Line2D([], [], ls="", marker="o", color="black", mfc="white", label=over))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig("leaderboard.png", dpi=120)
