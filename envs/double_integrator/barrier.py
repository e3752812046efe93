"""The double integrator's safety margin, barrier and evasive manoeuvre."""

from ..compiled.jit import kernel
from ..compiled.system import Row
from .dynamics import acceleration_towards, stopping_position
from .parameters import DoubleIntegratorParameters


@kernel
def margin(p: DoubleIntegratorParameters, state: Row) -> float:
    """The distance to the nearer wall."""
    return min(state[0] - p.low_wall, p.high_wall - state[0])


@kernel
def barrier(p: DoubleIntegratorParameters, state: Row) -> float:
    """min(h_L, h_H): the smaller of the margins now and once stopped."""
    stop = stopping_position(state[0], state[1], p.evasive_acceleration, p.dt)
    return min(margin(p, state), margin(p, (stop, 0.0)))


@kernel
def evasive(p: DoubleIntegratorParameters, state: Row) -> Row:
    return (acceleration_towards(state[1], 0.0, p.evasive_acceleration, p.dt),)
