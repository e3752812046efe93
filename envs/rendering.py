"""Turns a system's drawing into pixels, without a display."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .system import Array, System

# From Okabe and Ito's colour-blind-safe palette.
AGENT, OTHER, LIMIT = "#0072B2", "#666666", "#D55E00"


def pixels(figure: Figure) -> Array:
    """Returns the figure as uint8 (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def render_world(system: System, world: Array) -> Array:
    figure = Figure(figsize=(8, 3.2), dpi=80)
    system.draw(figure.add_axes((0.1, 0.16, 0.87, 0.72)), world)
    return pixels(figure)
