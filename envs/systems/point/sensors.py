"""What the real tasks observe: the robot's own sensors, and a lidar for each kind of object."""

import math

import numpy as np

from ....compiler.kernels.arrays import Row, store
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ...system import Array
from .dynamics import HEADING, TURN_RATE, VX, VY, X, Y, accelerations, in_body, move, robot_of

OWN_SENSORS, BINS = 12, 16
_GRAVITY = 9.81


@kernel
def drive(world: Array, control: Row, accelerometer: int) -> None:
    """Moves the robot. The accelerometer feels the control, so the world keeps its two readings."""
    store(world, move(robot_of(world), control))
    sine, cosine = sin_cos(world[HEADING])
    along, across = in_body(sine, cosine, world[VX], world[VY])
    store(world, accelerations(along, across, world[TURN_RATE], control, 0.0)[:2], accelerometer)


@kernel
def own_readings(world: Array, accelerometer: int, lidars: int) -> Array:
    """An observation with the accelerometer, velocimeter, gyro and compass, and empty lidars."""
    sine, cosine = sin_cos(world[HEADING])
    along, across = in_body(sine, cosine, world[VX], world[VY])
    readings = np.zeros(OWN_SENSORS + BINS * lidars)
    store(readings, (world[accelerometer], world[accelerometer + 1], _GRAVITY, along, across))
    store(readings, (world[TURN_RATE], -sine / 2, -cosine / 2), 8)
    return readings


@kernel
def scan(readings: Array, lidar: int, world: Array, x: float, y: float, reach: float) -> None:
    """Adds an object at (x, y) to a lidar. It shows in its own bin, and less in both neighbours."""
    # The compass has the heading's sine and cosine already.
    ahead, aside = in_body(-2 * readings[9], -2 * readings[10], x - world[X], y - world[Y])
    strength = max(0.0, 1 - math.sqrt(ahead * ahead + aside * aside) / reach)
    bearing = math.atan2(aside, ahead) * (BINS / (2 * math.pi))
    # An object's bearing is NaN only with the robot's own readings, which then show the fault.
    whole = math.floor(bearing) if math.isfinite(bearing) else 0
    fraction = bearing - whole
    for offset, share in ((0, 1.0), (1, fraction), (-1, 1 - fraction)):
        at = OWN_SENSORS + BINS * lidar + (whole + offset) % BINS
        readings[at] = max(readings[at], share * strength)
