"""BF Optimal: a derivative-free search for the nearest safe control, from BF Line's answer."""

import numpy as np

from ...compiler.kernels.arrays import store
from ...compiler.kernels.jit import jitable, kernel
from ...envs.system import Array
from .line import BFLine
from .question import Question
from .search.brackets import Problem, Scan, approach, line_search, problem_of, slack
from .search.segments import along, distances

_ANGLES = (0.6, 0.3, 0.15)
"""How far to swing around the nominal, in radians, from coarse to fine."""
_WIDTH = 1 / 128
"""How finely a move finds the boundary, as a share of the move."""


@kernel
def _descend(question: Question, scan: Scan) -> Array:
    """Moves BF Line's answer towards the nominal control, through safe points only.

    Every trial point is nearer the nominal than `best`, and replaces it only if it is safe. Moves
    along one axis find the corners of a safe set. Swings follow faces that lie askew.
    """
    problem = problem_of(question, scan)
    nominal = question.nominal
    low = scan.low
    high = scan.high
    everyone = np.ones(len(nominal), np.bool_)
    best = line_search(problem, question.evasive)
    values = slack(problem, best)
    best = _give_back_axes(problem, best, values, everyone)
    ever_swung = ~everyone
    for angle in _ANGLES:
        swung = ~everyone
        for axis in range(len(low)):
            for side in (-angle, angle):
                trial = _swing(nominal, best, low, high, axis, side)
                _accept(trial, slack(problem, trial), best, values, swung)
        inwards = along(best, nominal, np.full(len(best), angle), low, high)
        best = approach(problem, inwards, best, values, swung, _WIDTH)
        ever_swung |= swung
    return _give_back_axes(problem, best, values, ever_swung)


class BFOptimal(BFLine):
    _needs_equations = True
    kernel = _descend


@jitable
def _give_back_axes(problem: Problem, best: Array, values: Array, wanted: Array) -> Array:
    """Moves each axis back to its nominal value, or as near as is safe."""
    for axis in range(best.shape[1]):
        targets = best.copy()
        for row in range(len(best)):
            targets[row, axis] = problem.nominal[row, axis]
        best = approach(problem, targets, best, values, wanted, _WIDTH)
    return best


@kernel
def _accept(trial: Array, found: Array, best: Array, values: Array, swung: Array) -> None:
    """Takes the safe trial points as the best ones, and marks their rows as `swung`."""
    for row in range(len(best)):
        if found[row] >= 0:
            store(best[row], trial[row])
            values[row] = found[row]
            swung[row] = True


@kernel
def _swing(nominal: Array, best: Array, low: Array, high: Array, axis: int, angle: float) -> Array:
    """Returns `best` turned around the nominal towards one axis, on a slightly smaller sphere."""
    radii = distances(nominal, best, low, high)
    trial = best.copy()
    for row in range(len(best)):
        trial[row, axis] += angle * radii[row] * (high[axis] - low[axis]) / 2
    shares = distances(nominal, trial, low, high)
    for row in range(len(best)):
        shares[row] = (1 - angle**2 / 4) * radii[row] / (shares[row] + 1e-300)
    return along(nominal, trial, shares, low, high)
