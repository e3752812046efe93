"""The fixed wing's safety margin, barrier and evasive manoeuvre."""

from math import cos

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from .dynamics import PITCH, SPEED, Z, steady_thrust
from .parameters import FixedWingParameters


@kernel
def envelope(p: FixedWingParameters, speed: float, pitch: float, altitude: float) -> Row:
    return (
        p.max_speed - speed,
        speed - p.min_speed,
        p.max_pitch - pitch,
        pitch - p.min_pitch,
        altitude - p.min_altitude,
    )


@kernel
def _pull_up(p: FixedWingParameters, speed: float, pitch: float) -> float:
    """The evasive manoeuvre's acceleration normal to the path, in m/s². At zero pitch this is α."""
    room = p.max_pitch - max(pitch, 0.0)
    return min(p.barrier_lambda * speed * room / p.dt, p.gravity * (p.max_load - 1))


@kernel
def margin(p: FixedWingParameters, state: Row) -> float:
    return min(envelope(p, state[SPEED], state[PITCH], state[Z]))


@kernel
def barrier_parts(p: FixedWingParameters, state: Row) -> Row:
    """The envelope, less the altitude that a dive loses before it is level (b₅)."""
    speed, pitch = state[SPEED], state[PITCH]
    time_to_level = max(-pitch * speed / _pull_up(p, speed, 0.0), 0.0)
    lowest_altitude = state[Z] + speed * min(pitch, 0.0) * (time_to_level + p.dt)
    return envelope(p, speed, pitch, lowest_altitude)


@kernel
def barrier(p: FixedWingParameters, state: Row) -> float:
    """h_fw."""
    return min(barrier_parts(p, state))


@kernel
def evasive(p: FixedWingParameters, state: Row) -> Row:
    """ũ: wings level, hold the speed, pull up towards the pitch limit."""
    speed, pitch = state[SPEED], state[PITCH]
    load = cos(pitch) + _pull_up(p, speed, pitch) / p.gravity
    return steady_thrust(p, speed, pitch, load), load, 0.0
