"""Rollouts of a candidate backup controller, whose numbers change without compiling again."""

from typing import NamedTuple

import numpy as np

from ....compiler.kernels.arrays import Record, store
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
    pairs: Array
    pair_gain: Array
    dead_zones: Array


def roll_out(
    plant: Plant, states: Array, controller: Controller, shape: Array, least: float = 0.0
) -> tuple[Array, Array]:
    """For each state, the lowest margin on its way into the ellipsoid, and the steps taken.

    That margin is −∞ if the state does not get there, or has one below `least` on the way.
    """
    return _roll_out(
        plant.record,
        np.ascontiguousarray(states),
        np.array(plant.coordinates),
        np.ascontiguousarray(controller.rest.point),
        np.ascontiguousarray(controller.rest.control),
        np.ascontiguousarray(controller.gain),
        controller.caps,
        controller.pairs,
        np.ascontiguousarray(controller.pair_gain),
        controller.dead_zones,
        np.ascontiguousarray(shape),
        plant.low,
        plant.high,
        plant.system.rollout_steps,
        least,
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
    pairs: Array,
    pair_gain: Array,
    dead_zones: Array,
    shape: Array,
    low: Array,
    high: Array,
    most_steps: int,
    least: float,
) -> tuple[Array, Array]:
    p: Record = record[0]
    margins = np.full(len(states), -np.inf)
    steps = np.zeros(len(states))
    state = np.empty(states.shape[1])
    control = np.empty(len(hold))
    offset = np.empty(len(rest))
    products = np.empty(len(pairs))
    for row in range(len(states)):
        store(state, states[row])
        lowest = np.inf
        for taken in range(most_steps + 1):
            squares = 0.0
            for at in range(len(rest)):
                offset[at] = state[coordinates[at]] - rest[at]
            for line in range(len(rest)):
                part = 0.0
                for at in range(len(rest)):
                    part += shape[line, at] * offset[at]
                squares += part * part
            steps[row] = taken
            margin = 1.0 * _margin(p, state)
            if not margin >= least:
                break
            lowest = min(lowest, margin)
            if squares <= 1:
                margins[row] = lowest
                break
            for at in range(len(rest)):
                offset[at] = min(max(offset[at], -caps[0, at]), caps[1, at])
            for at in range(len(pairs)):
                error, width = offset[pairs[at, 0]], dead_zones[pairs[at, 0]]
                products[at] = (error - min(max(error, -width), width)) * offset[pairs[at, 1]]
            for axis in range(len(hold)):
                wanted = hold[axis]
                for at in range(len(rest)):
                    wanted -= gain[axis, at] * offset[at]
                for at in range(len(pairs)):
                    wanted -= pair_gain[axis, at] * products[at]
                control[axis] = min(max(wanted, low[axis]), high[axis])
            store(state, _step(p, state, control))
    return margins, steps
