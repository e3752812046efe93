"""BF Optimal: a derivative-free search for the nearest safe control, from BF Line's answer."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from ...envs.compiled.callees import CALLEE
from ...envs.compiled.jit import kernel
from ...envs.system import Array, System
from .brackets import UNSAFE_AT, whole_segments
from .line import BFLine
from .search import Problem, Search, narrow, refine, slack
from .segments import along, distances

_ANGLES = (0.6, 0.3, 0.15)
"""How far to swing around the nominal, in radians, from coarse to fine."""
_WIDTH = 1 / 128
"""How finely a move finds the boundary, as a share of the move."""


class BFOptimal(BFLine):
    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self._descent = Search(_descend, self.system)

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        on_line = super().replace(states, nominal, evasive, barriers)
        with self.clock.constraint:
            return self._descent(states, barriers, nominal, on_line)


@kernel
def _descend(problem: Problem, best: Array) -> Array:
    """Every trial point is nearer the nominal than `best`, and replaces it only if it is safe.

    Moves along one axis find the corners of a safe set. Swings follow faces that lie askew.
    """
    nominal, low, high = problem.nominal, problem.low, problem.high
    everyone = np.ones(len(best), np.bool_)
    values = slack(problem, best, everyone)
    best, values = _give_back_axes(problem, best, values, everyone)
    ever_swung = ~everyone
    for angle in _ANGLES:
        swung = ~everyone
        for axis in range(len(low)):
            for side in (-angle, angle):
                trial = _swing(nominal, best, low, high, axis, side)
                swung |= _accept(trial, slack(problem, trial, everyone), best, values)
        inwards = along(best, nominal, np.full(len(best), angle))
        best, values = _approach(problem, inwards, best, values, swung)
        ever_swung |= swung
    return _give_back_axes(problem, best, values, ever_swung)[0]


@register_jitable(**CALLEE)
def _give_back_axes(
    problem: Problem, best: Array, values: Array, wanted: Array
) -> tuple[Array, Array]:
    """Return each axis to its nominal value, or as near as is safe."""
    for axis in range(best.shape[1]):
        targets = best.copy()
        targets[:, axis] = problem.nominal[:, axis]
        best, values = _approach(problem, targets, best, values, wanted)
    return best, values


@register_jitable(**CALLEE)
def _approach(
    problem: Problem, targets: Array, best: Array, values: Array, wanted: Array
) -> tuple[Array, Array]:
    """Move the wanted rows to their targets, or to a boundary on the way."""
    # ũ may miss c_h ≥ 0 by rounding, and is still a point to move from.
    brackets = whole_segments(np.fmax(values, 0.0))
    brackets[UNSAFE_AT][~wanted] = 1.0
    narrow(problem, targets, best, brackets, np.zeros(len(best)), wanted)
    return refine(problem, targets, best, brackets, _WIDTH)


@kernel
def _accept(trial: Array, trial_values: Array, best: Array, values: Array) -> Array:
    safe = trial_values >= 0
    for row, axis in np.ndindex(best.shape):
        if safe[row]:
            best[row, axis], values[row] = trial[row, axis], trial_values[row]
    return safe


@kernel
def _swing(nominal: Array, best: Array, low: Array, high: Array, axis: int, angle: float) -> Array:
    """`best` turned around the nominal towards one axis, on a slightly smaller sphere."""
    radii = distances(nominal, best, low, high)
    trial = best.copy()
    for row in range(len(best)):
        trial[row, axis] += angle * radii[row] * (high[axis] - low[axis]) / 2
    shares = (1 - angle**2 / 4) * radii / (distances(nominal, trial, low, high) + 1e-300)
    for row, other in np.ndindex(trial.shape):
        point = nominal[row, other] + shares[row] * (trial[row, other] - nominal[row, other])
        trial[row, other] = min(max(point, low[other]), high[other])
    return trial
