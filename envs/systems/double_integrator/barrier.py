"""The double integrator's safety margin, barrier and evasive manoeuvre."""

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from .dynamics import acceleration_towards, stopping_position
from .parameters import DoubleIntegratorParameters


@kernel
def margin(p: DoubleIntegratorParameters, state: Row) -> float:
    """The distance to the nearer wall."""
    return min(state[0] - p.low_wall, p.high_wall - state[0])


@kernel
def barrier_parts(p: DoubleIntegratorParameters, state: Row) -> Row:
    """h_L and h_H: the distance to each wall, now or once stopped."""
    stop = stopping_position(state[0], state[1], p.evasive_acceleration, p.dt)
    return min(state[0], stop) - p.low_wall, p.high_wall - max(state[0], stop)


@kernel
def barrier(p: DoubleIntegratorParameters, state: Row) -> float:
    return min(barrier_parts(p, state))


@kernel
def evasive(p: DoubleIntegratorParameters, state: Row) -> Row:
    return (p.mass * acceleration_towards(state[1], 0.0, p.evasive_acceleration, p.dt),)
