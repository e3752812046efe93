"""Fly through waypoints.

A world is the state, the index of the next waypoint, the steps since the previous one, and then
each waypoint's (x, y, z).
"""

from math import exp, radians, sqrt

import numpy as np

from ....compiler.kernels.arrays import Row, store
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ...system import Array
from .dynamics import HEADING, PITCH, SPEED, X, Z, step
from .parameters import FixedWingParameters

NEXT_WAYPOINT, LEG_STEPS, WAYPOINTS = 6, 7, 8


@kernel
def start(record: Array, uniforms: Array) -> Array:
    """A new world, from two numbers in [0, 1) for each waypoint."""
    p = record[0]
    world = np.zeros(WAYPOINTS + 3 * len(uniforms))
    world[SPEED], world[Z] = p.start_speed, p.start_altitude
    x, y, z = 0.0, 0.0, p.start_altitude
    for index in range(len(uniforms)):
        x += p.waypoint_spacing
        y += p.waypoint_scatter * (2 * uniforms[index, 0] - 1)
        z += p.waypoint_scatter * (2 * uniforms[index, 1] - 1)
        store(world, (x, y, z), WAYPOINTS + 3 * index)
    return world


@kernel
def _offset(world: Array, origin: int, waypoint: int) -> Row:
    """The vector to a waypoint from the position stored at `origin`."""
    at = WAYPOINTS + 3 * waypoint
    return (
        world[at] - world[origin],
        world[at + 1] - world[origin + 1],
        world[at + 2] - world[origin + 2],
    )


@kernel
def _distance(world: Array, waypoint: int) -> float:
    x, y, z = _offset(world, X, waypoint)
    return sqrt(x * x + y * y + z * z)


@kernel
def advance(p: FixedWingParameters, world: Array, control: Row) -> tuple[float, bool]:
    is_over = world[NEXT_WAYPOINT] == p.waypoints
    return (0.0, True) if is_over else _fly(p, world, control)


@kernel
def _fly(p: FixedWingParameters, world: Array, control: Row) -> tuple[float, bool]:
    waypoint = int(world[NEXT_WAYPOINT])
    before = _distance(world, waypoint)
    store(world, step(p, world, control))
    after = _distance(world, waypoint)
    reward = p.progress_reward * (before - after)
    world[LEG_STEPS] += 1
    if world[X] > world[WAYPOINTS + 3 * waypoint]:
        reward += exp(-after / p.waypoint_radius)
        world[NEXT_WAYPOINT], world[LEG_STEPS] = waypoint + 1, 0
    # Not `or`, whose branches make Numba count references to `world` at every step.
    terminated = (
        (world[NEXT_WAYPOINT] == p.waypoints)
        | (world[LEG_STEPS] > p.waypoint_timeout / p.dt + 1e-9)
        | (world[Z] <= 0)
        | (world[SPEED] < p.domain_speed)
        | (abs(world[PITCH]) > radians(p.domain_pitch_deg))
    )
    return reward, terminated


@kernel
def features(p: FixedWingParameters, state: Row) -> Row:
    """Speed, pitch and nearness to the floor. Nothing else enters the constraint."""
    speed = (state[SPEED] - p.min_speed) / (p.max_speed - p.min_speed)
    return speed, state[PITCH] / p.max_pitch, min((state[Z] - p.min_altitude) / 10, 1.0)


@kernel
def observe(p: FixedWingParameters, world: Array) -> Array:
    observation = np.zeros(3 + 4 * p.waypoints)
    speed, pitch, _ = features(p, world)
    store(observation, (speed, pitch, *sin_cos(world[HEADING])))
    first = int(world[NEXT_WAYPOINT])
    per_metre = 1 / p.distance_scale
    for slot in range(p.waypoints - first):
        if slot == 0:
            x, y, z = _offset(world, X, first)
            store(observation, (x * per_metre, y * per_metre, z * per_metre), 4)
        else:
            x, y, z = _offset(world, WAYPOINTS + 3 * (first + slot - 1), first + slot)
            store(observation, (x * per_metre, y * per_metre, z * per_metre, 1.0), 3 + 4 * slot)
    return observation
