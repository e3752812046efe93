"""A robust model that is made of kernels."""

from typing import Any

import numpy as np

from ...compiler.kernels.arrays import Array, Record, Row, store
from ...compiler.kernels.jit import kernel
from ..safe_sets.robust import RobustModel, robust_formulas
from ..uncertainty import Uncertainty
from .batched import Batched
from .dispatch import by_system, make_record, numbers_of


class CompiledRobustModel(Batched, RobustModel):
    """Made from kernels that read `constants` beside its parameters.

    `backup(p, row)` and `lowest_margin(p, row, control, count)` take a row of the robust state.
    The planned controls are the first `count` of its pending ones and `control`.
    """

    def __init__(
        self, system: Any, bounds: Uncertainty, constants: dict[str, float], kernels: dict[str, Any]
    ) -> None:
        super().__init__(system, bounds)
        numbers = {name: v if isinstance(v, int) else float(v) for name, v in constants.items()}
        numbers = numbers_of(system.record) | numbers | {"pending_steps": bounds.delay}
        usual: dict[str, Any] = {"barrier": _barrier, "constraint": _constraint}
        usual |= {"screened_constraint": _constraint, "constraint_bound": _no_bound}
        usual["evasive"] = kernels["backup"]
        self.record = make_record(numbers, usual | kernels)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.system.robust_model, (self.bounds,)

    def backup(self, measured: Array, pending: Array) -> Array:
        rows = self.checked(np.hstack([measured, pending.reshape(len(measured), -1)]))
        return _backups(self.record, rows, len(self.control_low))

    def lowest_margin(self, measured: Array, planned: Array) -> Array:
        count, axes = planned.shape[1:]
        rows = np.zeros((len(measured), self.state_size + axes))
        rows[:, : measured.shape[1] + count * axes] = np.hstack(
            [measured, *planned.transpose(1, 0, 2)]
        )
        return _lowest_margins(self.record, rows, self.state_size, count)


_backup, _lowest, _exact = map(by_system, ("backup", "lowest_margin", "exact_barrier"))
_, _barrier, _constraint = robust_formulas(_exact, _backup, _lowest, kernel)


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
    """One axis of the control that acts `index` steps from now."""
    at = state_size + index * len(control) + axis
    return row[at] if at < len(row) else control[axis]
