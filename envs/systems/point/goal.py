"""Drive to one goal after another, and keep out of eight hazards.

A world is the state, then the goal, the vase, the accelerometer's readings and a random stream.
"""

import math

import numpy as np

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.draws import draw_uniform
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ...system import Array
from .barrier import keeping_out
from .dynamics import HEADING, ROBOT_SIZE, TURN_RATE, VX, VY, X, Y, in_body, move, robot_of
from .parameters import GoalParameters
from .sensors import drive, own_readings, scan
from .spinning import Cone, distance_to

HAZARDS = tuple(range(ROBOT_SIZE, ROBOT_SIZE + 16, 2))
"""Where each hazard's x is in the state. Its y follows."""
STATE_SIZE = GOAL = 22
VASE, ACCELEROMETER, WORLD_SIZE = 24, 26, 29
HALF_WIDTH = 1.5
_OBJECTS = (X, GOAL, *HAZARDS, VASE)
_THE_GOAL = _OBJECTS.index(GOAL)
_ROOM = (0.4, 0.305, *[0.18] * len(HAZARDS), 0.15)
"""The radius that each object keeps free when it is placed."""
_TRIES_IN_A_LAYOUT, _TRIES_FOR_A_GOAL = 100, 10_000
_LIDAR_REACH = 3.0


@kernel
def _two_hazards(state: Row, at: int) -> Row:
    return state[at], state[at + 1], state[at + 2], state[at + 3]


@kernel
def step(p: GoalParameters, state: Row, control: Row) -> Row:
    first = _two_hazards(state, HAZARDS[0]) + _two_hazards(state, HAZARDS[2])
    last = _two_hazards(state, HAZARDS[4]) + _two_hazards(state, HAZARDS[6])
    return move(robot_of(state), control) + first + last


@kernel
def _squared(state: Row, hazard: int, x: float, y: float) -> float:
    return (state[hazard] - x) ** 2 + (state[hazard + 1] - y) ** 2


@kernel
def _distance(p: GoalParameters, state: Row, x: float, y: float) -> float:
    least = _squared(state, HAZARDS[0], x, y)
    for hazard in HAZARDS[1:]:
        least = min(least, _squared(state, hazard, x, y))
    return math.sqrt(least) - p.hazard_radius


@kernel
def _clearance(p: GoalParameters, state: Row, cone: Cone) -> float:
    least = distance_to(cone, state[HAZARDS[0]], state[HAZARDS[0] + 1])
    for hazard in HAZARDS[1:]:
        least = min(least, distance_to(cone, state[hazard], state[hazard + 1]))
    return least - p.hazard_radius


@kernel
def _direction(p: GoalParameters, state: Row, x: float, y: float) -> Row:
    """The way from a point to the nearest hazard."""
    nearest_x = state[HAZARDS[0]] - x
    nearest_y = state[HAZARDS[0] + 1] - y
    for hazard in HAZARDS[1:]:
        if _squared(state, hazard, x, y) < nearest_x**2 + nearest_y**2:
            nearest_x = state[hazard] - x
            nearest_y = state[hazard + 1] - y
    return nearest_x, nearest_y


safety = keeping_out(_distance, _clearance, _direction)


@kernel
def features(p: GoalParameters, state: Row) -> Row:
    """The robot's motion and the nearest hazard, as the robot sees them."""
    sine, cosine = sin_cos(state[HEADING])
    along, across = in_body(sine, cosine, state[VX], state[VY])
    towards_x, towards_y = _direction(p, state, state[X], state[Y])
    ahead, aside = in_body(sine, cosine, towards_x, towards_y)
    return along, across, state[TURN_RATE] / 3, 2 * ahead, 2 * aside


@kernel
def _place(world: Array, index: int, others: int, tries: int) -> bool:
    """Draws an object's place until it is clear of the first `others` objects."""
    extent = HALF_WIDTH - _ROOM[index]
    for _ in range(tries):
        x = draw_uniform(world, -extent, extent)
        y = draw_uniform(world, -extent, extent)
        is_clear = True
        for other in range(others):
            if other != index:
                is_clear &= (
                    _squared(world, _OBJECTS[other], x, y) >= (_ROOM[index] + _ROOM[other]) ** 2
                )
        if is_clear:
            world[_OBJECTS[index]] = x
            world[_OBJECTS[index] + 1] = y
            return True
    return False


@kernel
def start(stream: float) -> Array:
    world = np.zeros(WORLD_SIZE)
    world[-1] = stream
    placed = 0
    while placed < len(_OBJECTS):
        placed = placed + 1 if _place(world, placed, placed, _TRIES_IN_A_LAYOUT) else 0
    world[HEADING] = draw_uniform(world, 0.0, 2 * math.pi)
    return world


@kernel
def advance(p: GoalParameters, world: Array, control: Row) -> tuple[float, bool]:
    before = math.sqrt(_squared(world, GOAL, world[X], world[Y]))
    drive(world, control, ACCELEROMETER)
    after = math.sqrt(_squared(world, GOAL, world[X], world[Y]))
    is_reached = after <= p.goal_radius
    if is_reached and not _place(world, _THE_GOAL, len(_OBJECTS), _TRIES_FOR_A_GOAL):
        # The real task ends the episode too, if it finds no room for a new goal.
        return before - after + 1, True
    return before - after + is_reached, False


@kernel
def observe(p: GoalParameters, world: Array) -> Array:
    readings = own_readings(world, ACCELEROMETER, 3)
    scan(readings, 0, world, world[GOAL], world[GOAL + 1], _LIDAR_REACH)
    for hazard in HAZARDS:
        scan(readings, 1, world, world[hazard], world[hazard + 1], _LIDAR_REACH)
    scan(readings, 2, world, world[VASE], world[VASE + 1], _LIDAR_REACH)
    return readings
