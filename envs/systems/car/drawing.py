"""The road from above, moving with the ego car. Cars are drawn longer than they are."""

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ...rendering import AGENT, LIMIT, OTHER
from ...system import Array
from .dynamics import EGO, LEAD_1, LEAD_2, SPEED, X, Y
from .parameters import CarParameters

_LENGTH, _BEHIND, _AHEAD, _DASH = 10, 25, 300, 20


def draw(p: CarParameters, axes: Axes, world: Array) -> None:
    x, speed = world[EGO + X], world[EGO + SPEED]
    for edge in (0, 2 * p.lane_width):
        axes.axhline(edge, color=LIMIT, linewidth=2)
    dashes = [start - x % _DASH for start in range(-_BEHIND, _AHEAD + _DASH, _DASH)]
    ends = [start + _DASH / 2 for start in dashes]
    axes.hlines([p.lane_width] * len(dashes), dashes, ends, color=OTHER)

    keep_out = p.min_gap + p.headway * speed
    for car in (LEAD_1, LEAD_2):
        ahead, y = world[car + X] - x, world[car + Y]
        corner = ahead - keep_out, y - p.lane_width / 2
        axes.add_patch(Rectangle(corner, keep_out, p.lane_width, color=LIMIT, alpha=0.15, lw=0))
        axes.add_patch(Rectangle((ahead, y - p.car_width / 2), _LENGTH, p.car_width, color=OTHER))
    corner = -_LENGTH, world[EGO + Y] - p.car_width / 2
    axes.add_patch(Rectangle(corner, _LENGTH, p.car_width, color=AGENT))
    axes.set(xlim=(-_BEHIND, _AHEAD), ylim=(-1, 2 * p.lane_width + 1))
    axes.set(xlabel="distance ahead (m)", ylabel="y (m)")
    axes.set_title(f"speed {speed:.1f} m/s (limit {p.speed_limit:.1f}); shaded: headway to keep")
