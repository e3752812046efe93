"""A figure of panels that share one legend, for a wide page and for a narrow one."""

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.figure import Figure

_PANEL = 5.5, 3.3
_NARROW_PANEL = 4.3, 2.9
_LETTERS_AN_INCH = 10


class Panels(Figure):
    def lay_out(self, title: str, count: int, handles: Sequence[Artist], names: list[str]) -> None:
        self._handles = handles
        self._names = names
        self.suptitle(title)
        for place in range(1, count + 1):
            self.add_subplot(count, 1, place)
        self._arrange(min(2, count), _PANEL)

    def stack(self) -> None:
        """Puts the panels one below the other."""
        self._arrange(1, _NARROW_PANEL)

    def _arrange(self, side: int, panel: tuple[float, float]) -> None:
        rows = math.ceil(len(self.axes) / side)
        grid = self.add_gridspec(rows, side)
        for place, axes in enumerate(self.axes):
            axes.set_subplotspec(grid[place])
        width = panel[0] * side
        fitting = int(_LETTERS_AN_INCH * width // (max(map(len, self._names)) + 6))
        lines = math.ceil(len(self._names) / max(1, fitting))
        columns = math.ceil(len(self._names) / lines)
        legend_height = 0.25 * lines
        self.set_size_inches(width, panel[1] * rows + 0.3 + legend_height)
        self.set_layout_engine("constrained")
        self.legends.clear()
        self.legend(
            self._handles, self._names, loc="outside lower center", ncols=columns, frameon=False
        )
