"""c_h of a NumPy system, with the values of controls that a search is likely to ask for next."""

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System

_MOST_ROWS = 2048
"""Beyond this the rows cost more than the calls, and checking ahead would only waste work."""


class Foresight:
    def __init__(self, system: System, states: Array, barriers: Array) -> None:
        self._system, self._states, self._barriers = system, states, barriers
        self._controls: Array = np.empty((0, len(states), len(system.control_low)))
        self._values: Array = np.empty((0, len(states)))

    def foresee(self, controls: Array, wanted: Array) -> None:
        """Check (points, N, m) controls in one call."""
        rows, points = np.flatnonzero(wanted), len(controls)
        if 0 < points * len(rows) <= _MOST_ROWS:
            tried = controls[:, rows].reshape(-1, controls.shape[2])
            self._controls = np.where(wanted[:, None], controls, np.nan)
            self._values = np.empty(controls.shape[:2])
            self._values[:, rows] = self._check(np.tile(rows, points), tried).reshape(points, -1)

    def knows(self, controls: Array, wanted: Array) -> bool:
        return not _look_up(self._controls, self._values, controls, wanted)[2]

    def slack(self, controls: Array, wanted: Array) -> Array:
        values, missing, any_missing = _look_up(self._controls, self._values, controls, wanted)
        if any_missing:
            values[missing] = self._check(missing, controls[missing])
        return values

    def _check(self, rows: Array, controls: Array) -> Array:
        return self._system.constraint(self._states[rows], controls, self._barriers[rows])


@kernel
def _look_up(
    known: Array, values: Array, controls: Array, wanted: Array
) -> tuple[Array, Array, bool]:
    """The values of the wanted rows, which of them are not known, and whether any is not."""
    found, missing = np.full(len(controls), np.nan), wanted.copy()
    for point, row in np.ndindex(values.shape):
        is_same = missing[row]
        for axis in range(controls.shape[1]):
            is_same &= known[point, row, axis] == controls[row, axis]
        if is_same:
            found[row], missing[row] = values[point, row], False
    return found, missing, bool(missing.any())
