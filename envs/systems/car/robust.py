"""The car's robust model: brake, and keep to the corridor of the nearest lane."""

import math
from types import SimpleNamespace
from typing import Any

from ....compiler.kernels.arrays import Record, Row
from ....compiler.kernels.jit import as_python, kernel
from ...compiled.robust import CompiledRobustModel, planned
from ...compiled_system import CompiledSystem
from ...safe_sets.robust import refuse
from ...uncertainty import Uncertainty
from ..corridor import Corridor, farthest, steer
from .barrier import barrier, clear_of_leads, lead_barrier
from .dynamics import (
    EGO,
    HEADING,
    LEAD_1,
    LEAD_2,
    SPEED,
    X,
    Y,
    car_at,
    move,
    move_lead,
    slip_of,
    steering_of,
)
from .task import features

_SIZE = 12


def robust_model(system: CompiledSystem, bounds: Uncertainty) -> CompiledRobustModel:
    """Returns the robust model for these bounds, or refuses them if the lane is too narrow."""
    p = system.parameters
    noise = bounds.noise
    if any(bounds.disturbance[: EGO + Y]):
        refuse("only disturbances of the ego car's y, speed and heading are covered")
    disturbance = bounds.disturbance[EGO:]

    # What the errors of the two lengths do to the steering. The rate of turning is sin β / l_r,
    # which falls with either length, and scales as their inverse.
    front_error = bounds.parameters.get("front_length", 0.0)
    rear_error = bounds.parameters.get("rear_length", 0.0)
    length_error = max(front_error, rear_error)
    turn_error = 1 / (1 - length_error) - 1
    slip_error = (1 + turn_error) * (1 + rear_error) - 1
    largest_slip = slip_of(system.record[0], p.max_steering)
    largest_true_slip = largest_slip * (1 + slip_error)
    if largest_true_slip >= 1:
        refuse("the slip angle is unbounded")
    # The slip is sin β, and this is the arcsine's largest slope.
    angle_per_slip = 1 / math.sqrt(1 - largest_true_slip**2)

    # Without a disturbance, speeds are never negative. With one, `creep` is all the way backwards.
    fading = disturbance[SPEED] / p.speed_limit
    braking = min(p.max_acceleration - disturbance[SPEED] / p.dt, p.lead_acceleration)
    if braking <= 0 or fading >= 0.5:
        refuse("the disturbance of the speed is more than the brakes can undo")
    constants = {
        "noise_x": noise[EGO + X],
        "noise_y": noise[EGO + Y],
        "noise_speed": noise[EGO + SPEED],
        "noise_heading": noise[EGO + HEADING],
        "noise_lead_x": max(noise[LEAD_1 + X], noise[LEAD_2 + X]),
        "noise_lead_speed": max(noise[LEAD_1 + SPEED], noise[LEAD_2 + SPEED]),
        "disturbance_y": disturbance[Y],
        "disturbance_speed": disturbance[SPEED],
        "disturbance_heading": disturbance[HEADING],
        "sure_braking": braking,
        "turn_error": turn_error,
        "angle_error": slip_error * angle_per_slip,
        "longest_front": p.front_length * (1 + front_error),
        "creep": p.dt**2 * p.max_acceleration * fading / (1 - fading) ** 2,
    }

    # The backup acts on a prediction, whose errors grow with each step of the delay.
    numbers: Any = SimpleNamespace(**p.model_dump(), **constants)
    errors = noise[EGO:]
    for _ in range(bounds.delay):
        errors = as_python(_widened)(numbers, errors, p.speed_limit + errors[SPEED], largest_slip)
    longest_step = p.dt * p.speed_limit
    sideways = disturbance[Y] / longest_step
    if sideways >= 1:
        refuse("the disturbance of y is more than any heading can undo")
    corridor = Corridor(
        longest_step=longest_step,
        gains=(1 / p.rear_length / (1 + length_error), (1 + turn_error) / p.rear_length),
        largest_control=largest_slip,
        rate_drift=disturbance[HEADING] / longest_step,
        position_drift=math.asin(sideways),
        rate_error=errors[HEADING],
        position_error=errors[Y],
        lead=(1 + slip_error) * angle_per_slip,
    )
    constants |= corridor.constants("the heading")
    reach = constants["corridor_reach"] + constants["longest_front"] * constants["corridor_rate"]
    room = (p.lane_width - p.car_width) / 2
    if reach > room or errors[Y] >= p.car_width / 2:
        refuse(f"the backup strays {reach:.3g} m from a lane's centre, and has {room:.3g} m")
    kernels = {"backup": _backup, "lowest_margin": _lowest_margin, "features": _features}
    return CompiledRobustModel(system, bounds, constants, kernels | {"exact_barrier": barrier})


