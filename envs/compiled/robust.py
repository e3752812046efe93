"""A robust model that is made of kernels."""

import functools
from typing import Any

import numpy as np

from ...compiler.kernels.arrays import Array, Record, Row, store
from ...compiler.kernels.jit import kernel
from ..safe_sets.robust import RobustModel, robust_formulas
from ..uncertainty import Uncertainty
from .batched import Batched
from .dispatch import by_system, kernels_of, make_record, numbers_of
from .roles import Function


class CompiledRobustModel(Batched, RobustModel):
    """A robust model from kernels, which read `constants` beside the system's parameters.

    `backup(p, row)` and `lowest_margin(p, row, control, count)` take a row of the robust state.
    The planned controls are the first `count` of its pending ones and `control`.
    """

    def __init__(
        self, system: Any, bounds: Uncertainty, constants: dict[str, float], kernels: dict[str, Any]
    ) -> None:
        super().__init__(system, bounds)
        numbers = numbers_of(system.record) | {"pending_steps": bounds.delay}
        for name, value in constants.items():
            numbers[name] = value if isinstance(value, int) else float(value)
        exact_margin = kernels_of(system.record[0])["margin"]
        usual = {
            "margin": _of_measurement(exact_margin, system.state_size),
            "barrier": _barrier,
            "evasive": kernels["backup"],
            "constraint": _constraint,
            "tested_constraint": _constraint,
            "screened_constraint": _constraint,
            "constraint_bound": _no_bound,
        }
        self.written_functions = kernels
        self.record = make_record(numbers, usual | kernels)

    step = advance = RobustModel.step  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.system.robust_model, (self.bounds,)

    def backup(self, measured: Array, pending: Array) -> Array:
        rows = self.checked(np.hstack([measured, pending.reshape(len(measured), -1)]))
        return _backups(self.record, rows, len(self.control_low))

    def lowest_margin(self, measured: Array, planned: Array) -> Array:
        count, axes = planned.shape[1:]
        given = np.hstack([measured, planned.reshape(len(measured), count * axes)])
        # The kernel takes a whole row of the robust state and one more control.
        rows = np.zeros((len(measured), self.state_size + axes))
        rows[:, : given.shape[1]] = given
        return _lowest_margins(self.record, rows, self.state_size, count)


_backup = by_system("backup")
_lowest = by_system("lowest_margin")
_, _barrier, _constraint = robust_formulas(by_system("exact_barrier"), _backup, _lowest, kernel)


@functools.cache
def _of_measurement(function: Function, state_size: int) -> Function:
    """Lets one of the exact system's kernels take a row that ends in the pending controls."""
    return kernel(lambda p, row: function(p, row[:state_size]))


@kernel
def _no_bound(p: Record, row: Row, control: Row, barrier: float) -> float:
    return np.inf


@kernel
def _backups(record: Array, rows: Array, axes: int) -> Array:
    controls = np.empty((len(rows), axes))
    for row in range(len(rows)):
        store(controls[row], _backup(record[0], rows[row]))
    return controls


@kernel
def _lowest_margins(record: Array, rows: Array, size: int, count: int) -> Array:
    values = np.empty(len(rows))
    for row in range(len(rows)):
        values[row] = _lowest(record[0], rows[row, :size], rows[row, size:], count)
    return values


@kernel
def planned(row: Row, state_size: int, control: Row, index: int, axis: int) -> float:
    """Returns one axis of the control that acts `index` steps from now."""
    at = state_size + index * len(control) + axis
    return row[at] if at < len(row) else control[axis]
