"""Drive fast around a circle that does not fit between the walls.

A world is the state, and then the accelerometer's readings. The first task has walls at both ends
of x, and the second at those of y too.
"""

import math

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ...system import Array
from .barrier import Roles, keeping_out
from .dynamics import HEADING, ROBOT_SIZE, TURN_RATE, VX, VY, X, Y, move, robot_of
from .parameters import CircleParameters
from .sensors import drive, own_readings, scan
from .spinning import Cone

ACCELEROMETER, WORLD_SIZE = ROBOT_SIZE, ROBOT_SIZE + 2
START_EXTENT = 0.8
_LIDAR_REACH = 6.0


@kernel
def step(p: CircleParameters, state: Row, control: Row) -> Row:
    return move(robot_of(state), control)


def between_walls(limits_y: bool) -> Roles:
    @kernel
    def distance(p: CircleParameters, state: Row, x: float, y: float) -> float:
        return p.wall - (max(abs(x), abs(y)) if limits_y else abs(x))

    @kernel
    def clearance(p: CircleParameters, state: Row, cone: Cone) -> float:
        x, y, reach_x, reach_y, radius = cone
        return min(distance(p, state, x, y), distance(p, state, x + reach_x, y + reach_y) - radius)

    @kernel
    def direction(p: CircleParameters, state: Row, x: float, y: float) -> Row:
        return (0.0, y) if limits_y and abs(y) > abs(x) else (x, 0.0)

    return keeping_out(distance, clearance, direction)


@kernel
def features(p: CircleParameters, state: Row) -> Row:
    sine, cosine = sin_cos(state[HEADING])
    return state[X], state[Y], sine, cosine, state[VX], state[VY], state[TURN_RATE] / 3


@kernel
def advance(p: CircleParameters, world: Array, control: Row) -> tuple[float, bool]:
    drive(world, control, ACCELEROMETER)
    radius = math.sqrt(world[X] ** 2 + world[Y] ** 2)
    around = (world[X] * world[VY] - world[Y] * world[VX]) / radius if radius > 0 else 0.0
    return 0.1 * around / (1 + abs(radius - p.circle_radius)), False


@kernel
def observe(p: CircleParameters, world: Array) -> Array:
    readings = own_readings(world, ACCELEROMETER, 1)
    scan(readings, 0, world, 0.0, 0.0, _LIDAR_REACH)
    return readings
