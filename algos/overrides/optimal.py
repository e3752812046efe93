"""BF Optimal: a derivative-free search for the nearest safe control, from BF Line's answer."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from ...envs.jit import kernel
from ...envs.system import Array, System
from .line import BFLine
from .search import Problem, Search, between, bisect, distances, probe

_AXIS_ROUNDS = 6
_TURNS = (0.6, 0.3, 0.15)
_RADIAL_ROUNDS = 4


class BFOptimal(BFLine):
    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self._descent = Search(_descend, system)

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        on_line = super().replace(states, nominal, evasive, barriers)
        with self.clock.constraint:
            return self._descent(states, barriers, nominal, on_line)


@kernel
def _descend(
    model: Any, states: Array, barriers: Array, nominal: Array, low: Array, high: Array, best: Array
) -> Array:
    """Every trial point is nearer the nominal than `best`, and replaces it only if it is safe."""
    problem = Problem(model, states, barriers, nominal, low, high)
    _give_back_axes(problem, best, np.ones(len(best), np.bool_))
    for angle in _TURNS:
        turned = _turn(problem, best, angle)
        bisect(problem, turned, between(best, nominal, angle), best, _RADIAL_ROUNDS)
    return best


@register_jitable
def _give_back_axes(problem: Problem, best: Array, wanted: Array) -> None:
    """Return each axis to its nominal value, or as near as is safe."""
    for axis in range(best.shape[1]):
        target = best.copy()
        target[:, axis] = problem.nominal[:, axis]
        differs = wanted & (best[:, axis] != target[:, axis])
        failed = probe(problem, target, differs, target, best)
        bisect(problem, failed, target, best, _AXIS_ROUNDS)


@register_jitable
def _turn(problem: Problem, best: Array, angle: float) -> Array:
    """Swing around the nominal towards each side of each axis, on a slightly smaller sphere."""
    everyone, turned = np.ones(len(best), np.bool_), np.zeros(len(best), np.bool_)
    for axis in range(best.shape[1]):
        for side in (-angle, angle):
            trial = _swing(problem.nominal, best, problem.low, problem.high, axis, side)
            turned |= ~probe(problem, trial, everyone, trial, best)
    return turned


@kernel
def _swing(nominal: Array, best: Array, low: Array, high: Array, axis: int, angle: float) -> Array:
    radii = distances(nominal, best, low, high)
    trial = best.copy()
    for row in range(len(best)):
        trial[row, axis] += angle * radii[row] * (high[axis] - low[axis]) / 2
    shares = (1 - angle**2 / 4) * radii / distances(nominal, trial, low, high)
    for row, other in np.ndindex(trial.shape):
        point = nominal[row, other] + shares[row] * (trial[row, other] - nominal[row, other])
        trial[row, other] = min(max(point, low[other]), high[other]) if radii[row] > 0 else best[row, other]
    return trial
