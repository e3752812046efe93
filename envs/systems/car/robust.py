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
    p, noise, pushes = system.parameters, bounds.noise, bounds.disturbance
    if any(pushes[: EGO + Y]):
        refuse("only disturbances of the ego car's y, speed and heading are covered")
    front, rear = (bounds.parameters.get(f"{end}_length", 0.0) for end in ("front", "rear"))
    longest_step = p.dt * p.speed_limit
    largest_slip = slip_of(system.record[0], p.max_steering)
    # sin β / l_r falls with either length, and scales as their inverse.
    turn_error = 1 / (1 - max(front, rear)) - 1
    slip_error = (1 + turn_error) * (1 + rear) - 1
    if (top_slip := largest_slip * (1 + slip_error)) >= 1:
        refuse("the slip angle is unbounded")
    per_slip = 1 / math.sqrt(1 - top_slip**2)
    # Without a disturbance, speeds are never negative. With one, this is all the way backwards.
    fading = pushes[EGO + SPEED] / p.speed_limit
    braking = min(p.max_acceleration - pushes[EGO + SPEED] / p.dt, p.lead_acceleration)
    if braking <= 0 or fading >= 0.5:
        refuse("the disturbance of the speed is more than the brakes can undo")
    constants = {
        **{
            f"noise_{name}": bound
            for name, bound in zip(("x", "y", "speed", "heading"), noise[EGO:])
        },
        "noise_lead_x": max(noise[LEAD_1 + X], noise[LEAD_2 + X]),
        "noise_lead_speed": max(noise[LEAD_1 + SPEED], noise[LEAD_2 + SPEED]),
        **{"push_y": pushes[EGO + Y], "push_speed": pushes[EGO + SPEED]},
        **{"push_heading": pushes[EGO + HEADING], "sure_braking": braking},
        **{"turn_error": turn_error, "angle_error": slip_error * per_slip},
        "longest_front": p.front_length * (1 + front),
        "creep": p.dt**2 * p.max_acceleration * fading / (1 - fading) ** 2,
    }

    worst: Any = SimpleNamespace(**p.model_dump(), **constants)
    errors = noise[EGO:]
    for _ in range(bounds.delay):
        errors = as_python(_widened)(worst, errors, p.speed_limit + errors[SPEED], largest_slip)
    if (sideways := pushes[EGO + Y] / longest_step) >= 1:
        refuse("the disturbance of y is more than any heading can undo")
    gains = 1 / p.rear_length / (1 + max(front, rear)), (1 + turn_error) / p.rear_length
    drifts = pushes[EGO + HEADING] / longest_step, math.asin(sideways)
    lead = (1 + slip_error) * per_slip
    corridor = Corridor(
        longest_step, gains, largest_slip, *drifts, errors[HEADING], errors[Y], lead
    )
    constants |= corridor.constants("the heading")
    reach = constants["corridor_reach"] + constants["longest_front"] * constants["corridor_rate"]
    if reach > (room := (p.lane_width - p.car_width) / 2) or errors[Y] >= p.car_width / 2:
        refuse(f"the backup strays {reach:.3g} m from a lane's centre, and has {room:.3g} m")
    kernels = {"backup": _backup, "lowest_margin": _lowest_margin, "features": _features}
    return CompiledRobustModel(system, bounds, constants, kernels | {"exact_barrier": barrier})


@kernel
def _widened(p: Record, errors: Row, speed: float, slip: float) -> Row:
    """Bounds on the errors of the predicted (x, y, v, ψ), one step later."""
    x, y, of_speed, heading = errors
    travel = p.dt * (abs(speed) + of_speed)
    of_travel = p.dt * of_speed
    slip = abs(slip)
    of_position = of_travel + travel * (heading + p.angle_error * slip)
    of_turn = (of_travel + travel * p.turn_error) * slip / p.rear_length
    return (
        x + of_position,
        y + of_position + p.push_y,
        of_speed + p.push_speed,
        heading + of_turn + p.push_heading,
    )


@kernel
def _predicted(p: Record, row: Row) -> Row:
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
    speed = max(0.0, row[lead_at + SPEED] - p.noise_lead_speed)
    lead = row[lead_at + X] - p.noise_lead_x, 0.0, speed, 0.0
    for _ in range(count):
        lead = move_lead(p, lead, -p.lead_acceleration)
    return lead_barrier(p, lead, ego, p.sure_braking)


@kernel
def _lowest_margin(p: Record, row: Row, control: Row, count: int) -> float:
    ego = car_at(row, EGO)
    errors = (p.noise_x, p.noise_y, p.noise_speed, p.noise_heading)
    for index in range(count):
        slip = slip_of(p, planned(row, _SIZE, control, index, 1))
        errors = _widened(p, errors, ego[SPEED], slip)
        ego = move(p, ego, planned(row, _SIZE, control, index, 0), slip)
    x, y, speed, heading = ego
    of_x, of_y, of_speed, of_heading = errors

    # The body's edges, towards each line that it may have to keep from.
    body = p.car_width / 2 + p.longest_front * max(abs(heading) + of_heading, p.corridor_rate)
    first = 0.5 * p.lane_width
    second = 1.5 * p.lane_width
    up = of_heading + heading
    down = of_heading - heading
    room = p.lane_width / 2 - body
    low_edge = room - farthest(p, first - y + of_y, down)
    in_lane_1 = room - farthest(p, y - first + of_y, up)
    in_lane_2 = room - farthest(p, second - y + of_y, down)
    high_edge = room - farthest(p, y - second + of_y, up)

    foremost = x + of_x, y, speed + of_speed, heading
    leads = _behind(p, row, LEAD_1, foremost, count), _behind(p, row, LEAD_2, foremost, count)
    clear = clear_of_leads(in_lane_1, in_lane_2, *leads)
    return min(p.speed_limit - foremost[SPEED], low_edge, high_edge, clear) - 2 * p.creep
