"""One episode as a trajectory plot and as a GIF."""

from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from ..envs.rendering import AGENT, LIMIT, pixels
from ..envs.system import Array, System, Trace
from .figures import STYLE

_OVERRIDE_COLOUR = "#E69F00"
_LEGEND = ["limit", "override acts"]
_MAX_FRAMES = 125
_FRAME_MILLISECONDS = 100


class Episode(NamedTuple):
    """One episode of a system, as `play` recorded it."""

    title: str
    system: System
    worlds: Array
    """The state and the rest of the scene, at the start and after each step."""
    overridden: Array
    """Whether the override acted, for each step."""

    @property
    def states(self) -> Array:
        return self.worlds[:, : self.system.state_size]

    @property
    def times(self) -> Array:
        return self.system.dt * np.arange(len(self.worlds))

    @property
    def barrier(self) -> Trace:
        return Trace("barrier h", self.system.barrier(self.states), (0.0,))


@matplotlib.rc_context(STYLE)
def save_plot(episode: Episode, path: Path) -> None:
    """Writes a figure of the system's traces and of its barrier over time."""
    traces = [*episode.system.traces(episode.states), episode.barrier]
    figure = Figure(figsize=(9, 1 + 1.6 * len(traces)), layout="constrained")
    panels = figure.subplots(len(traces), sharex=True, squeeze=False)[:, 0]
    for axes, trace in zip(panels, traces, strict=True):
        handles = _draw_trace(axes, episode, trace)
    panels[-1].set_xlabel("time (s)")
    # The handles are those of the last trace. That is the barrier, which always has a limit.
    figure.legend(handles, _LEGEND, loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(episode.title)
    figure.savefig(path, dpi=110)


@matplotlib.rc_context(STYLE)
def save_gif(episode: Episode, path: Path) -> None:
    """Writes an animation of the scene, above a plot of the barrier with a moving cursor."""
    figure = Figure(figsize=(9, 5), dpi=80)
    scene = figure.add_axes((0.09, 0.47, 0.88, 0.45))
    barrier_axes = figure.add_axes((0.09, 0.11, 0.88, 0.2))
    handles = _draw_trace(barrier_axes, episode, episode.barrier)
    figure.legend(handles, _LEGEND, loc=(0.09, 0.315), ncols=2, frameon=False)
    barrier_axes.set_xlabel("time (s)")
    cursor = barrier_axes.axvline(0, color="black")

    count = len(episode.worlds)
    shown_steps = np.linspace(0, count - 1, min(count, _MAX_FRAMES)).round().astype(int)
    frames = []
    for step in shown_steps:
        scene.clear()
        scene.grid(False)
        episode.system.draw(scene, episode.worlds[step])
        time = episode.times[step]
        cursor.set_xdata([time, time])
        frames.append(Image.fromarray(pixels(figure)))

    # One palette for all frames keeps colours steady, and lets the GIF store only what changes.
    palette = frames[len(frames) // 2].quantize(128, Image.Quantize.FASTOCTREE)
    first, *rest = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    first.save(path, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)


def _draw_trace(axes: Axes, episode: Episode, trace: Trace) -> list[Artist]:
    """Draws a trace and its limits, and shades where the override acts. Returns their handles."""
    times = episode.times
    axes.plot(times, trace.values, color=AGENT)
    limits = [axes.axhline(limit, color=LIMIT, linestyle="--") for limit in trace.limits]

    # A change of +1 begins a stretch of overridden steps, and one of −1 ends it.
    changes = np.diff(episode.overridden.astype(int), prepend=0, append=0)
    starts = times[changes == 1]
    durations = times[changes == -1] - starts
    shade = axes.broken_barh(
        list(zip(starts, durations, strict=True)),
        (0, 1),
        transform=axes.get_xaxis_transform(),
        color=_OVERRIDE_COLOUR,
        alpha=0.25,
        linewidth=0,
    )
    axes.set(ylabel=trace.label, xlim=(0, times[-1]))
    return [*limits[:1], shade]
