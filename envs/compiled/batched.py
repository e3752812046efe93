"""The `System` methods of whatever has a record: each runs one of the loops over a batch."""

import types
from typing import Any

import numpy as np

from ..system import Array, System, as_rows
from . import loops
from .roles import Functions

_PYTHON_LOOPS = types.SimpleNamespace(
    **{name: loop.py_func for name, loop in vars(loops).items() if hasattr(loop, "py_func")}
)


class Batched(System):
    """A system whose methods run kernels. They check shapes, since kernels check no bounds."""

    record: Array
    """The parameters, which kernels take as `p`."""
    written_functions: Functions
    """The functions that were written for it, without the defaults."""
    world_size: int
    is_compiled = True
    """False while a user's functions run as Python, for a debugger."""

    @property
    def loops(self) -> Any:
        return loops if self.is_compiled else _PYTHON_LOOPS

    def step(self, states: Array, controls: Array) -> Array:
        states = self.checked(states)
        return self.loops.steps(self.record, states, self.paired(controls, states))

    def margin(self, states: Array) -> Array:
        return self.loops.margins(self.record, self.checked(states))

    def barrier(self, states: Array) -> Array:
        return self.loops.barriers(self.record, self.checked(states))

    def barrier_parts(self, states: Array) -> Array:
        return self.loops.barrier_parts(self.record, self.checked(states))

    def evasive(self, states: Array) -> Array:
        states = self.checked(states)
        everyone = np.ones(len(states), bool)
        return self.loops.evasives(self.record, states, everyone, len(self.control_low))

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        states = self.checked(states)
        if not self.is_compiled:
            return System.constraint(self, states, controls, barriers)
        if barriers is None:
            barriers = self.barrier(states)
        barriers = np.asarray(barriers, np.float64)
        if barriers.shape != (len(states),):
            raise ValueError(f"barriers must have shape ({len(states)},), got {barriers.shape}")
        controls = self.paired(controls, states)
        everyone = np.ones(len(states), bool)
        return loops.constraints(self.record, states, controls, barriers, everyone)

    def features(self, states: Array) -> Array:
        return self.loops.features(self.record, self.checked(states))

    def advance(self, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
        worlds = as_rows(worlds, self.world_size, "worlds")
        return self.loops.advances(self.record, worlds, self.paired(controls, worlds))

    def observe(self, worlds: Array) -> Array:
        return self.loops.observations(self.record, as_rows(worlds, self.world_size, "worlds"))

    def _limit_guarantee(self, steps: int) -> None:
        """Does nothing, since its barrier is a kernel and a rollout in NumPy is no part of that."""

    def in_domain(self, states: Array) -> Array:
        return self.loops.in_domain(self.record, self.checked(states))

    def checked(self, states: Array) -> Array:
        """Returns the states as float64 rows, and raises if their shape is wrong."""
        return as_rows(states, self.state_size, "states")

    def paired(self, controls: Array, states: Array) -> Array:
        """Does the same for controls, of which there must be one for each state."""
        return as_rows(controls, len(self.control_low), "controls", len(states))
