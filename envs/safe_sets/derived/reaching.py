"""Rollouts of a candidate backup controller, whose numbers change without compiling again."""

from typing import Any, NamedTuple

import numpy as np

from ....compiler.kernels.arrays import store
from ....compiler.kernels.jit import subroutine
from ...compiled.dispatch import by_system
from ...system import Array
from .plant import Plant
from .rest import Rest

_step, _margin = map(by_system, ("step", "margin"))


class Controller(NamedTuple):
    """The numbers of a derived backup controller, as `Backup` describes them."""

    rest: Rest
    gain: Array
    caps: Array


def roll_out(
    plant: Plant, states: Array, controller: Controller, shape: Array
) -> tuple[Array, Array]:
    """For each state, whether it gets into the ellipsoid safely, and the steps that were taken."""
    return _roll_out(
        plant.record,
        np.ascontiguousarray(states),
        np.array(plant.coordinates),
        np.ascontiguousarray(controller.rest.point),
        np.ascontiguousarray(controller.rest.control),
        np.ascontiguousarray(controller.gain),
        controller.caps,
        np.ascontiguousarray(shape),
        plant.low,
        plant.high,
        plant.system.rollout_steps,
    )


@subroutine
def _roll_out(
    record: Array,
    states: Array,
    coordinates: Array,
    rest: Array,
    hold: Array,
    gain: Array,
    caps: Array,
    shape: Array,
    low: Array,
    high: Array,
    most_steps: int,
) -> tuple[Array, Array]:
    p: Any = record[0]
    arrives = np.zeros(len(states), np.bool_)
    steps = np.zeros(len(states))
    state = np.empty(states.shape[1])
    control = np.empty(len(hold))
    offset = np.empty(len(rest))
    for row in range(len(states)):
        store(state, states[row])
        for taken in range(most_steps + 1):
            squares = 0.0
            for at in range(len(rest)):
                offset[at] = state[coordinates[at]] - rest[at]
            for line in range(len(rest)):
                part = 0.0
                for at in range(len(rest)):
                    part += shape[line, at] * offset[at]
                squares += part * part
            arrives[row] = squares <= 1
            steps[row] = taken
            if arrives[row] or not _margin(p, state) >= 0:
                break
            for axis in range(len(hold)):
                wanted = hold[axis]
                for at in range(len(rest)):
                    wanted -= gain[axis, at] * min(max(offset[at], -caps[0, at]), caps[1, at])
                control[axis] = min(max(wanted, low[axis]), high[axis])
            store(state, _step(p, state, control))
    return arrives, steps
