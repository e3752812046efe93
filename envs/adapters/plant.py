"""The true dynamics of a batch of episodes, each with its own parameter errors."""

from typing import Any

import numpy as np

from ..compiled_system import CompiledSystem
from ..system import Array, System


class Plant:
    """Steps each row of a batch with parameters of its own.

    A compiled system gets a record of parameters for each row. Any other is rebuilt for each row.

    Args:
        system: The system, with its nominal parameters.
        names: The parameters that may be wrong.
        count: The number of rows.
    """

    def __init__(self, system: System, names: list[str], count: int) -> None:
        self._system = system
        self._names = names
        self._compiled = system if isinstance(system, CompiledSystem) else None
        self._records = np.repeat(self._compiled.record, count) if self._compiled else None
        self._members = [system] * count
        self.errors = np.zeros((count, len(names)))
        """The relative error of each named parameter, in each row."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A record's type stands for the kernels' code, which may have changed since it was saved.
        Plant.__init__(self, state["_system"], state["_names"], len(state["errors"]))
        for row, errors in enumerate(state["errors"]):
            self.set_errors(row, errors)

    def set_errors(self, row: int, errors: Array) -> None:
        """Gives one row these relative errors, in the order of the names."""
        self.errors[row] = errors
        factors = dict(zip(self._names, (1 + errors).tolist()))
        if self._compiled and self._records is not None:
            for name, factor in factors.items():
                self._records[name][row] = factor * self._compiled.record[name][0]
        elif factors:
            self._members[row] = self._system.rebuild(**factors)

    def advance(self, worlds: Array, controls: Array) -> tuple[Array, ...]:
        """Returns the next worlds, the rewards and the terminations, as `System.advance` does."""
        if self._compiled:
            return self._compiled.loops.advances(self._records, worlds, controls)
        if not self._names:
            return self._system.advance(worlds, controls)
        rows = zip(self._members, worlds[:, None], controls[:, None])
        outcomes = [member.advance(world, control) for member, world, control in rows]
        return tuple(np.concatenate(column) for column in zip(*outcomes))

    def step(self, states: Array, controls: Array) -> Array:
        """Returns the next states as `System.step` does: all else that moves does its worst."""
        if self._compiled:
            return self._compiled.loops.steps(self._records, states, controls)
        if not self._names:
            return self._system.step(states, controls)
        rows = zip(self._members, states[:, None], controls[:, None])
        return np.concatenate([member.step(state, control) for member, state, control in rows])
