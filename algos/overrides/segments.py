"""Points on the segments between two controls, and their lengths."""

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array


@kernel
def between(start: float, end: float, share: float) -> float:
    """Kept from rounding past either end, and so past a limit."""
    return min(max((1 - share) * start + share * end, min(start, end)), max(start, end))


@kernel
def along(starts: Array, ends: Array, shares: Array) -> Array:
    points = np.empty_like(starts)
    for axis in range(points.shape[1]):
        for row in range(len(points)):
            points[row, axis] = between(starts[row, axis], ends[row, axis], shares[row])
    return points


@kernel
def along_each(starts: Array, ends: Array, shares: Array) -> Array:
    """(points, N, m) controls, from (points, N) shares."""
    points = np.empty((len(shares), *starts.shape))
    for point in range(len(shares)):
        for row in range(len(starts)):
            for axis in range(starts.shape[1]):
                start, end = starts[row, axis], ends[row, axis]
                points[point, row, axis] = between(start, end, shares[point, row])
    return points


@kernel
def distances(first: Array, second: Array, low: Array, high: Array) -> Array:
    """Euclidean, in action units."""
    squares = np.zeros(len(first))
    for axis in range(first.shape[1]):
        per_unit = 2 / (high[axis] - low[axis])
        for row in range(len(first)):
            squares[row] += (per_unit * (first[row, axis] - second[row, axis])) ** 2
    return np.sqrt(squares)
