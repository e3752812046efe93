"""Whether a plant did as well as its model. The guarantee assumes so at every step.

The plant need not move exactly as the model does. The car's model has both leads brake as hard as
they can, and the real ones seldom do. It must only end with an h and a margin that are no lower.
"""

import numpy as np

from ..compiler.kernels.arrays import take
from ..compiler.kernels.jit import jitable, kernel
from .compiled import models
from .system import ROUNDING, Array

WORSE = "worse_than_promised"
"""A key of a step's info while an override is in charge. It is there only if some environment did
worse than the model or became unsafe, and is true for those."""


@jitable
def shortfalls(model: models.Model, expected: Array, reached: Array) -> Array:
    """Returns by how much h or the margin is lower at each `reached` state than was `expected`.

    It is infinite where one of them is NaN, and 0 where the model itself leaves the safe set.
    """
    losses = np.zeros(len(reached))
    # Most plants are their own model, and then no barrier need be evaluated.
    rows = _differing_rows(expected, reached)
    if len(rows):
        expected = take(expected, rows)
        reached = take(reached, rows)
        barriers = models.barriers(model, expected), models.barriers(model, reached)
        margins = models.margins(model, expected), models.margins(model, reached)
        _store_shortfalls(losses, rows, barriers, margins)
    return losses


@kernel
def _differing_rows(first: Array, second: Array) -> Array:
    differs = np.zeros(len(first), np.bool_)
    for row in range(len(first)):
        for column in range(first.shape[1]):
            differs[row] |= first[row, column] != second[row, column]
    return np.flatnonzero(differs)


@kernel
def _store_shortfalls(
    losses: Array, rows: Array, barriers: tuple[Array, Array], margins: tuple[Array, Array]
) -> None:
    expected_barriers = barriers[0]
    for slot, row in enumerate(rows):
        if expected_barriers[slot] >= -ROUNDING:
            for expected, reached in (barriers, margins):
                if np.isnan(reached[slot]):
                    losses[row] = np.inf
                elif reached[slot] < expected[slot]:
                    losses[row] = max(losses[row], expected[slot] - reached[slot])


@kernel
def worse_than_promised(losses: Array, costs: Array, terminated: Array) -> tuple[Array, bool]:
    """Returns which rows lost more than rounding or have a cost, and whether any did.

    Where the episode has terminated, no later step rests on the state, so only its cost counts.
    """
    worse = np.empty(len(costs), np.bool_)
    for row in range(len(costs)):
        worse[row] = (losses[row] > ROUNDING and not terminated[row]) or costs[row] > 0
    return worse, bool(worse.any())
