"""c_h of a NumPy system, with the values of controls that a search is likely to ask for next."""

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System, take

MOST_ROWS = 2048
"""Beyond this the rows cost more than the calls, and checking ahead would only waste work."""


class Foresight:
    def __init__(self, system: System, states: Array, barriers: Array) -> None:
        self._system, self._states, self._barriers = system, states, barriers
        self._controls: Array = np.empty((0, len(states), len(system.control_low)))
        self._values: Array = np.empty((0, len(states)))

    def check(self, controls: Array, wanted: Array) -> Array:
        """c_h of the wanted rows of (points, N, m) controls, in one call."""
        values, controls = np.empty(controls.shape[:2]), np.ascontiguousarray(controls)
        places, *problems = _wanted_rows(self._states, self._barriers, controls, wanted)
        if len(places):
            values.reshape(-1)[places] = self._system.constraint(*problems)
        return values

    def foresee(self, controls: Array, wanted: Array) -> None:
        """Check them, and keep the values for `slack`."""
        if len(controls) * np.count_nonzero(wanted) <= MOST_ROWS:
            self._controls = np.where(wanted[:, None], controls, np.nan)
            self._values = self.check(controls, wanted)

    def knows(self, controls: Array, wanted: Array) -> bool:
        return not _look_up(self._controls, self._values, controls, wanted)[2]

    def slack(self, controls: Array, wanted: Array) -> Array:
        values, missing, any_missing = _look_up(self._controls, self._values, controls, wanted)
        if any_missing:
            np.copyto(values, self.check(controls[None], missing)[0], where=missing)
        return values


@kernel
def _wanted_rows(
    states: Array, barriers: Array, controls: Array, wanted: Array
) -> tuple[Array, Array, Array, Array]:
    """Their places among the flattened controls, and their states, controls and barriers."""
    points, count, axes = controls.shape
    places = np.array([place for place in range(points * count) if wanted[place % count]])
    rows = places % count
    return places, take(states, rows), take(controls.reshape(-1, axes), places), barriers[rows]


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
