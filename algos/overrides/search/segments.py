"""Points on the segments between two controls, and their lengths.

The gate tests a control after it has been rounded to an action and back. A search ends so near the
boundary that this could tip it over, so it tries only controls that are made from actions.
"""

import numpy as np

from ....compiler.kernels.jit import kernel, subroutine
from ....envs.compiled.loops import whole_groups
from ....envs.system import Array, to_action, to_control


@subroutine
def along_each(
    starts: Array, ends: Array, shares: Array, counts: Array, low: Array, high: Array
) -> Array:
    """Returns (N, m, k) controls at (N, k) shares of the way, as far as each row's count goes."""
    points = np.empty((*starts.shape, shares.shape[1]))
    for axis in range(starts.shape[1]):
        least, most = low[axis], high[axis]
        for row in range(len(starts)):
            start, end = starts[row, axis], ends[row, axis]
            for point in range(min(shares.shape[1], whole_groups(counts[row]))):
                points[row, axis, point] = _between(start, end, shares[row, point], least, most)
    return points


@subroutine
def along(starts: Array, ends: Array, shares: Array, low: Array, high: Array) -> Array:
    """Returns for each row the control at its share of the way from its start to its end."""
    points = np.empty_like(starts)
    for axis in range(starts.shape[1]):
        least, most = low[axis], high[axis]
        for row in range(len(starts)):
            points[row, axis] = _between(
                starts[row, axis], ends[row, axis], shares[row], least, most
            )
    return points


@kernel
def _between(start: float, end: float, share: float, low: float, high: float) -> float:
    """Interpolates one axis. A share of 1 gives the very end, so that the gate knows ũ again."""
    first = to_action(start, low, high)
    last = to_action(end, low, high)
    control = to_control(first + share * (last - first), low, high)
    return end if share == 1 else control


@kernel
def distances(first: Array, second: Array, low: Array, high: Array) -> Array:
    """Returns the Euclidean distance between the controls in each row, in action units."""
    squares = np.zeros(len(first))
    for axis in range(first.shape[1]):
        per_unit = 2 / (high[axis] - low[axis])
        for row in range(len(first)):
            squares[row] += (per_unit * (first[row, axis] - second[row, axis])) ** 2
    for row in range(len(first)):
        squares[row] = np.sqrt(squares[row])
    return squares
