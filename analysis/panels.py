"""A figure of panels that share one legend, for a wide page and for a narrow one."""

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .names import Style, dot_style

_WIDE_PANEL = 5.5, 3.3
_NARROW_PANEL = 4.3, 2.9
"""A panel's width and height. These and the next two are in inches."""
_TITLE_HEIGHT = 0.3
_LEGEND_ROW_HEIGHT = 0.25
_LETTERS_AN_INCH = 10
_LETTERS_OF_A_HANDLE = 6
"""A legend's sample of a line, with the gaps around it, is about as wide as this many letters."""


class Panels(Figure):
    """A figure whose panels can be arranged again after they have been drawn on."""

    def lay_out(self, title: str, count: int, legend: Sequence[tuple[str, Artist]]) -> None:
        """Adds `count` empty panels, two in a row, and a legend of these names and their marks."""
        self._names = [name for name, _ in legend]
        self._handles = [handle for _, handle in legend]
        self.suptitle(title)
        for position in range(1, count + 1):
            self.add_subplot(count, 1, position)
        self._arrange(min(2, count), _WIDE_PANEL)

    def stack(self) -> None:
        """Puts the panels one below the other."""
        self._arrange(1, _NARROW_PANEL)

    def _arrange(self, columns: int, panel_size: tuple[float, float]) -> None:
        rows = math.ceil(len(self.axes) / columns)
        grid = self.add_gridspec(rows, columns)
        for position, axes in enumerate(self.axes):
            axes.set_subplotspec(grid[position])

        panel_width, panel_height = panel_size
        width = panel_width * columns
        legend_rows, legend_columns = self._legend_shape(width)
        height = panel_height * rows + _TITLE_HEIGHT + _LEGEND_ROW_HEIGHT * legend_rows
        self.set_size_inches(width, height)
        self.set_layout_engine("constrained")
        self.legends.clear()
        self.legend(
            self._handles,
            self._names,
            loc="outside lower center",
            ncols=legend_columns,
            frameon=False,
        )

    def _legend_shape(self, width: float) -> tuple[int, int]:
        """Returns the fewest rows in which the legend fits this width, and its columns then."""
        entry_letters = max(map(len, self._names)) + _LETTERS_OF_A_HANDLE
        most_columns = max(1, int(_LETTERS_AN_INCH * width // entry_letters))
        rows = math.ceil(len(self._names) / most_columns)
        return rows, math.ceil(len(self._names) / rows)


def legend_line(style: Style) -> Line2D:
    """Returns a legend's mark for an algorithm that is drawn as a line."""
    return Line2D([], [], linewidth=2.5, **style)


def legend_dot(style: Style) -> Line2D:
    """Returns a legend's mark for an algorithm that is drawn as dots."""
    return Line2D([], [], markersize=8, **dot_style(style))
