"""The point, its walls and where it would stop."""

from matplotlib.axes import Axes

from ...rendering import AGENT, LIMIT
from ...system import Array
from .dynamics import stopping_position
from .parameters import DoubleIntegratorParameters


def draw(p: DoubleIntegratorParameters, axes: Axes, world: Array) -> None:
    position, speed = world
    stop = stopping_position(position, speed, p.evasive_acceleration, p.dt)
    for wall in (p.low_wall, p.high_wall):
        axes.axvline(wall, color=LIMIT, linewidth=3)
    axes.plot([position, stop], [0, 0], "|:", color=AGENT, markersize=14)
    axes.plot(position, 0, "o", color=AGENT, markersize=14)
    beyond = 0.2 * (p.high_wall - p.low_wall)
    axes.set(xlim=(p.low_wall - beyond, p.high_wall + beyond), yticks=[], xlabel="position (m)")
    axes.set_title(f"speed {speed:+.2f} m/s; dotted: stopping distance")
