"""The double integrator's robust model: a corridor between its walls."""

from ....compiler.kernels.arrays import Record, Row
from ....compiler.kernels.jit import kernel
from ...compiled.robust import CompiledRobustModel, planned
from ...compiled_system import CompiledSystem
from ...safe_sets.robust import refuse
from ...uncertainty import Uncertainty
from ..corridor import Corridor, farthest, steer
from .barrier import barrier
from .dynamics import step
from .task import features


def robust_model(system: CompiledSystem, bounds: Uncertainty) -> CompiledRobustModel:
    """Returns the robust model for these bounds, or refuses them if the corridor is too narrow."""
    p = system.parameters
    mass_error = bounds.parameters.get("mass", 0.0)
    weakest_gain = 1 / p.mass / (1 + mass_error)
    strongest_gain = 1 / p.mass / (1 - mass_error)
    gain_error = strongest_gain - 1 / p.mass
    position_noise, speed_noise = bounds.noise
    position_disturbance, speed_disturbance = bounds.disturbance

    # The backup acts on a prediction, whose errors grow with each step of the delay.
    position_error = position_noise
    speed_error = speed_noise
    for _ in range(bounds.delay):
        position_error += p.dt * speed_error + position_disturbance
        speed_error += p.dt * gain_error * p.max_acceleration + speed_disturbance
    corridor = Corridor(
        longest_step=p.dt,
        gains=(weakest_gain, strongest_gain),
        largest_control=p.max_acceleration,
        rate_drift=speed_disturbance / p.dt,
        position_drift=position_disturbance / p.dt,
        rate_error=speed_error,
        position_error=position_error,
    )
    constants = {
        "position_noise": position_noise,
        "speed_noise": speed_noise,
        "position_disturbance": position_disturbance,
        "speed_disturbance": speed_disturbance,
        "gain_error": gain_error,
        **corridor.constants("the speed"),
    }
    reach = constants["corridor_reach"]
    if reach > (p.high_wall - p.low_wall) / 2:
        refuse(f"the backup strays {reach:.3g} m from the middle, which is beyond the walls")
    kernels = {"backup": _backup, "lowest_margin": _lowest_margin, "features": _features}
    return CompiledRobustModel(system, bounds, constants, kernels | {"exact_barrier": barrier})


@kernel
def _predicted(p: Record, row: Row) -> Row:
    """Returns the model's state once the pending controls have acted."""
    state = row[0], row[1]
    for index in range(p.pending_steps):
        state = step(p, state, (row[2 + index],))
    return state


@kernel
def _features(p: Record, row: Row) -> Row:
    return features(p, _predicted(p, row))


@kernel
def _backup(p: Record, row: Row) -> Row:
    position, speed = _predicted(p, row)
    return (steer(p, position - (p.low_wall + p.high_wall) / 2, speed),)


@kernel
def _lowest_margin(p: Record, row: Row, control: Row, count: int) -> float:
    """Bounds the margin after `count` planned controls, and ever after under the backup."""
    state = row[0], row[1]
    position_error = p.position_noise
    speed_error = p.speed_noise
    for index in range(count):
        acceleration = planned(row, 2, control, index, 0)
        state = step(p, state, (acceleration,))
        position_error += p.dt * speed_error + p.position_disturbance
        speed_error += p.dt * p.gain_error * abs(acceleration) + p.speed_disturbance
    position, speed = state
    offset = position - (p.low_wall + p.high_wall) / 2
    upwards = farthest(p, offset + position_error, speed + speed_error)
    downwards = farthest(p, position_error - offset, speed_error - speed)
    return (p.high_wall - p.low_wall) / 2 - max(upwards, downwards)
