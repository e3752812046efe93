"""Drive at the target speed among leads that change theirs.

A world is the state, then for each lead its target speed and the time it will still cruise, then
the counter of the episode's random stream.
"""

import numpy as np

from ....compiler.kernels.arrays import Row, store
from ....compiler.kernels.draws import counter_from, draw
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ...system import TOLERANCE, Array
from ..double_integrator.dynamics import acceleration_towards
from .barrier import barrier, clearance
from .dynamics import EGO, LEAD_1, LEAD_2, SPEED, X, Y, car_at, move_ego, move_lead
from .parameters import CarParameters

LEAD_TARGETS, LEAD_CRUISE_TIMES, COUNTER, WORLD_SIZE = 12, 14, 16, 17
START_TRIES = 10_000
DISTANCE_SCALE = 500.0


@kernel
def _uniform(world: Array, low: float, high: float) -> float:
    return draw(world, COUNTER, low, high)


@kernel
def _spawn_lead(p: CarParameters, world: Array, lane: int) -> None:
    x = world[EGO + X] + _uniform(world, p.lead_min_distance, p.lead_max_distance)
    speed = _uniform(world, 0.0, p.lead_max_speed)
    store(world, (x, (lane + 0.5) * p.lane_width, speed, 0.0), 4 * lane)
    world[LEAD_TARGETS + lane] = speed
    world[LEAD_CRUISE_TIMES + lane] = _uniform(world, 0.0, p.lead_max_cruise)


@kernel
def _drive_lead(p: CarParameters, world: Array, lane: int) -> None:
    """Cruise, draw a new target speed, reach it as fast as possible, and repeat."""
    lead = car_at(world, 4 * lane)
    target = LEAD_TARGETS + lane
    cruise = LEAD_CRUISE_TIMES + lane
    if abs(lead[SPEED] - world[target]) < 1e-9:
        if world[cruise] <= 0:
            world[target] = _uniform(world, 0.0, p.lead_max_speed)
            world[cruise] = _uniform(world, 0.0, p.lead_max_cruise)
        else:
            world[cruise] -= p.dt
    acceleration = acceleration_towards(lead[SPEED], world[target], p.lead_acceleration, p.dt)
    store(world, move_lead(p, lead, acceleration), 4 * lane)


@kernel
def start(record: Array, uniform: float) -> tuple[Array, bool]:
    """A new world from one number in [0, 1), and whether a safe one was found."""
    p = record[0]
    world = np.zeros(WORLD_SIZE)
    world[COUNTER] = counter_from(uniform)
    world[EGO + Y] = _uniform(world, p.car_width, 2 * p.lane_width - p.car_width)
    world[EGO + SPEED] = p.start_speed_share * p.target_speed
    for _ in range(START_TRIES):
        for lane in range(2):
            _spawn_lead(p, world, lane)
        if barrier(p, world) >= 0:
            return world, True
    return world, False


@kernel
def advance(p: CarParameters, world: Array, control: Row) -> tuple[float, bool]:
    store(world, move_ego(p, world, control), EGO)
    for lane in range(2):
        _drive_lead(p, world, lane)
    crashed = clearance(p, world, 0.0) < -TOLERANCE
    for lane in range(2):
        # One draw is enough: h_car ≥ 0 cannot have rested on a lead that was being passed.
        if not crashed and world[4 * lane + X] < world[EGO + X]:
            _spawn_lead(p, world, lane)
    return 1 - abs(world[EGO + SPEED] - p.target_speed) / p.target_speed, crashed


@kernel
def observe(p: CarParameters, world: Array) -> Row:
    x, y, speed, heading = car_at(world, EGO)
    return (
        (world[LEAD_1 + X] - x) / DISTANCE_SCALE - 1,
        (world[LEAD_2 + X] - x) / DISTANCE_SCALE - 1,
        y / p.lane_width - 1,
        world[LEAD_1 + SPEED] / p.target_speed - 1,
        world[LEAD_2 + SPEED] / p.target_speed - 1,
        speed / p.target_speed - 1,
        *sin_cos(heading),
    )


@kernel
def features(p: CarParameters, state: Row) -> Row:
    """Gaps instead of absolute x, and every number spread over about [−1, 1]."""
    x, y, speed, heading = car_at(state, EGO)
    return (
        (state[LEAD_1 + X] - x) / 200 - 1,
        (state[LEAD_2 + X] - x) / 200 - 1,
        2 * state[LEAD_1 + SPEED] / p.target_speed - 1,
        2 * state[LEAD_2 + SPEED] / p.target_speed - 1,
        2 * speed / p.target_speed - 1,
        2 * (y / p.lane_width - 1),
        20 * heading,
    )
