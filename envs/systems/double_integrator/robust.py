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
    p = system.parameters
    error = bounds.parameters.get("mass", 0.0)
    gains = 1 / p.mass / (1 + error), 1 / p.mass / (1 - error)
    position_error, speed_error = bounds.noise
    position_push, speed_push = bounds.disturbance
    constants = {
        **{"position_noise": position_error, "speed_noise": speed_error},
        **{"position_push": position_push, "speed_push": speed_push},
        "gain_error": gains[1] - 1 / p.mass,
    }
    for _ in range(bounds.delay):
        position_error += p.dt * speed_error + position_push
        speed_error += p.dt * constants["gain_error"] * p.max_acceleration + speed_push
    drifts = speed_push / p.dt, position_push / p.dt
    corridor = Corridor(p.dt, gains, p.max_acceleration, *drifts, speed_error, position_error)
    constants |= corridor.constants("the speed")
    if (reach := constants["corridor_reach"]) > (p.high_wall - p.low_wall) / 2:
        refuse(f"the backup strays {reach:.3g} m from the middle, which is beyond the walls")
    kernels = {"backup": _backup, "lowest_margin": _lowest_margin, "features": _features}
    return CompiledRobustModel(system, bounds, constants, kernels | {"exact_barrier": barrier})


@kernel
def _predicted(p: Record, row: Row) -> Row:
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
    state, position_error, speed_error = (row[0], row[1]), p.position_noise, p.speed_noise
    for index in range(count):
        push = planned(row, 2, control, index, 0)
        state = step(p, state, (push,))
        position_error += p.dt * speed_error + p.position_push
        speed_error += p.dt * p.gain_error * abs(push) + p.speed_push
    offset, speed = state[0] - (p.low_wall + p.high_wall) / 2, state[1]
    return (p.high_wall - p.low_wall) / 2 - max(
        farthest(p, offset + position_error, speed + speed_error),
        farthest(p, position_error - offset, speed_error - speed),
    )
