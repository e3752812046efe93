"""The aircraft from the side, with its waypoints, pitch limits and altitude floor."""

import numpy as np
from matplotlib.axes import Axes

from ...rendering import AGENT, LIMIT, OTHER
from ...system import Array
from .dynamics import PITCH, SPEED, X, Z
from .parameters import FixedWingParameters
from .task import WAYPOINTS


def draw(p: FixedWingParameters, axes: Axes, world: Array) -> None:
    waypoints = world[WAYPOINTS:].reshape(-1, 3)
    axes.plot(waypoints[:, 0], waypoints[:, 2], "o:", color=OTHER, markerfacecolor="white")
    axes.axhline(p.min_altitude, color=LIMIT, linestyle="--")
    x = world[X]
    z = world[Z]
    reach = 0.6 * p.waypoint_spacing
    pitches = ((p.min_pitch, LIMIT, "--"), (p.max_pitch, LIMIT, "--"), (world[PITCH], AGENT, "-"))
    for pitch, colour, style in pitches:
        tip_x = x + reach * np.cos(pitch)
        tip_z = z + reach * np.sin(pitch)
        axes.plot([x, tip_x], [z, tip_z], style, color=colour)
    axes.plot(x, z, ">", color=AGENT, markersize=10)
    top = max(waypoints[:, 2].max(), p.start_altitude) + 30
    bottom = min(waypoints[:, 2].min(), p.min_altitude) - 10
    axes.set(xlim=(-10, waypoints[-1, 0] + reach), ylim=(bottom, top))
    axes.set(xlabel="x (m)", ylabel="altitude (m)")
    axes.set_title(
        f"speed {world[SPEED]:.1f} m/s ({p.min_speed:g} to {p.max_speed:g}), "
        f"pitch {np.degrees(world[PITCH]):+.1f}° ({p.min_pitch_deg:g} to {p.max_pitch_deg:g})"
    )
