"""BF Line: the safe point nearest the nominal on the segment to the evasive manoeuvre."""

from typing import Any

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System
from ..settings import LineSettings
from .base import Override
from .search import Problem, Search, line_search


class BFLine(Override):
    settings_model = LineSettings

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self._search = Search(_towards_evasive, self.system)
        self._resolution = self.settings.scan_points, self.settings.refinements

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        with self.clock.constraint:
            return self._search(states, barriers, nominal, evasive, *self._resolution)


@kernel
def _towards_evasive(
    model: Any,
    states: Array,
    barriers: Array,
    nominal: Array,
    low: Array,
    high: Array,
    evasive: Array,
    scan_points: int,
    refinements: int,
) -> Array:
    problem = Problem(model, states, barriers, nominal, low, high)
    return line_search(problem, evasive, np.full(len(states), np.inf), scan_points, refinements)[0]
