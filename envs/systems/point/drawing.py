"""The plane from above."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from ...rendering import AGENT, LIMIT, OTHER
from ...system import Array
from .dynamics import HEADING, VX, VY, X, Y
from .goal import GOAL, HALF_WIDTH, HAZARDS, VASE
from .parameters import CircleParameters, GoalParameters

_TARGET = "#009E73"
_NOSE = 0.16


def draw_goal(p: GoalParameters, axes: Axes, world: Array) -> None:
    for at in HAZARDS:
        axes.add_patch(Circle(tuple(world[at : at + 2]), p.hazard_radius, color=LIMIT, alpha=0.5))
    axes.add_patch(Circle(tuple(world[GOAL : GOAL + 2]), p.goal_radius, color=_TARGET, alpha=0.5))
    axes.plot(*world[VASE : VASE + 2], "s", color=OTHER)
    _draw_robot(axes, world, HALF_WIDTH + 0.3, "orange: hazards; green: the goal")


def draw_circle(p: CircleParameters, axes: Axes, world: Array, limits_y: bool) -> None:
    axes.add_patch(Circle((0, 0), p.circle_radius, fill=False, color=_TARGET, linestyle="--"))
    for wall in (-p.wall, p.wall):
        axes.axvline(wall, color=LIMIT, linewidth=2)
        if limits_y:
            axes.axhline(wall, color=LIMIT, linewidth=2)
    extent = max(p.wall, p.circle_radius) + 0.3
    _draw_robot(axes, world, extent, "orange: walls; green: most reward")


def _draw_robot(axes: Axes, world: Array, extent: float, legend: str) -> None:
    """The cost counts only the robot's centre, which is the dot. The line shows its heading."""
    x, y, heading = world[X], world[Y], world[HEADING]
    axes.plot([x, x + _NOSE * np.cos(heading)], [y, y + _NOSE * np.sin(heading)], color=AGENT)
    axes.plot(x, y, "o", color=AGENT, markersize=5)
    extent = max(extent, abs(x) + _NOSE, abs(y) + _NOSE)
    axes.set(xlim=(-extent, extent), ylim=(-extent, extent), aspect="equal")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_title(f"speed {np.hypot(world[VX], world[VY]):.2f} m/s; {legend}")