@kernel
def _widened(p: Record, errors: Row, speed: float, slip: float) -> Row:
    """Returns bounds on the errors of the predicted (x, y, v, ψ), one step later."""
    x_error, y_error, speed_error, heading_error = errors
    travel = p.dt * (abs(speed) + speed_error)
    travel_error = p.dt * speed_error
    slip = abs(slip)
    position_error = travel_error + travel * (heading_error + p.angle_error * slip)
    added_to_heading = (travel_error + travel * p.turn_error) * slip / p.rear_length
    return (
        x_error + position_error,
        y_error + position_error + p.disturbance_y,
        speed_error + p.disturbance_speed,
        heading_error + added_to_heading + p.disturbance_heading,
    )


@kernel
def _predicted(p: Record, row: Row) -> Row:
    """Returns the ego car's state in the model, once the pending controls have acted."""
    ego = car_at(row, EGO)
    for index in range(p.pending_steps):
        ego = move(p, ego, row[_SIZE + 2 * index], slip_of(p, row[_SIZE + 2 * index + 1]))
    return ego


@kernel
def _features(p: Record, row: Row) -> Row:
    return features(p, car_at(row, LEAD_1) + car_at(row, LEAD_2) + _predicted(p, row))


@kernel
def _backup(p: Record, row: Row) -> Row:
    _, y, _, heading = _predicted(p, row)
    centre = (0.5 if y < p.lane_width else 1.5) * p.lane_width
    return -p.max_acceleration, steering_of(p, steer(p, y - centre, heading))


@kernel
def _behind(p: Record, row: Row, lead_at: int, ego: Row, count: int) -> float:
    """Returns the barrier behind a braking lead, as near and as slow as the noise allows."""
    speed = max(0.0, row[lead_at + SPEED] - p.noise_lead_speed)
    lead = row[lead_at + X] - p.noise_lead_x, 0.0, speed, 0.0
    for _ in range(count):
        lead = move_lead(p, lead, -p.lead_acceleration)
    return lead_barrier(p, lead, ego, p.sure_braking)


@kernel
def _lowest_margin(p: Record, row: Row, control: Row, count: int) -> float:
    """Bounds the margin after `count` planned controls, and ever after under the backup."""
    ego = car_at(row, EGO)
    errors = (p.noise_x, p.noise_y, p.noise_speed, p.noise_heading)
    for index in range(count):
        slip = slip_of(p, planned(row, _SIZE, control, index, 1))
        errors = _widened(p, errors, ego[SPEED], slip)
        ego = move(p, ego, planned(row, _SIZE, control, index, 0), slip)
    x, y, speed, heading = ego
    x_error, y_error, speed_error, heading_error = errors

    # The body's edges, towards each line that it may have to keep from.
    body = p.car_width / 2 + p.longest_front * max(abs(heading) + heading_error, p.corridor_rate)
    centre_1 = 0.5 * p.lane_width
    centre_2 = 1.5 * p.lane_width
    up = heading_error + heading
    down = heading_error - heading
    room = p.lane_width / 2 - body
    low_edge = room - farthest(p, centre_1 - y + y_error, down)
    in_lane_1 = room - farthest(p, y - centre_1 + y_error, up)
    in_lane_2 = room - farthest(p, centre_2 - y + y_error, down)
    high_edge = room - farthest(p, y - centre_2 + y_error, up)

    foremost = x + x_error, y, speed + speed_error, heading
    leads = _behind(p, row, LEAD_1, foremost, count), _behind(p, row, LEAD_2, foremost, count)
    clear = clear_of_leads(in_lane_1, in_lane_2, *leads)
    return min(p.speed_limit - foremost[SPEED], low_edge, high_edge, clear) - 2 * p.creep
