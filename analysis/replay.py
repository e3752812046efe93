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

_OVERRIDE = "#E69F00"
_MAX_FRAMES, _FRAME_MILLISECONDS = 125, 100


class Episode(NamedTuple):
    title: str
    system: System
    worlds: Array
    """From the start to after the last step."""
    overridden: Array
    """For each step."""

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
    traces = [*episode.system.traces(episode.states), episode.barrier]
    figure = Figure(figsize=(9, 1 + 1.6 * len(traces)), layout="constrained")
    for axes, trace in zip(figure.subplots(len(traces), sharex=True), traces, strict=True):
        handles = _draw_trace(axes, episode, trace)
    axes.set_xlabel("time (s)")
    figure.legend(
        handles, ["limit", "override acts"], loc="outside lower center", ncols=2, frameon=False
    )
    figure.suptitle(episode.title)
    figure.savefig(path, dpi=110)


@matplotlib.rc_context(STYLE)
def save_gif(episode: Episode, path: Path) -> None:
    figure = Figure(figsize=(9, 5), dpi=80)
    scene = figure.add_axes((0.09, 0.47, 0.88, 0.45))
    below = figure.add_axes((0.09, 0.11, 0.88, 0.2))
    handles = _draw_trace(below, episode, episode.barrier)
    figure.legend(handles, ["limit", "override acts"], loc=(0.09, 0.315), ncols=2, frameon=False)
    below.set_xlabel("time (s)")
    now = below.axvline(0, color="black")
    frames = []
    steps = len(episode.worlds)
    for step in np.linspace(0, steps - 1, min(steps, _MAX_FRAMES)).round().astype(int):
        scene.clear()
        scene.grid(False)
        episode.system.draw(scene, episode.worlds[step])
        now.set_xdata([episode.times[step]] * 2)
        frames.append(Image.fromarray(pixels(figure)))
    # One palette for all frames keeps colours steady, and lets the GIF store only what changes.
    palette = frames[len(frames) // 2].quantize(128, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)


def _draw_trace(axes: Axes, episode: Episode, trace: Trace) -> list[Artist]:
    """Returns the marks of a limit and of the override, for a legend."""
    times = episode.times
    axes.plot(times, trace.values, color=AGENT)
    lines = [axes.axhline(limit, color=LIMIT, linestyle="--") for limit in trace.limits]
    edges = np.flatnonzero(np.diff(episode.overridden.astype(int), prepend=0, append=0))
    spans = [(times[start], times[end] - times[start]) for start, end in edges.reshape(-1, 2)]
    shade = axes.broken_barh(
        spans, (0, 1), transform=axes.get_xaxis_transform(), color=_OVERRIDE, alpha=0.25, lw=0
    )
    axes.set(ylabel=trace.label, xlim=(0, times[-1]))
    return [*lines[:1], shade]
