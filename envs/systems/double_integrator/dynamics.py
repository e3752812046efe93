"""The double integrator's motion, and how it stops. The car's barrier builds on the latter."""

import math

import numpy as np

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from .parameters import DoubleIntegratorParameters


@kernel
def step(p: DoubleIntegratorParameters, state: Row, control: Row) -> Row:
    return state[0] + p.dt * state[1], state[1] + p.dt * control[0] / p.mass


@kernel
def acceleration_towards(speed: float, target: float, limit: float, dt: float) -> float:
    """Reach `target` as fast as `limit` allows, without overshoot. For target 0 this is ũ_dbl."""
    return min(max((target - speed) * (1 / dt), -limit), limit)


@kernel
def stopping_position(position: float, speed: float, braking: float, dt: float) -> float:
    """η: where ũ_dbl brings the point to rest."""
    change = math.copysign(dt * braking, speed)
    full_steps = np.floor(speed / change)
    return position + dt * (full_steps + 1) * (speed - full_steps * change / 2)
