"""The Point robot's motion, as MuJoCo integrates it.

With (u, v) for the velocity along and across the heading, each tenth h of a step solves

    (M + h d) u̇               = thrust + S ω² − d u
    (M + h d) v̇ + S ω̇         = −d v
    S v̇ + (J + h d_ω) ω̇       = torque − d_ω ω

It then adds h times the accelerations to the velocities, and h times those to x, y and θ.
"""

import math

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos

X, Y, HEADING, VX, VY, TURN_RATE = range(6)
ROBOT_SIZE = 6
STEP, PARTS = 0.02, 10
PART = STEP / PARTS

_BALL = 4 * math.pi / 3 * 1e-3
MASS = _BALL + 1e-3
MOMENT = 1e-4
"""S, the first moment of the mass along the heading."""
INERTIA = 0.004 * _BALL + 0.02 / 12 * 1e-3 + 1e-5
DAMPING, TURN_DAMPING = 0.01, 0.005
GEAR, SATURATION = 0.3, 0.05
"""Both motors give GEAR times their input, which saturates long before the action's limits."""


@kernel
def robot_of(state: Row) -> Row:
    return state[X], state[Y], state[HEADING], state[VX], state[VY], state[TURN_RATE]


@kernel
def in_body(sine: float, cosine: float, x: float, y: float) -> tuple[float, float]:
    """A vector's parts along and across the heading whose sine and cosine these are."""
    return cosine * x + sine * y, cosine * y - sine * x


@kernel
def saturated(signal: float) -> float:
    return min(max(signal, -SATURATION), SATURATION)


@kernel
def accelerations(along: float, across: float, turn_rate: float, control: Row, h: float) -> Row:
    """(u̇, v̇, ω̇) from the equations above."""
    per_mass = 1 / (MASS + h * DAMPING)
    per_inertia = 1 / (INERTIA + h * TURN_DAMPING - MOMENT * MOMENT * per_mass)
    forwards = GEAR * saturated(control[0]) + MOMENT * turn_rate * turn_rate - DAMPING * along
    sideways = -DAMPING * across
    # The second motor is a servo of the turn rate. Its gain is so high that it chatters.
    torque = GEAR * saturated(control[1] - GEAR * turn_rate) - TURN_DAMPING * turn_rate
    turning = (torque - MOMENT * per_mass * sideways) * per_inertia
    return forwards * per_mass, (sideways - MOMENT * turning) * per_mass, turning


@kernel
def _small_sin_cos(angle: float) -> tuple[float, float]:
    """For the turn in one part of a step. Up to 3.2 rad/s, the series are exact to rounding."""
    square = angle * angle
    sine = angle + angle * square * (square * (1 / 120) - 1 / 6)
    return sine, 1 + square * (square * (1 / 24) - 0.5)


@kernel
def move(robot: Row, control: Row) -> Row:
    """The robot's six numbers after one step.

    The velocity stays in the robot's own axes, and these are turned a little in each part. That
    halves the time, which the barrier's rollout pays up to 30 times over.
    """
    x, y, heading, vx, vy, turn_rate = robot
    sine, cosine = sin_cos(heading)
    along, across = in_body(sine, cosine, vx, vy)
    for _ in range(PARTS):
        forwards, sideways, turning = accelerations(along, across, turn_rate, control, PART)
        along += PART * forwards
        across += PART * sideways
        turn_rate += PART * turning
        vx, vy = in_body(-sine, cosine, along, across)
        x += PART * vx
        y += PART * vy
        heading += PART * turn_rate
        turn_sine, turn_cosine = _small_sin_cos(PART * turn_rate)
        along, across = in_body(turn_sine, turn_cosine, along, across)
        cosine, sine = in_body(-turn_sine, turn_cosine, cosine, sine)
    return x, y, heading, vx, vy, turn_rate
