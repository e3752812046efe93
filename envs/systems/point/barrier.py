"""The barrier and the backup controller, for any region that the robot must keep out of.

The backup controller swerves for some steps, and then spins for ever. To *swerve* is to keep full
thrust and turn away. h is the clearance of that whole path, for the best number of steps:

    h(s) = max over k of min(margin(s₀), …, margin(s_k), clearance of the cone at s_k) − buffer

If the best k is 0, spinning keeps h. Otherwise swerving does, since the rest of the path remains.

Braking would give a larger safe set, and a worse filter. The nearest safe control would then cut
the thrust and leave the steering alone, and the robot would wait in front of a hazard.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ...system import barrier_slack
from .dynamics import HEADING, VX, VY, X, Y, in_body, move, robot_of
from .parameters import PointParameters
from .spinning import Cone, cone_of, is_within_assumptions, spin_direction

_UNKNOWN = -1.0
"""The clearance of a robot that is too fast for the cone. That puts it outside the safe set."""


class Roles(NamedTuple):
    margin: Callable[..., float]
    ceiling: Callable[..., float]
    barrier: Callable[..., float]
    evasive: Callable[..., Row]


def keeping_out(
    distance: Callable[[Any, Row, float, float], float],
    clearance: Callable[[Any, Row, Cone], float],
    direction: Callable[[Any, Row, float, float], Row],
) -> Roles:
    """A task's roles, from three kernels that take its parameters and its state first.

    They give the distance to the region from a point and from a cone, and the direction in which
    the region is nearest to a point.
    """

    @kernel
    def margin(p: PointParameters, state: Row) -> float:
        return distance(p, state, state[X], state[Y])

    @kernel
    def ceiling(p: PointParameters, state: Row) -> float:
        return min(margin(p, state) - p.buffer, p.enough)

    @kernel
    def spinning_from(p: PointParameters, state: Row, robot: Row) -> float:
        cone = cone_of(robot)
        return clearance(p, state, cone) if is_within_assumptions(robot, cone) else _UNKNOWN

    @kernel
    def danger(p: PointParameters, state: Row, robot: Row) -> tuple[float, float]:
        """The direction of the region, along and across the heading."""
        sine, cosine = sin_cos(robot[HEADING])
        towards_x, towards_y = direction(p, state, robot[X], robot[Y])
        return in_body(sine, cosine, towards_x, towards_y)

    @kernel
    def swerving(p: PointParameters, state: Row, robot: Row) -> Row:
        sine, cosine = sin_cos(robot[HEADING])
        # The robot drives backwards as well as forwards.
        way = 1.0 if in_body(sine, cosine, robot[VX], robot[VY])[0] >= 0 else -1.0
        return way, -way if danger(p, state, robot)[1] > 0 else way

    @kernel
    def barrier_of(p: PointParameters, state: Row, robot: Row) -> float:
        # Counting a clearance only up to `enough` lets most states do without a rollout.
        lowest = min(distance(p, state, robot[X], robot[Y]), p.enough + p.buffer)
        best = min(lowest, spinning_from(p, state, robot))
        # The tracer would unroll a `for` loop this short, and the C would be 40,000 lines long.
        steps = 0
        while best < lowest and steps < p.swerving_steps:
            steps += 1
            robot = move(robot, swerving(p, state, robot))
            lowest = min(lowest, distance(p, state, robot[X], robot[Y]))
            best = max(best, min(lowest, spinning_from(p, state, robot)))
        return best - p.buffer

    @kernel
    def barrier(p: PointParameters, state: Row) -> float:
        return barrier_of(p, state, robot_of(state))

    @kernel
    def meets_constraint(p: PointParameters, state: Row, control: Row, before: float) -> bool:
        after = barrier_of(p, state, move(robot_of(state), control))
        return barrier_slack(after, before, p.barrier_lambda) >= 0

    @kernel
    def evasive(p: PointParameters, state: Row) -> Row:
        """The first of three controls that meets the constraint. The first or the last does."""
        robot = robot_of(state)
        before = barrier(p, state)
        swerve = swerving(p, state, robot)
        if meets_constraint(p, state, swerve, before):
            return swerve
        # Too near to drive on, it turns on the spot until the danger is at its side.
        ahead, aside = danger(p, state, robot)
        turn = 0.0, -1.0 if ahead * aside > 0 else 1.0
        if meets_constraint(p, state, turn, before):
            return turn
        return 0.0, spin_direction(robot)

    return Roles(margin, ceiling, barrier, evasive)
