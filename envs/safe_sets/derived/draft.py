"""A system's equations, compiled as they were written, before anything is derived from them."""

from typing import Any, NamedTuple

import numpy as np

from ....compiler.kernels.arrays import Record, Row
from ....compiler.kernels.jit import kernel
from ....compiler.symbolic.graph import constant
from ....compiler.symbolic.python import to_kernel
from ...compiled.assembly import Equations, compiled_record
from ...compiled.backup import Backup
from ...compiled.batched import Batched
from ...compiled.dispatch import by_system
from ...compiled.roles import Functions
from ...system import Array

_margin = by_system("margin")


class Hints(NamedTuple):
    """What guides the search for a backup controller. The certificate rests on none of it."""

    starts: Array
    """The first states of some episodes."""
    equilibrium: tuple[Any, Any] | None
    """The user's guess at a state of rest and its control."""
    stored: Backup | None
    """The result of an earlier search, which makes a new one needless."""


def stand_ins(equations: Equations) -> Functions:
    """Returns kernels that let a system without `evasive` compile. No filter runs on them."""
    if "evasive" in equations.functions:
        return {}
    middle = [constant(value) for value in np.mean(equations.limits, axis=0)]
    return {"evasive": to_kernel("middle", {"state": []}, middle), "barrier": _margin_for_barrier}


@kernel
def _margin_for_barrier(p: Record, state: Row) -> float:
    return 1.0 * _margin(p, state)


class Draft(Batched):
    """A system with no task: an episode starts at a given state, and moves as `step` says."""

    def __init__(self, equations: Equations, starts: Array) -> None:
        self.written_functions = equations.functions
        self.state_names = equations.state_names
        self.state_size = equations.state_size
        self.control_low, self.control_high = equations.limits
        self.horizon = equations.parameters["horizon"]
        self.record = compiled_record(equations, stand_ins(equations))
        self._starts = starts

    def start(self, rng: np.random.Generator) -> Array:
        return rng.choice(self._starts)

    def advance(self, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
        count = len(worlds)
        return self.step(worlds, controls), np.zeros(count), np.zeros(count, bool)
