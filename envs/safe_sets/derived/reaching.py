"""Rollouts of a candidate backup controller, whose numbers change without compiling again."""

from typing import NamedTuple

import numpy as np

from ....compiler.kernels.arrays import Record, borrowed, store
from ....compiler.kernels.jit import kernel, subroutine
from ...compiled.dispatch import by_system
from ...compiled.rollouts import rollout_of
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
    """Returns each state's lowest margin on its way into the ellipsoid, and the steps taken.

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
        plant.rollout_steps,
        least,
        np.empty(states.shape[1]),
        np.empty(len(plant.coordinates)),
        np.empty(len(controller.pairs)),
        np.empty(len(plant.low)),
    )


class _Candidate(NamedTuple):
    """All that a rollout reads, in the place of a system's parameters."""

    p: Record
    coordinates: Array
    rest: Array
    hold: Array
    gain: Array
    caps: Array
    pairs: Array
    pair_gain: Array
    dead_zones: Array
    shape: Array
    low: Array
    high: Array
    least: float
    offset: Array
    products: Array
    control: Array


@kernel
def _move(candidate: _Candidate, state: Array) -> Array:
    """Takes one step in place, under the controller that `Backup` describes."""
    for at in range(len(candidate.rest)):
        error = state[candidate.coordinates[at]] - candidate.rest[at]
        candidate.offset[at] = min(max(error, -candidate.caps[0, at]), candidate.caps[1, at])
    for at in range(len(candidate.pairs)):
        error = candidate.offset[candidate.pairs[at, 0]]
        width = candidate.dead_zones[candidate.pairs[at, 0]]
        candidate.products[at] = (error - min(max(error, -width), width)) * candidate.offset[
            candidate.pairs[at, 1]
        ]
    for axis in range(len(candidate.hold)):
        wanted = candidate.hold[axis]
        for at in range(len(candidate.rest)):
            wanted -= candidate.gain[axis, at] * candidate.offset[at]
        for at in range(len(candidate.pairs)):
            wanted -= candidate.pair_gain[axis, at] * candidate.products[at]
        candidate.control[axis] = min(max(wanted, candidate.low[axis]), candidate.high[axis])
    store(state, _step(candidate.p, state, candidate.control))
    return state


@kernel
def _margin_of(candidate: _Candidate, state: Array) -> float:
    return _margin(candidate.p, state)


@kernel
def _until_ellipsoid(
    candidate: _Candidate, state: Array, taken: int, lowest: float, before: float, now: float
) -> tuple[bool, tuple[float, int]]:
    """The stopping rule. Its result is the lowest margin or −∞, and the steps taken."""
    if not now >= candidate.least:
        return True, (-np.inf, taken)
    for at in range(len(candidate.rest)):
        candidate.offset[at] = state[candidate.coordinates[at]] - candidate.rest[at]
    squares = 0.0
    for line in range(len(candidate.rest)):
        part = 0.0
        for at in range(len(candidate.rest)):
            part += candidate.shape[line, at] * candidate.offset[at]
        squares += part * part
    if squares <= 1:
        return True, (lowest, taken)
    return False, (-np.inf, taken)


_rollout = rollout_of(_move, _margin_of, _until_ellipsoid, kernel)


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
    state: Array,
    offset: Array,
    products: Array,
    control: Array,
) -> tuple[Array, Array]:
    """Runs the rollout from each state. The last four arrays are room to work in."""
    # Counting a reference to each of these arrays at every step would take most of the time.
    candidate = _Candidate(
        p=record[0],
        coordinates=borrowed(coordinates),
        rest=borrowed(rest),
        hold=borrowed(hold),
        gain=borrowed(gain),
        caps=borrowed(caps),
        pairs=borrowed(pairs),
        pair_gain=borrowed(pair_gain),
        dead_zones=borrowed(dead_zones),
        shape=borrowed(shape),
        low=borrowed(low),
        high=borrowed(high),
        least=least,
        offset=borrowed(offset),
        products=borrowed(products),
        control=borrowed(control),
    )
    margins = np.empty(len(states))
    steps = np.empty(len(states))
    for row in range(len(states)):
        store(state, states[row])
        margins[row], steps[row] = _rollout(candidate, borrowed(state), most_steps)
    return margins, steps
