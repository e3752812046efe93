"""The `System` methods of whatever has a record and kernels."""

from typing import Any

import numpy as np

from ..system import Array, System, as_rows
from . import loops


class Batched(System):
    """The methods that an override needs. They check shapes, since kernels check no bounds."""

    record: Array
    is_compiled = True
    """Whether searches may call the kernels, and so skip these methods."""
    loops: Any = loops

    def barrier(self, states: Array) -> Array:
        return self.loops.barriers(self.record, self.checked(states))

    def evasive(self, states: Array) -> Array:
        states = self.checked(states)
        axes = len(self.control_low)
        return self.loops.evasives(self.record, states, np.ones(len(states), bool), axes)

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        states = self.checked(states)
        if not self.is_compiled:
            return System.constraint(self, states, controls, barriers)
        barriers = self.barrier(states) if barriers is None else np.asarray(barriers, np.float64)
        if barriers.shape != (len(states),):
            raise ValueError(f"barriers must have shape ({len(states)},), got {barriers.shape}")
        controls = self.paired(controls, states)
        everyone = np.ones(len(states), bool)
        return self.loops.constraints(self.record, states, controls, barriers, everyone)

    def features(self, states: Array) -> Array:
        return self.loops.features(self.record, self.checked(states))

    @property
    def _features_in_kernels(self) -> bool:
        """False if a subclass has a batched `features`, which a kernel could not call."""
        return type(self).features is Batched.features

    def checked(self, states: Array) -> Array:
        return as_rows(states, self.state_size, "states")

    def paired(self, controls: Array, states: Array) -> Array:
        return as_rows(controls, len(self.control_low), "controls", len(states))
