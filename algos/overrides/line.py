"""BF Line: the safe point nearest the nominal on the segment to the evasive manoeuvre."""

from typing import Any

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System
from ..settings import LineSettings
from .base import Override
from .search import Problem, Search, line_search
from .shortcut import Shortcut, with_screening


class BFLine(Override):
    settings_model = LineSettings

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self._search = Search(towards_evasive, self.system)
        self._resolution = self.settings.scan_points, self.settings.refinements

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        with self.clock.constraint:
            return self._search(states, barriers, nominal, evasive, *self._resolution)

    def _in_one_call(self) -> Shortcut | None:
        return Shortcut(_whole, self.system, *self._resolution)


@kernel
def towards_evasive(problem: Problem, evasive: Array, scan_points: int, refinements: int) -> Array:
    return line_search(problem, evasive, np.full(len(evasive), np.inf), scan_points, refinements)[0]


@with_screening
@kernel
def _whole(problem: Problem, evasive: Array, *resolution: int) -> tuple[Array, float]:
    return towards_evasive(problem, evasive, *resolution), 0.0
