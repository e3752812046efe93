"""Where the robot can still get to while it spins at full rate, without thrust, for ever.

Spinning is the one way to rest in which the turning servo does not chatter. Write points of the
plane as complex numbers, with e = exp(iθ) for the heading. Without thrust, the equations of motion
give these two exact relations for each part of a step, where q = x + (M / d) ẋ:

    x' = (M x + h d q') / (M + h d)
    q' = q + (S / d) (h ω² − i (ω' − ω)) e

By the first, x stays in the convex hull of its start and all later q. By the second, the *centre*
z = q + (S / d) G(ω) e, with G(ω) = h ω² / (1 − exp(i h ω)), does not move while ω is constant. So q
stays in a disc around z. The hull of x and that disc is the *cone*.

Until the spin is steady, z moves by less than 7e-5 |ω' − ω|. The disc is larger by an allowance,
which shrinks by more than that. So each cone lies within the one before it.
"""

import cmath
import math

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from .dynamics import (
    DAMPING,
    GEAR,
    MASS,
    MOMENT,
    PART,
    SATURATION,
    TURN_DAMPING,
    TURN_RATE,
    in_body,
)

FASTEST_TURN, LONGEST_CONE = 3.15, 1.0
"""Within these the servo stays saturated, as the cone assumes. No episode exceeds them."""
_ORBIT = 1.001 * MOMENT / DAMPING * FASTEST_TURN
"""The farthest that q is from the centre."""
_PER_TURN_RATE, _PER_SPEED = 5e-4, 2e-3
"""The allowance for each unit by which ω and the velocity differ from those of a steady spin."""


def _steady_spin() -> tuple[float, float, float]:
    """(u, v, ω) of the spin to the left that the equations of motion leave unchanged."""
    turn_rate = GEAR * SATURATION / TURN_DAMPING
    for _ in range(20):
        rotation = (cmath.exp(1j * PART * turn_rate) - 1) / PART
        velocity = MOMENT * turn_rate**2 / ((MASS + PART * DAMPING) * rotation + DAMPING)
        turn_rate = (GEAR * SATURATION - MOMENT * (velocity * rotation).imag) / TURN_DAMPING
    return velocity.real, velocity.imag, turn_rate


_STEADY_ALONG, _STEADY_ACROSS, _STEADY_TURN_RATE = _steady_spin()


Cone = tuple[float, float, float, float, float]
"""The robot's x and y, the two parts of the way from there to the centre, and the disc's radius."""


@kernel
def spin_direction(robot: Row) -> float:
    """1 for the left and −1 for the right: the way that the robot is turning already."""
    return 1.0 if robot[TURN_RATE] >= 0 else -1.0


@kernel
def cone_of(robot: Row) -> Cone:
    x, y, heading, vx, vy, turn_rate = robot
    sine, cosine = sin_cos(heading)
    along, across = in_body(sine, cosine, vx, vy)
    # The series of (S / d) G(ω). Its next term is below 1e-13 m, and turns with the robot.
    angle = PART * turn_rate
    ahead = MOMENT / DAMPING * turn_rate * angle / 2
    aside = MOMENT / DAMPING * turn_rate * (1 - angle * angle / 12)
    reach_x = MASS / DAMPING * vx + cosine * ahead - sine * aside
    reach_y = MASS / DAMPING * vy + sine * ahead + cosine * aside

    off_along = along - _STEADY_ALONG
    off_across = spin_direction(robot) * across - _STEADY_ACROSS
    allowance = _PER_SPEED * math.sqrt(off_along * off_along + off_across * off_across)
    allowance += _PER_TURN_RATE * abs(abs(turn_rate) - _STEADY_TURN_RATE)
    return x, y, reach_x, reach_y, _ORBIT + allowance


@kernel
def is_within_assumptions(robot: Row, cone: Cone) -> bool:
    _, _, reach_x, reach_y, _ = cone
    length_squared = reach_x * reach_x + reach_y * reach_y
    return abs(robot[TURN_RATE]) <= FASTEST_TURN and length_squared <= LONGEST_CONE**2


@kernel
def distance_to(cone: Cone, x: float, y: float) -> float:
    """From a point to the cone, which is the union of a disc for each share t of the way."""
    tip_x, tip_y, reach_x, reach_y, radius = cone
    offset_x = x - tip_x
    offset_y = y - tip_y
    length_squared = reach_x * reach_x + reach_y * reach_y
    share = 1.0
    if length_squared > radius * radius:
        along = offset_x * reach_x + offset_y * reach_y
        across = abs(offset_x * reach_y - offset_y * reach_x)
        widening = radius / math.sqrt(length_squared - radius * radius)
        share = min(max((along + across * widening) * (1 / length_squared), 0.0), 1.0)
    rest_x = offset_x - share * reach_x
    rest_y = offset_y - share * reach_y
    return math.sqrt(rest_x * rest_x + rest_y * rest_y) - share * radius
